"""Hierarchical Bayes for the logit (Allenby and Lenk, 1994; Train, 2009, §12.6).

Person i has coefficients v_i = A_i β + b_i, with b_i ~ N(0, D). A sweep draws everyone's b given β
and D, and then β and D. It does the latter twice, which Yu and Meng (2011) call interweaving:

- Given everyone's v, β and D have conjugate draws. They mix well if each person's choices say much.
- Given everyone's standardized b, the model is a logit in β and the Cholesky factor of D. That
  mixes well if each person's choices say little.

A person's posterior is skewed, and gets a Hamiltonian step (Neal, 2011). That of the population is
nearly normal, and gets a Newton-Metropolis step (Gamerman, 1997). Both have random lengths, and so
need no tuning.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxmnp.estimators.gibbs.logit.panel import Expansion, Panel
from jaxmnp.estimators.gibbs.posterior_density import EffectPrior, State
from jaxmnp.estimators.gibbs.steps import effect_covariance_given
from jaxmnp.numerics import small_matrices
from jaxmnp.numerics.linalg import inner
from jaxmnp.numerics.random import Stream

# Far from the posterior, the normal approximation's steps up are refused, because the way back is
# so unlikely. So a chain's first sweeps, which the warmup drops, accept every step that goes up.
SETTLING_SWEEPS = 40
# The leapfrog steps of a person's Hamiltonian step.
_LEAPFROGS = 8
# Their greatest length, in rough posterior standard deviations. Each is a random share of it.
_LONGEST_LEAPFROG = 0.5
# The share of Newton-Metropolis proposals that are shorter than an independent draw.
_SHORTENED = 2 / 3


class LogitTarget(eqx.Module):
    """The posterior to draw from. Its fields are as in the probit's `Target`.

    A `State` for it has no utilities, and a Σ of 1, since the logit's scale is fixed.
    """

    data: Panel
    beta_mean: Float[Array | np.ndarray, " K"]
    beta_precision: Float[Array | np.ndarray, "K K"]
    effect_prior: EffectPrior
    accelerate: bool = eqx.field(static=True)


def sweep(target: LogitTarget, state: State, stream: Stream, number: Any) -> State:
    """The sweep of that `number`, counted from 0."""
    if len(state.effects):
        state = draw_effects(target, state, stream.fork(0))  # b | β, D, y
        state = draw_means(target, state, stream.fork(1))  # β | v, D
        covariance = effect_covariance_given(target.effect_prior, state, stream.fork(2))  # D | b
        state = state._replace(effect_covariance=covariance)
    return draw_population(
        target, state, stream.fork(3), number < SETTLING_SWEEPS
    )  # β, L | L⁻¹b, y


def draw_effects(target: LogitTarget, state: State, stream: Stream) -> State:
    """Everyone's b, given β and D. Its mass matrix must not depend on b."""
    data = target.data
    size, count = state.effects.shape
    precision = small_matrices.inverse(state.effect_covariance)
    _, slopes = data.coefficients(data.underlying(state.beta, 0 * state.effects))
    mass = data.rough_information * slopes[:, :size, None] * slopes[:, None, :size] + precision
    root = jnp.linalg.cholesky(mass, symmetrize_input=False)
    identity = jnp.broadcast_to(jnp.eye(size, dtype=root.dtype), root.shape)
    # Each person moves in coordinates in which their mass is the identity.
    directions = solve_triangular(root, identity, lower=True).transpose(1, 2, 0)
    length = _LONGEST_LEAPFROG * stream.fork(0).uniform(count)

    def log_density(effects: Float[Array, "M I"]) -> tuple[Float[Array, " I"], Float[Array, "M I"]]:
        value, gradient, _ = data.likelihoods(data.underlying(state.beta, effects))
        of_prior = precision @ effects
        slope = inner(directions.swapaxes(0, 1), gradient.T[:size] - of_prior)
        return value - 0.5 * (of_prior * effects).sum(0), slope

    def leapfrog(_: Array, moving: tuple) -> tuple:
        effects, momentum, slope = moving
        momentum += length / 2 * slope
        effects += length * inner(directions, momentum)
        _, slope = log_density(effects)
        return effects, momentum + length / 2 * slope, slope

    momentum = stream.fork(1).normal(size, count)
    value, slope = log_density(state.effects)
    start = (state.effects, momentum, slope)
    effects, last_momentum, _ = lax.fori_loop(0, _LEAPFROGS, leapfrog, start)
    last_value, _ = log_density(effects)
    gain = last_value - value - 0.5 * (last_momentum**2 - momentum**2).sum(0)
    accepted = jnp.log(stream.fork(2).uniform(count)) < gain
    return state._replace(effects=jnp.where(accepted, effects, state.effects))


