"""Normal events with the probabilities, one and two at a time, of the logit kernel's events.

This is not in Bhat (2011). Methods for normal probabilities can then serve the logit kernel too.
Those methods get the same inputs as his eq. 4, but a normal copula takes the place of regression.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmnp.numerics import bivariate, normal
from jaxmnp.numerics.linalg import row, scan
from jaxmnp.simulators.approximations.base import Events
from jaxmnp.simulators.approximations.gumbel_mixture import TwoEvents, log_marginals
from jaxmnp.simulators.orthant import Orthant

# Newton's method finds each correlation ρ through z = artanh ρ, in at most this many steps.
_NEWTON_STEPS = 20
# The search ends when each step in z, times the square root of the slope, is below this.
# Convergence is quadratic, so the error that remains is far smaller.
_TOLERANCE = 1e-4
# The longest step in z, so that a flat stretch does not throw the search far away.
_LONGEST_STEP = 0.7
# The largest size of z, which keeps ρ about 1e-5 from ±1.
_LARGEST_Z = 6.0
# The least slope of the log probability in z that a step is divided by.
_LEAST_SLOPE = 1e-6
# The least conditional variance that an event keeps, as a share of its variance.
_LEAST_PIVOT = 1e-5


def as_normal(events: Events, components: int) -> Orthant:
    """The events of each probability, as normal ones. A probit's are normal already."""
    if not events.logit:
        return events.orthant()
    # Work with the rarer of an event and its complement, whose probability loses no digits.
    sign = jnp.where(events.upper > 0, -1, 1).astype(events.upper.dtype)
    single, within, across = log_marginals(events, components, sign)
    i, g = events.two_at_a_time
    sign_within = sign[i] * sign[g]

    # The correlations within and across occasions are found in one call, which compiles once.
    parts = [within] if across is None else [within, across]
    joined = jax.tree.map(lambda *arrays: jnp.concatenate([x.ravel() for x in arrays]), *parts)
    flat_within, flat_across = jnp.split(_tetrachoric(joined), [sign_within.size])
    rho_within = flat_within.reshape(sign_within.shape) * sign_within
    rho_across = None
    if events.pairs is not None:
        sign_across = sign[:, None, events.pairs[0]] * sign[:, events.pairs[1]]
        rho_across = flat_across.reshape(sign_across.shape) * sign_across

    upper = events.stacked(sign * normal.tail_quantile(single))
    correlation = events.matrix(rho_within, rho_across)
    return _positive_definite(Orthant(upper, correlation).restricted(events.present))


def _positive_definite(orthant: Orthant) -> Orthant:
    """Repair correlations that were found two at a time, and do not fit together.

    Extreme events have such correlations. Each variance grows by what the Cholesky factorization
    lacks (Gill and Murray), and each bound grows to keep the event's probability.
    """
    upper, correlation, _ = orthant
    positions = jnp.arange(len(upper))

    def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
        column = jnp.where(positions[:, None] > k, row(rest, k), 0)
        variance = row(row(rest, k), k)
        pivot = jnp.maximum(jnp.maximum(jnp.abs(variance), (column**2).max(0)), _LEAST_PIVOT)
        return rest - column[:, None] * (column / pivot), pivot - variance

    _, added = scan(eliminate, correlation, positions)
    return Orthant(
        upper * jnp.sqrt(1 + added), correlation + jnp.eye(len(upper))[..., None] * added
    )


class _Search(NamedTuple):
    """Newton's method for z, with the last slopes of the log probability in h, k and z."""

    steps: Array | int
    z: Array
    by_h: Array
    by_k: Array
    by_z: Array
    moving: Array | bool


def _tetrachoric(target: TwoEvents) -> Float[Array, " n"]:
    """The correlation at which two normal events, with bounds h and k, have these probabilities."""
    traced_h = normal.tail_quantile(target.first)
    traced_k = normal.tail_quantile(target.second)
    h, k, both = lax.stop_gradient((traced_h, traced_k, target.both))

    def log_cdf(h: Array, k: Array, z: Array) -> Array:
        return bivariate.log_cdf(h, k, jnp.tanh(z), rough=True)

    def unfinished(search: _Search) -> Array | bool:
        return (search.steps < _NEWTON_STEPS) & search.moving

    def newton_step(search: _Search) -> _Search:
        value, slopes = jax.vjp(log_cdf, h, k, search.z)
        by_h, by_k, by_z = slopes(jnp.ones_like(search.z))
        by_z = jnp.maximum(by_z, _LEAST_SLOPE)
        step = jnp.clip((both - value) / by_z, -_LONGEST_STEP, _LONGEST_STEP)
        z = jnp.clip(search.z + step, -_LARGEST_Z, _LARGEST_Z)
        moving = (jnp.abs(z - search.z) * by_z**0.5 > _TOLERANCE).any()
        return _Search(search.steps + 1, z, by_h, by_k, by_z, moving)

    zeros = 0 * h
    end = lax.while_loop(unfinished, newton_step, _Search(0, zeros, zeros, zeros, zeros, True))
    # The change is zero, and gives the solution its derivative by the implicit function theorem.
    change = target.both - both - end.by_h * (traced_h - h) - end.by_k * (traced_k - k)
    return jnp.tanh(end.z + jnp.where(jnp.abs(end.z) < _LARGEST_Z, change / end.by_z, 0))
