"""Simulating random parameters and error components (Train, 1995, §III)."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmnp.numerics import normal
from jaxmnp.simulators import max_utility
from jaxmnp.simulators.base import Draws, Occasion, Rule, Simulator


class ErrorPartition(Simulator):
    """Draw the random terms and the chosen alternative's error, and integrate the other errors.

    It is unbiased and smooth, and the terms may have any distribution. If the kernel's errors are
    correlated it draws the rivals' errors instead, as `MaxUtility` does (footnote 5).
    """

    _folds: ClassVar[bool] = False

    def _rule(self, independent: bool) -> Rule:
        return _RULE if independent else max_utility.RULE


def _variances(padded: Float[Array, "J J"]) -> Float[Array, "J J"]:
    """T², from Σ = t_base² 11' + diag(t²). With two alternatives they share the variance."""
    count, diagonal = len(padded), jnp.diag(padded)
    if count == 2:
        base = diagonal.sum() / 2
    else:
        base = (padded.sum() - diagonal.sum()) / ((count - 1) * (count - 2))
    return jnp.diag(jnp.where(diagonal == 0, base, diagonal - base))


def _log_probability(occasion: Occasion, draws: Draws) -> Float[Array, " R"]:
    t = jnp.sqrt(jnp.diag(occasion.covariance))
    arg = (t[0] * normal.ndtri(draws.uniform[0]) - occasion.gap) / t[1:, None]
    return jnp.where(occasion.active[:, None], normal.log_ndtr(arg), 0).sum(0)


_RULE = Rule(_log_probability, lambda rivals: 1, _variances)