def draw_means(target: LogitTarget, state: State, stream: Stream) -> State:
    """The part of β that sets the random coefficients' means, given everyone's v and D.

    This is a regression of v_i on A_i. What it adds to the means it takes from b, so no v changes.
    """
    shifts = target.data.mean_shifts
    if not shifts.shape[1]:
        return state
    moves = target.data.loadings[:, : len(state.effects)] @ shifts
    weighted = jnp.einsum("mn,int->imt", small_matrices.inverse(state.effect_covariance), moves)
    of_prior = shifts.T @ target.beta_precision
    change = stream.gaussian(
        precision=jnp.einsum("imt,imu->tu", weighted, moves) + of_prior @ shifts,
        score=jnp.einsum("imt,mi->t", weighted, state.effects)
        + of_prior @ (target.beta_mean - state.beta),
    )
    return state._replace(
        beta=state.beta + shifts @ change, effects=state.effects - (moves @ change).T
    )


def draw_population(target: LogitTarget, state: State, stream: Stream, settling: Any) -> State:
    """β and the entries of D's Cholesky factor L, given everyone's L⁻¹b.

    Without `accelerate`, L stays as it is.
    """
    data = target.data
    prior = target.effect_prior
    count = len(state.beta)
    patterns = prior.cholesky_patterns[: None if target.accelerate else 0]
    if not count + len(patterns):
        return state
    people = data.likelihoods(data.underlying(state.beta, state.effects))
    factor = small_matrices.cholesky(state.effect_covariance)
    standardized = small_matrices.solve_lower(factor, state.effects)
    entries = (patterns * factor).sum((1, 2)) / patterns.sum((1, 2))
    of_entries = jnp.einsum("qmn,ni->imq", patterns, standardized)
    without_effect = data.offset.shape[1] - len(factor)
    of_entries = jnp.pad(of_entries, ((0, 0), (0, without_effect), (0, 0)))
    slopes = jnp.concatenate([data.loadings, of_entries], axis=2)
    # For the proposal alone, each entry's prior is taken as normal, with its row's scale.
    entry_precision = 1 / (patterns.sum(2) @ prior.scales / patterns.sum((1, 2))) ** 2
    precision = jax.scipy.linalg.block_diag(target.beta_precision, jnp.diag(entry_precision))
    centre = jnp.pad(target.beta_mean, (0, len(entries)))

    def state_at(point: Float[Array, " P"]) -> State:
        moved = factor + jnp.tensordot(point[count:] - entries, patterns, 1)
        return state._replace(
            beta=point[:count], effects=moved @ standardized, effect_covariance=moved @ moved.T
        )

    def posterior(point: Float[Array, " P"], there: Expansion) -> Expansion:
        deviation = point[:count] - target.beta_mean
        # Summing the changes, and not the values, keeps float32's digits.
        value = (there.value - people.value).sum()
        value -= 0.5 * deviation @ target.beta_precision @ deviation
        if len(patterns):
            value += prior.log_density_of_cholesky(state_at(point).effect_covariance)
        gradient = jnp.einsum("ic,icp->p", there.gradient, slopes) - precision @ (point - centre)
        information = jnp.einsum("icp,icq->pq", slopes, there.information @ slopes)
        return Expansion(value, gradient, information + precision)

    def at(point: Float[Array, " P"]) -> Expansion:
        moved = state_at(point)
        return posterior(point, data.likelihoods(data.underlying(moved.beta, moved.effects)))

    current = jnp.concatenate([state.beta, entries])
    return state_at(newton_metropolis(at, current, posterior(current, people), stream, settling))


def newton_metropolis(
    expansion: Callable[[Float[Array, " P"]], Expansion],
    point: Float[Array, " P"],
    here: Expansion,
    stream: Stream,
    settling: Any,
) -> Float[Array, " P"]:
    """A Metropolis-Hastings step for a log density, whose `expansion` at the point is `here`.

    With gradient g and information H, the proposal is N(point + (1 - √(1 - h²)) H⁻¹g, h² H⁻¹). A
    normal density would accept it for any h, and at h = 1 it is an independent draw. h is random,
    so that some steps are short enough however poor that approximation is.
    """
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
