"""The GHK simulator for a probit ranking, which may be partial and have ties.

A ranking with ties is a union of orthants, one for each way to break them. GHK need not list them.
Take the utilities in the order of their ranks, less that of the first. Draw each from its normal
distribution given the earlier ones, truncated above at the least utility of the group before its
own. The top group has no bound. Every such draw agrees with the ranking, and the product of the
probabilities of the truncations is an unbiased estimate of the ranking's.

With ties, the minimum gives the estimate kinks in the parameters.
"""

from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmnp.numerics import linalg, normal
from jaxmnp.simulators.base import ConditionalProbability, Draws, Occasion
from jaxmnp.simulators.orthant import CERTAIN


@cache
def formula(has_ties: bool) -> ConditionalProbability:
    """The formula for rankings. `has_ties` says whether any has a tie above its bottom group."""
    log_probability = partial(_log_probability, has_ties)
    return ConditionalProbability(log_probability, dimension=lambda contrasts: contrasts - 1)


class _State(NamedTuple):
    """The state of R draws, between one utility and the next.

    Attributes:
        means: The means of all the differences, given the differences drawn so far.
        bound: The least utility of the last group that is complete.
        least: The least utility so far, which is in the latest group.
    """

    means: Float[Array, "D R"]
    bound: Float[Array, " R"]
    least: Float[Array, " R"]
    log_weight: Float[Array, " R"]


def _log_probability(has_ties: bool, occasion: Occasion, draws: Draws) -> Float[Array, " R"]:
    occasion = _in_rank_order(occasion)
    levels = occasion.levels
    assert levels is not None
    factor = linalg.factor(occasion.differenced())
    starts_group = levels != jnp.append(0, levels[:-1])
    bounded = occasion.active & (levels > 0)

    def truncation(state: _State, k: Array | int) -> tuple[_State, Float[Array, " R"]]:
        """The state with the probability of utility k's bound, and that bound standardized."""
        bound = jnp.where(linalg.row(starts_group, k), state.least, state.bound)
        scale = linalg.row(jnp.diagonal(factor), k)
        upper = (bound - linalg.row(state.means, k)) / scale
        upper = jnp.where(linalg.row(bounded, k), upper, CERTAIN)
        log_weight = state.log_weight + normal.log_ndtr(upper)
        return state._replace(bound=bound, log_weight=log_weight), upper

    def draw(state: _State, step: tuple[Array, Array]) -> tuple[_State, None]:
        k, uniform = step
        state, upper = truncation(state, k)
        means = state.means + linalg.row(factor.T, k)[:, None] * _truncated(upper, uniform)
        utility = linalg.row(means, k)
        least = jnp.minimum(state.least, utility) if has_ties else utility
        return state._replace(means=means, least=least), None

    zeros = jnp.zeros_like(occasion.differences[0])
    state = _State(occasion.differences, bound=zeros, least=zeros, log_weight=zeros)
    last = len(levels) - 1
    if last:
        state, _ = linalg.scan(draw, state, (jnp.arange(last), draws.uniform[:last]))
    # Nothing depends on the last utility, so it is not drawn.
    return truncation(state, last)[0].log_weight


def _in_rank_order(occasion: Occasion) -> Occasion:
    """The contrasts by level, with the padding last. Tied contrasts keep their order."""
    assert occasion.levels is not None
    count = len(occasion.active)
    positions = jnp.arange(count)
    keys = jnp.where(occasion.active, occasion.levels, count + 1) * count + positions
    # XLA sorts slowly, so each contrast finds its place by counting the smaller keys.
    moves = (keys[:, None] > keys).sum(1) == positions[:, None]
    order = (moves * positions).sum(1)
    alternatives = jnp.append(0, order + 1)
    return Occasion(
        differences=occasion.differences[order],
        covariance=occasion.covariance[alternatives[:, None], alternatives],
        active=occasion.active[order],
        levels=occasion.levels[order],
    )


@jax.custom_jvp
def _truncated(upper: Float[Array, " R"], uniform: Float[Array, " R"]) -> Float[Array, " R"]:
    """A standard normal draw below the bound, with a cheaper slope than its approximation's."""
    return normal.truncated(upper, uniform)


@_truncated.defjvp
def _truncated_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    upper, uniform = primals
    drawn = _truncated(upper, uniform)
    return drawn, normal.quantile_slope(upper, drawn, uniform) * tangents[0]
