"""Simulating random parameters and error components (Train, 1995, §III)."""

from functools import partial
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmnp.numerics import normal
from jaxmnp.simulators import max_utility
from jaxmnp.simulators.base import ConditionalProbability, Draws, Occasion, Simulator
from jaxmnp.simulators.orthant import CERTAIN


class ErrorPartition(Simulator):
    """Draw the random terms and the chosen alternative's error, and integrate the other errors.

    It is unbiased and smooth, and the terms may have any distribution. If the kernel's errors are
    correlated it draws the rivals' errors instead, as `MaxUtility` does (footnote 5).

    Args:
        draws, points, centring, inner_draws: As for any simulator.
        tilting: With independent errors, centre the chosen alternative's on where it would win.
            That matters when the alternatives are many.
    """

    tilting: bool = eqx.field(static=True)

    _integrates_normal_terms: ClassVar[bool] = False

    def __init__(
        self,
        *,
        draws: int | None = None,
        points: str = "sobol",
        centring: bool = True,
        inner_draws: int | None = None,
        tilting: bool = False,
    ) -> None:
        super().__init__(draws=draws, points=points, centring=centring, inner_draws=inner_draws)
        self.tilting = bool(tilting)

    def _conditional_probability(self, independent: bool) -> ConditionalProbability:
        return _FORMULAS[self.tilting] if independent else max_utility.FORMULA


def _variances(padded: Float[Array, "J J"]) -> Float[Array, "J J"]:
    """T², from Σ = t_base² 11' + diag(t²). With two alternatives they share the variance."""
    count, diagonal = len(padded), jnp.diag(padded)
    if count == 2:
        base = diagonal.sum() / 2
    else:
        base = (padded.sum() - diagonal.sum()) / ((count - 1) * (count - 2))
    return jnp.diag(jnp.where(diagonal == 0, base, diagonal - base))


def _log_probability(tilting: bool, occasion: Occasion, draws: Draws) -> Float[Array, " R"]:
    t, z = jnp.sqrt(jnp.diag(occasion.covariance)), normal.ndtri(draws.uniform[0])
    shift = _tilt(occasion, t) if tilting else 0
    arg = (t[0] * (z + shift) - occasion.differences) / t[1:, None]
    logs = jnp.where(occasion.active[:, None], normal.log_ndtr(arg), 0).sum(0)
    return logs - shift * (z + shift / 2)


def _tilt(occasion: Occasion, t: Float[Array, " D+1"]) -> Float[Array, " R"]:
    """About the mean of the chosen alternative's standardized error, given that it wins.

    The best rival is taken as normal around a soft maximum. Any shift leaves the mean unbiased.
    """
    scale = t[1:].mean()
    gaps = jnp.where(occasion.active[:, None], occasion.differences, -CERTAIN * scale)
    best = scale / _SHARPNESS * jax.nn.logsumexp(gaps * (_SHARPNESS / scale), axis=0)
    spread = jnp.hypot(t[0], _SPREAD * scale)
    return t[0] / spread * normal.mills(-best / spread)


# The greatest of a hundred standard normals is near log(100) / 1.8, give or take 0.45.
_SHARPNESS, _SPREAD = 1.8, 0.45
_FORMULAS = {
    tilting: ConditionalProbability(
        partial(_log_probability, tilting), lambda contrasts: 1, _variances
    )
    for tilting in (False, True)
}
