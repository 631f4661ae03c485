"""The sweep over the latent utilities, which the Gibbs samplers and Monte Carlo EM share.

McCulloch, Polson and Rossi (2000, §3); Natarajan, McCulloch and Kiefer (2000, §3.4).
"""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmnp.estimators.augmentation.regression import Augmented
from jaxmnp.numerics import normal
from jaxmnp.numerics.linalg import row, with_row
from jaxmnp.numerics.random import Stream
from jaxmnp.simulators.orthant import CERTAIN


def sweep(
    data: Augmented,
    utilities: Float[Array, "J L"],
    mean: Float[Array, "J L"],
    precision: Float[Array, "J J"],
    stream: Stream,
    *,
    move_base: bool,
) -> Float[Array, "J L"]:
    """Draw each utility given the others. The base's is zero, before and after.

    The papers leave it there; `move_base` draws it too, which shifts all the differences at once.
    They are correlated through the base, so that is the direction in which they move least.
    """
    everyone = np.arange(len(utilities))
    drawn = jnp.asarray(everyone if move_base else np.delete(everyone, data.base))

    def one(k: Array, utilities: Array) -> Array:
        j = drawn[k]
        limit = Limit.of(data, utilities, j)
        return draw(utilities, mean, row(precision, j), j, limit, stream.fork(j).at(data.number))

    utilities = lax.fori_loop(0, len(drawn), one, utilities)
    return utilities - utilities[data.base]


class Limit(NamedTuple):
    """What the choice says of one alternative's utility, given the others: sign·U < bound.

    If chosen it lies above the best of the others that are available, and if not, below. If it is
    unavailable it is free.
    """

    sign: Float[Array, " L"]
    bound: Float[Array, " L"]

    @classmethod
    def of(cls, data: Augmented, utilities: Float[Array, "J L"], j: Int[Array, ""]) -> "Limit":
        rivals = (
            jnp.where(data.available[i] & (j != i), utility, -jnp.inf)
            for i, utility in enumerate(utilities)
        )
        sign = jnp.where(data.chosen == j, -1, 1).astype(utilities.dtype)
        best = reduce(jnp.maximum, rivals)
        return cls(sign, jnp.where(row(data.available, j), sign * best, jnp.inf))


def draw(
    utilities: Float[Array, "J L"],
    mean: Float[Array, "J L"],
    weights: Float[Array, " J"],
    j: Int[Array, ""],
    limit: Limit,
    uniform: Float[Array, " L"],
) -> Float[Array, "J L"]:
    """Draw row j from its truncated normal, by inversion. `weights` is the precision's row j."""
    (sign, bound), variance = limit, 1 / row(weights, j)
    total = sum(w * (u - m) for w, u, m in zip(weights, utilities, mean, strict=True))
    centre, scale = sign * (row(utilities, j) - total * variance), jnp.sqrt(variance)
    # Written to the row and read back, the centre is computed once and not in every kernel.
    utilities = with_row(utilities, j, centre)
    centre = row(utilities, j)
    b = jnp.minimum((bound - centre) * (1 / scale), CERTAIN)
    z = normal.truncated(b, uniform)
    return with_row(utilities, j, sign * jnp.minimum(centre + scale * z, bound))


def contradicts(data: Augmented, utilities: Float[Array, "J L"]) -> Bool[Array, " L"]:
    """Where some available alternative would be preferred to the chosen one."""
    offered = (jnp.where(a, u, -jnp.inf) for a, u in zip(data.available, utilities, strict=True))
    chosen = sum(jnp.where(data.chosen == j, utility, 0) for j, utility in enumerate(utilities))
    return reduce(jnp.maximum, offered) > chosen


def agreeing(data: Augmented, utilities: Float[Array, "J L"]) -> Float[Array, "J L"]:
    """Swapping the best utility with the chosen one's makes them agree with the choice."""
    rows, offered = (
        jnp.arange(len(utilities))[:, None],
        jnp.where(data.available, utilities, -jnp.inf),
    )
    best, chosen = (rows == offered.argmax(0)) & (data.chosen >= 0), rows == data.chosen
    top, own = ((mask * utilities).sum(0) for mask in (best, chosen))
    swapped = jnp.where(chosen, top, jnp.where(best, own, utilities))
    return swapped - swapped[data.base]
