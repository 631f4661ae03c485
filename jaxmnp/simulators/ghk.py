"""The GHK simulator of probit choice probabilities."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmnp import options
from jaxmnp.numerics.points import KINDS, Points
from jaxmnp.simulators.ghk_sweep import sweep
from jaxmnp.simulators.orthant import Orthant, minimax_tilt, rarest_first, tilted

_MOST_DRAWS = 2**24


class Choices(NamedTuple):
    """B choices among normal utilities. `rivals` lists the available alternatives that were not
    chosen, and fills any places left with the chosen one."""

    mean: Float[Array, "B J"]
    covariance: Float[Array, "B J J"]
    chosen: Int[Array, " B"]
    rivals: Int[Array, "B D"]

    def orthant(self) -> Orthant:
        """The event that every rival's utility, less the chosen one's, is negative."""
        cases = jnp.arange(len(self.chosen))
        members = jnp.concatenate([self.chosen[None], self.rivals.T])
        v = self.mean[cases, members]
        s = self.covariance[cases, members[:, None], members]
        differences = Orthant(v[0] - v[1:], s[1:, 1:] - s[:1, 1:] - s[1:, :1] + s[0, 0])
        return differences.restricted(members[1:] != members[0])


def list_rivals(
    available: Bool[np.ndarray, "N J"], chosen: Int[np.ndarray, " N"]
) -> Int[np.ndarray, "N D"]:
    """`Choices.rivals`, as wide as the largest choice set needs."""
    rival = available & (np.arange(available.shape[1]) != chosen[:, None])
    order = np.argsort(~rival, axis=1, kind="stable")[:, : max(1, rival.sum(axis=1).max())]
    return np.where(np.take_along_axis(rival, order, 1), order, chosen[:, None]).astype(np.int32)


class Plan(NamedTuple):
    """Where each case's draws go. While it is held, the probability is smooth in the parameters."""

    rivals: Int[Array, "B D"]
    tilt: Float[Array, "B D"]


class GHK(eqx.Module):
    """The Geweke-Hajivassiliou-Keane simulator: unbiased, positive and smooth.

    It writes a normal orthant probability as a product of conditional ones, and averages that
    product over draws from the truncated conditionals.

    Args:
        draws: Draws for each case; Sobol points do best at a power of two. By default `fit` raises
            them until the simulation error is negligible, and other functions state their own.
        points: "sobol" (scrambled), "halton" (scrambled), "antithetic" or "random".
        ordering: Take each case's variables rarest first (Genz and Bretz, 2009).
        tilting: Centre each case's draws by minimax tilting (Botev, 2017).
    """

    draws: int | None = eqx.field(static=True)
    points: str = eqx.field(static=True)
    ordering: bool = eqx.field(static=True)
    tilting: bool = eqx.field(static=True)

    def __init__(
        self,
        *,
        draws: int | None = None,
        points: str = "sobol",
        ordering: bool = True,
        tilting: bool = True,
    ) -> None:
        self.draws = None if draws is None else options.whole_number("draws", draws, 1, _MOST_DRAWS)
        self.points = options.one_of("points", points, KINDS)
        self.ordering = bool(ordering)
        self.tilting = bool(tilting)


def checked_simulator(simulator: GHK | None) -> GHK:
    """The user's simulator, or the default one."""
    simulator = GHK() if simulator is None else simulator
    options.instance("simulator", simulator, GHK, "GHK(draws=256)")
    return simulator


def plan(simulator: GHK, choices: Choices) -> Plan:
    """The order and the tilt that suit these utilities."""
    orthant, rivals = choices.orthant(), choices.rivals
    if simulator.ordering:
        order = rarest_first(orthant)
        orthant, rivals = orthant.permuted(order), jnp.take_along_axis(rivals, order.T, axis=1)
    return Plan(rivals, _tilt(simulator, *orthant.standardized()).T)


def planned_log_probability(
    choices: Choices, plan: Plan, points: Points, index: Int[Array, " B"]
) -> Float[Array, " B"]:
    """The log probability of each choice, under a plan that may have been made elsewhere."""
    upper, links = choices._replace(rivals=plan.rivals).orthant().standardized()
    event, constant = tilted(upper, links, plan.tilt.T.astype(upper.dtype))
    return sweep(event, points, index) + constant


def log_probability(simulator: GHK, orthant: Orthant, points: Points) -> Float[Array, " B"]:
    """The log probability of each event, planned here, with the same draws for all of them."""
    if simulator.ordering:
        orthant = orthant.permuted(rarest_first(orthant))
    upper, links = orthant.standardized()
    event, constant = tilted(upper, links, _tilt(simulator, upper, links))
    return sweep(event, points, jnp.zeros(len(constant), jnp.int32)) + constant


def _tilt(simulator: GHK, upper: Array, links: Array) -> Array:
    return minimax_tilt(upper, links) if simulator.tilting else jnp.zeros_like(upper)
