"""Stern's decomposition simulator, as Train (1995, §III) describes it."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmnp.numerics import linalg, normal
from jaxmnp.simulators.base import ConditionalProbability, Draws, Occasion, Simulator

_SQUARINGS = 6


class Stern(Simulator):
    """Split the utility differences into independent normals of variance λ² and a correlated rest.

    It draws the rest and integrates the independent part. It is unbiased and smooth, but noisy when
    the covariance's eigenvalues are uneven.
    """

    def _conditional_probability(self, independent: bool) -> ConditionalProbability:
        return _FORMULA


def _independent_variance(covariance: Float[Array, "D D"]) -> Float[Array, ""]:
    """λ²: just below the least eigenvalue and, unlike it, smooth where eigenvalues tie.

    It is tr(S^-p)^(-1/p) for p = 64, by repeated squaring.
    """
    power, log_norm = linalg.inverse(covariance), 0.0
    for k in range(_SQUARINGS + 1):
        size = jnp.trace(power)
        power, log_norm = (power / size) @ (power / size), log_norm + jnp.log(size) / 2**k
    return 0.999 * jnp.exp(-log_norm)


def _log_probability(occasion: Occasion, draws: Draws) -> Float[Array, " R"]:
    covariance = occasion.differenced()
    variance = _independent_variance(covariance)
    rest = linalg.factor(covariance - variance * jnp.eye(len(covariance)))
    bounds = -(occasion.differences + rest @ normal.ndtri(draws.uniform)) / jnp.sqrt(variance)
    return jnp.where(occasion.active[:, None], normal.log_ndtr(bounds), 0).sum(0)


_FORMULA = ConditionalProbability(_log_probability, lambda contrasts: contrasts)
