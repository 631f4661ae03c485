"""Clark's (1961) approximation."""

from typing import ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmnp.numerics import normal
from jaxmnp.simulators.base import ConditionalProbability, Draws, Occasion, Simulator


class Clark(Simulator):
    """Treat the running maximum of the rivals' utility differences as normal, matching its moments.

    It is exact for two alternatives and biased for more, by an amount that no number of draws
    reduces. Draws serve only for random terms that are not normal, or are constant in a panel.
    """

    _unbiased: ClassVar[bool] = False

    def _conditional_probability(self, independent: bool) -> ConditionalProbability:
        return _FORMULA


def _log_probability(occasion: Occasion, draws: Draws) -> Float[Array, " R"]:
    gap, covariance = occasion.differences, occasion.differenced()

    def take_in(state: tuple, k: Array) -> tuple[tuple, None]:
        # The maximum's mean, its variance, and its covariance with each difference.
        mean, variance, links = state
        spread = jnp.sqrt(variance + covariance[k, k] - 2 * links[k])
        lead = (mean - gap[k]) / spread
        p, density = jnp.exp(normal.log_ndtr(lead)), jnp.exp(-0.5 * lead**2) / jnp.sqrt(2 * jnp.pi)
        rise = lead * p + density
        merged = (
            gap[k] + spread * rise,
            variance * p + covariance[k, k] * (1 - p) + spread**2 * rise * (lead - rise),
            links * p + covariance[k][:, None] * (1 - p),
        )
        pairs = zip(merged, state, strict=True)
        return tuple(jnp.where(occasion.active[k], new, old) for new, old in pairs), None

    ones = jnp.ones_like(gap[0])
    state = (gap[0], covariance[0, 0] * ones, covariance[0][:, None] * ones)
    mean, variance, _ = lax.scan(take_in, state, jnp.arange(1, len(gap)))[0]
    return jnp.where(occasion.active[0], normal.log_ndtr(-mean / jnp.sqrt(variance)), 0)


_FORMULA = ConditionalProbability(_log_probability, lambda contrasts: 0)
