"""The sweep over the latent utilities, which the Gibbs samplers and Monte Carlo EM share.

McCulloch, Polson and Rossi (2000, §3); Natarajan, McCulloch and Kiefer (2000, §3.4).
"""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmnp.numerics import normal
from jaxmnp.numerics.linalg import row, with_row
from jaxmnp.numerics.streams import Stream
from jaxmnp.samplers.augmented import Augmented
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
    """Draw each utility given the others, from a normal truncated to agree with the choice.

    The chosen alternative's lies above those of the others that are available, and theirs below it.
    An unavailable one is free. The base's is zero, before and after. The papers leave it there;
    `move_base` draws it too, which shifts all the differences at once. They are correlated through
    the base, so that is the direction in which they otherwise move least.
    """
    count = len(utilities)
    drawn = jnp.asarray(np.arange(count) if move_base else np.delete(np.arange(count), data.base))
    pulls = precision @ mean

    def draw(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (utilities, scratch), j = state, drawn[k]
        weights = row(precision, j)
        variance = 1 / row(weights, j)
        total = sum(weights[i] * utilities[i] for i in range(count))
        centre = row(utilities, j) + (row(pulls, j) - total) * variance
        rivals = (
            jnp.where(data.available[i] & (j != i), utilities[i], -jnp.inf) for i in range(count)
        )
        # Below the best of the others, or above it if chosen: negated, below its negative.
        sign = jnp.where(data.chosen == j, -1.0, 1.0)
        bound = jnp.where(row(data.available, j), sign * reduce(jnp.maximum, rivals), jnp.inf)
        scratch = with_row(with_row(scratch, 0, sign * centre), 1, bound)
        centre, bound, scale = scratch[0], scratch[1], jnp.sqrt(variance)
        b = jnp.minimum((bound - centre) * (1 / scale), CERTAIN)
        z = normal.truncated(b, stream.fork(j).uniform(len(b)))
        return with_row(utilities, j, sign * jnp.minimum(centre + scale * z, bound)), scratch

    utilities, _ = lax.fori_loop(0, len(drawn), draw, (utilities, utilities[:2]))
    return utilities - utilities[data.base]
