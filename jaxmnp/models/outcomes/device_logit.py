"""The sums of `plain_logit.py` on a GPU, for a large sample.

Every fit starts from a plain logit. In NumPy that would take longer than a GPU takes for the rest.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmnp.data import Design, Layout
from jaxmnp.data.moments import Cases, Covariance
from jaxmnp.numerics import devices
from jaxmnp.numerics.linalg import over_cases
from jaxmnp.runtime.compilation import compiled

# With this many cases times alternatives, NumPy takes about as long as compiling does.
LARGE = 2**21
# The most values of the variables that go to the device at a time.
CHUNK_VALUES = 2**23


def saves_time(design: Design) -> bool:
    """Whether the sample is large, and there is an accelerator that has float64."""
    if design.available.size < LARGE or devices.best_precision() != "float64":
        return False
    with devices.computing("float64"):
        return not devices.on_cpu()


def sums(
    design: Design, layout: Layout, beta: Float[np.ndarray, " K"]
) -> tuple[float, Float[np.ndarray, " _"], Covariance]:
    """The log-likelihood, its gradient in the order of `Cases.means`, and the information."""
    count = len(design.available)
    width = design.generic.shape[2] + design.case.shape[1] + design.specific.shape[2]
    chunks = max(1, -(-design.available.size * width // CHUNK_VALUES))
    size = -(-count // chunks)
    value = 0.0
    gradient: Any = 0.0
    covariance = Covariance(layout)
    for start in range(0, count, size):
        # So that one program serves, the last chunk is filled with earlier cases of no weight.
        first = min(start, count - size)
        part = design.take(slice(first, first + size))
        part = part._replace(weight=part.weight * (np.arange(size) >= start - first))
        with devices.computing("float64"):
            of_value, of_gradient, *products = jax.device_get(_of_chunk(part, layout, beta))
        value += float(of_value)
        gradient += of_gradient
        covariance.add_products(*products)
    return value, gradient, covariance


@partial(compiled, use="warm")
def _of_chunk(design: Design, layout: Layout, beta: Any) -> tuple[Array, ...]:
    cases = Cases.of(design).measured_from(design.chosen)
    logs = jax.nn.log_softmax(jnp.where(cases.available, cases.utility(layout, beta), -jnp.inf), 0)
    shares: Any = jnp.exp(logs)
    is_chosen: Any = jnp.arange(len(logs))[:, None] == design.chosen
    weight = design.weight
    means: Any = cases.means(shares)
    columns: Any = cases.columns
    return (
        jnp.where(is_chosen, logs, 0).sum(0) @ weight,
        (cases.means(1.0 * is_chosen) - means) @ weight,
        over_cases(columns * (shares * weight)[:, None], columns),
        over_cases(means * weight, means),
    )
