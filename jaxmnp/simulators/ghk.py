"""The GHK simulator of probit choice probabilities."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmnp.numerics import linalg
from jaxmnp.numerics.qmc import QMCDraws
from jaxmnp.simulators.base import ConditionalProbability, Draws, Occasion, Simulator
from jaxmnp.simulators.ghk_sweep import Event, sweep
from jaxmnp.simulators.orthant import CERTAIN, Orthant, minimax_tilt, rarest_first, tilted

_FEW = 8


class Choices(NamedTuple):
    """B choices among normal utilities. `rivals` lists the available alternatives that were not
    chosen, and fills any places left with the chosen one."""

    mean: Float[Array, "B J"]
    covariance: Float[Array, "B J J"]
    chosen: Int[Array, " B"]
    rivals: Int[Array, "B D"]

    def orthant(self) -> Orthant:
        """The event that every rival's utility, less the chosen one's, is negative."""
        active, count = self.chosen != self.rivals.T, self.mean.shape[1]
        if count <= _FEW:
            # The gradient of a gather is a scatter, which a CPU takes one element at a time.
            places = jnp.arange(count)[:, None, None]
            contrast = ((places == self.rivals.T) * 1.0 - (self.chosen == places)).astype(
                self.mean.dtype
            )
            half = linalg.inner(contrast[:, None], self.covariance.transpose(1, 2, 0)[:, :, None])
            upper = -linalg.inner(contrast, self.mean.T[:, None])
            return Orthant(upper, linalg.inner(half[:, :, None], contrast[:, None])).restricted(
                active
            )
        cases = jnp.arange(len(self.chosen))
        members = jnp.concatenate([self.chosen[None], self.rivals.T])
        v = self.mean[cases, members]
        s = self.covariance[cases, members[:, None], members]
        return Orthant(v[0] - v[1:], s[1:, 1:] - s[:1, 1:] - s[1:, :1] + s[0, 0]).restricted(active)


class GHK(Simulator):
    """The Geweke-Hajivassiliou-Keane simulator: unbiased, positive and smooth.

    It writes a normal orthant probability as a product of conditional ones, and averages that
    product over draws from the truncated conditionals. Normal terms join the covariance. Terms that
    are not normal, or that a person keeps over a panel, are drawn first; each occasion then gets 16
    GHK draws, ordered but not tilted, for each of those.

    Args:
        draws, points, centring, inner_draws: As for any simulator.
        ordering: Take each case's variables rarest first (Genz and Bretz).
        tilting: Centre each case's draws by minimax tilting (Botev, 2017).
    """

    ordering: bool = eqx.field(static=True)
    tilting: bool = eqx.field(static=True)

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

    def _rule(self, independent: bool) -> ConditionalProbability:
        return _RULE

    def _tilt(self, upper: Float[Array, "D B"], links: Float[Array, "D D B"]) -> Array:
        return minimax_tilt(upper, links) if self.tilting else jnp.zeros_like(upper)


def _given_terms(occasion: Occasion, draws: Draws) -> Float[Array, " R"]:
    links, scales = linalg.cholesky(occasion.differenced()[..., None])
    upper = jnp.where(occasion.active[:, None], -occasion.gap / scales, CERTAIN)
    event = Event(upper, jnp.broadcast_to(links, (len(upper), *upper.shape)), jnp.zeros_like(upper))
    return sweep(event, draws.net, draws.key)


_RULE = ConditionalProbability(_given_terms, lambda rivals: rivals - 1, own_net=True)


def plan(simulator: GHK, choices: Choices) -> tuple[Int[Array, "B D"], Float[Array, "B D"]]:
    """The order of the rivals, and the tilt, that suit these utilities."""
    orthant, rivals = choices.orthant(), choices.rivals
    if simulator.ordering:
        order = rarest_first(orthant)
        orthant, rivals = orthant.permuted(order), jnp.take_along_axis(rivals, order.T, axis=1)
    return rivals, simulator._tilt(*orthant.standardized()).T


def planned_log_probability(
    choices: Choices, tilt: Float[Array, "B D"], points: QMCDraws, index: Int[Array, " B"]
) -> Float[Array, " B"]:
    """The log probability of each choice, under an order and a tilt that were found before."""
    upper, links = choices.orthant().standardized()
    event, constant = tilted(upper, links, tilt.T.astype(upper.dtype))
    return sweep(event, points, index) + constant
