"""A Newton-Metropolis step (Gamerman, 1997), for a density that is nearly normal."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmnp.estimators.gibbs.posterior_density import Expansion
from jaxmnp.numerics import small_matrices
from jaxmnp.numerics.random import Stream

# The share of proposals that are shorter than an independent draw.
_SHORTENED = 2 / 3


def newton_metropolis(
    expansion: Callable[[Float[Array, " P"]], Expansion],
    point: Float[Array, " P"],
    stream: Stream,
    settling: Bool[Array, ""],
) -> Float[Array, " P"]:
    """A Metropolis-Hastings step from a point, which while `settling` accepts any move uphill.

    With gradient g and information H, the proposal is N(point + (1 - √(1 - h²)) H⁻¹g, h² H⁻¹). A
    normal density would accept it for any h, and at h = 1 it is an independent draw. h is random,
    so that some steps are short enough however far from normal the density is.
    """
    here = expansion(point)
    length, uniform = stream.fork(0).uniform(2)
    length = jnp.minimum(1, length / _SHORTENED)
    drift = 1 - jnp.sqrt(1 - length**2)

    def whitened(at: Expansion) -> tuple[Array, Array]:
        """H's Cholesky factor R, and R⁻¹g."""
        root = small_matrices.cholesky(at.information)
        return root, small_matrices.solve_lower(root, at.gradient)

    root, slope = whitened(here)
    noise = stream.fork(1).normal(len(point))
    step = small_matrices.solve_transposed(root, drift * slope + length * noise)
    forward = jnp.log(jnp.diag(root)).sum() - 0.5 * noise @ noise

    there = expansion(point + step)
    root, slope = whitened(there)
    noise = (root.T @ step + drift * slope) / length
    backward = jnp.log(jnp.diag(root)).sum() - 0.5 * noise @ noise
    gain = there.value - here.value
    accepted = (jnp.log(uniform) < gain + backward - forward) | (settling & (gain > 0))
    return jnp.where(accepted, point + step, point)
