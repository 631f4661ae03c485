"""The GHK simulator of probit choice probabilities."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmnp.numerics import linalg
from jaxmnp.numerics.qmc import QMCDraws
from jaxmnp.simulators.base import (
    ConditionalProbability,
    Contrasts,
    Draws,
    Occasion,
    Simulator,
    differenced,
)
from jaxmnp.simulators.ghk_sweep import Event, sweep
from jaxmnp.simulators.orthant import CERTAIN, Orthant, minimax_tilt, rarest_first, tilted

# Up to this many alternatives, contrasts are taken by products with a matrix of signs. The gradient
# of a gather is a scatter, which a CPU takes one element at a time.
_FEW_ALTERNATIVES = 8


class Choices(NamedTuple):
    """B cases with normal utilities, and what was observed of them."""

    mean: Float[Array, "B J"]
    covariance: Float[Array, "B J J"]
    contrasts: Contrasts

    def orthant(self) -> Orthant:
        """The event that every contrast, an unchosen utility less the chosen one, is negative."""
        cases, count = self.mean.shape
        higher = self.contrasts.higher.T
        lower = self.contrasts.lower.T
        if count <= _FEW_ALTERNATIVES:
            positions = jnp.arange(count)[:, None, None]
            signs = ((positions == lower) * 1.0 - (positions == higher)).astype(self.mean.dtype)
            half = linalg.inner(signs[:, None], self.covariance.transpose(1, 2, 0)[:, :, None])
            upper = -linalg.inner(signs, self.mean.T[:, None])
            covariance = linalg.inner(half[:, :, None], signs[:, None])
        else:
            each = jnp.arange(cases)
            alternatives = self.contrasts.alternatives.T
            mean = self.mean[each, alternatives]
            upper = mean[: len(higher)] - mean[len(higher) :]
            levels = self.covariance[each, alternatives[:, None], alternatives]
            covariance = differenced(levels, len(lower))
        return Orthant(upper, covariance).restricted(self.contrasts.active.T)


class GHK(Simulator):
    """The Geweke-Hajivassiliou-Keane simulator: unbiased, positive and smooth.

    It writes a normal orthant probability as a product of conditional ones, and averages that
    product over draws from the truncated conditionals. Normal terms join the covariance. Terms that
    are not normal, or that a person keeps over a panel, are drawn first; for each of those, an
    occasion then gets 2 to 16 GHK draws, ordered but not tilted.

    Args:
        draws, points, centring, inner_draws: As for any simulator.
        ordering: Take each case's variables rarest first (Genz and Bretz).
        tilting: Centre each case's draws by minimax tilting (Botev, 2017).
    """

    ordering: bool = eqx.field(static=True)
    tilting: bool = eqx.field(static=True)

    _direct: ClassVar[bool] = True

    def __init__(
        self,
        *,
        draws: int | None = None,
        points: str = "sobol",
        ordering: bool = True,
        tilting: bool = True,
        centring: bool = True,
        inner_draws: int | None = None,
    ) -> None:
        super().__init__(draws=draws, points=points, centring=centring, inner_draws=inner_draws)
        self.ordering = bool(ordering)
        self.tilting = bool(tilting)

    def _conditional_probability(self, independent: bool) -> ConditionalProbability:
        return _FORMULA

    @property
    def _orders_contrasts(self) -> bool:
        return self.ordering

    @property
    def _adapts(self) -> bool:
        return self.ordering or self.tilting

    def _adapt(self, choices: Choices) -> tuple[Contrasts, Float[Array, "B D"]]:
        """The order of the contrasts, and the tilt, that suit these utilities."""
        orthant = choices.orthant()
        contrasts = choices.contrasts
        if self.ordering:
            order = rarest_first(orthant)
            orthant = orthant.permuted(order)
            contrasts = contrasts.ordered(order.T)
        return contrasts, self._tilt(*orthant.standardized()).T

    def _log_probability(
        self,
        choices: Choices,
        tilt: Float[Array, "B D"],
        points: QMCDraws,
        draw_id: Int[Array, " B"],
    ) -> Float[Array, " B"]:
        """Of each case, under an order and a tilt that `_adapt` has found."""
        upper, unit_lower = choices.orthant().standardized()
        event, constant = tilted(upper, unit_lower, tilt.T.astype(upper.dtype))
        return sweep(event, points, draw_id) + constant

    def _tilt(self, upper: Float[Array, "D B"], unit_lower: Float[Array, "D D B"]) -> Array:
        return minimax_tilt(upper, unit_lower) if self.tilting else jnp.zeros_like(upper)


def _given_terms(occasion: Occasion, draws: Draws) -> Float[Array, " R"]:
    unit_lower, scales = linalg.cholesky(occasion.differenced()[..., None])
    upper = jnp.where(occasion.active[:, None], -occasion.differences / scales, CERTAIN)
    event = Event(
        upper, jnp.broadcast_to(unit_lower, (len(upper), *upper.shape)), jnp.zeros_like(upper)
    )
    return sweep(event, draws.net, draws.key)


_FORMULA = ConditionalProbability(_given_terms, lambda contrasts: contrasts - 1, averages_net=True)
