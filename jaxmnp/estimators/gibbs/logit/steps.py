"""Hierarchical Bayes for the logit (Allenby and Lenk, 1994; Train, 2009, §12.6).

Person i has coefficients v_i = A_i β + b_i, with b_i ~ N(0, D). The textbook's sweep draws each
person's b, then the means in β, then D, and then the coefficients that all people share. It mixes
slowly unless each person's choices say much of each of their coefficients, because everyone's v
then says far more of β and D than the choices do. So `accelerate` replaces the last draw by a
Hamiltonian step in all the unknowns at once.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmnp.estimators.gibbs.logit.density import LogitTarget
from jaxmnp.estimators.gibbs.logit.divergences import Divergences
from jaxmnp.estimators.gibbs.logit.hamiltonian import draw_effects, draw_jointly
from jaxmnp.estimators.gibbs.logit.newton import newton_metropolis
from jaxmnp.estimators.gibbs.logit.tuning import (
    TUNING_SWEEPS,
    Tuning,
    tune_centring,
    tune_mass,
    tuned_length,
)
from jaxmnp.estimators.gibbs.posterior_density import Expansion, State
from jaxmnp.numerics import small_matrices
from jaxmnp.numerics.linalg import over_cases
from jaxmnp.numerics.random import Stream

# Far from the posterior, the normal approximation's steps up are refused, because the way back is
# so unlikely. So a chain's first sweeps, which the warmup drops, accept every step that goes up.
_SETTLING_SWEEPS = 40


def first_state(
    target: LogitTarget, beta: Float[Array, " K"], covariance: Float[Array, "M M"], stream: Stream
) -> State:
    """A chain's state at this β and D, with everyone's b drawn from N(0, D)."""
    effects = jnp.linalg.cholesky(covariance) @ stream.normal(len(covariance), target.data.people)
    state = State(jnp.zeros((0, 0)), beta, jnp.eye(1), effects, covariance)
    if not len(covariance):
        return state
    return state._replace(tuning=Tuning.blank(target, state), divergences=Divergences.none())


def sweep(target: LogitTarget, state: State, stream: Stream, number: Int[Array, ""]) -> State:
    """One sweep. `number` counts the chain's sweeps from 0, and says whether to tune."""
    if not len(state.effects):
        return draw_beta(target, state, stream.fork(3), number)

    def tuned(state: State, tune: Callable[..., Tuning], *arguments: Any) -> State:
        update = partial(tune, target, state, *arguments, number)
        tuning = lax.cond(number < TUNING_SWEEPS, update, lambda: state.tuning)
        return state._replace(tuning=tuning)

    state = tuned(state, tune_centring)
    state, people = draw_effects(target, state, stream.fork(0))  # b | β, D, y
    if target.accelerate:
        state = tuned(state, tune_mass, people)
    state = draw_means(target, state, stream.fork(1))  # β | v, D
    covariance = target.prior.draw_covariance(  # D | β, b
        state.beta, state.effects, state.effect_covariance, stream.fork(2)
    )
    state = state._replace(effect_covariance=covariance)
    if not target.accelerate:
        return draw_beta(target, state, stream.fork(3), number)  # β | b, D, y
    state, acceptance = draw_jointly(target, state, stream.fork(3))  # β, D, b | y
    length = tuned_length(state.tuning.length, acceptance, number)
    return state._replace(tuning=state.tuning._replace(length=length))


def draw_means(target: LogitTarget, state: State, stream: Stream) -> State:
    """The part of β that sets the random coefficients' means, given everyone's v and D.

    This is a regression of v_i on A_i. What the means gain is taken from b, so no v changes.
    """
    shifts = target.data.mean_shifts
    if not shifts.shape[1]:
        return state
    precision = small_matrices.inverse(state.effect_covariance)
    moves = jnp.einsum("kmi,kt->mit", target.data.loadings[:, : len(state.effects)], shifts)
    by_shift = moves.reshape(-1, shifts.shape[1]).T
    weighted = jnp.tensordot(precision, moves, 1).reshape(-1, shifts.shape[1]).T
    prior_gradient, prior_precision = target.prior.given(state.beta, precision)
    change = stream.gaussian(
        precision=over_cases(weighted, by_shift) + shifts.T @ prior_precision @ shifts,
        score=weighted @ state.effects.ravel() + prior_gradient @ shifts,
    )
    return state._replace(beta=state.beta + shifts @ change, effects=state.effects - moves @ change)


def draw_beta(target: LogitTarget, state: State, stream: Stream, number: Int[Array, ""]) -> State:
    """All of β, given everyone's b. That is a plain logit's posterior, which is nearly normal."""
    if not len(state.beta):
        return state
    data = target.data
    precision = small_matrices.inverse(state.effect_covariance)
    prior_gradient, prior_precision = target.prior.given(state.beta, precision)
    before, _ = data.likelihoods(data.underlying(data.means(state.beta), state.effects))

    def expansion(beta: Float[Array, " K"]) -> Expansion:
        underlying = data.underlying(data.means(beta), state.effects)
        values, gradients = data.likelihoods(underlying)
        weighted = jnp.einsum("cdi,kdi->kci", data.information(underlying), data.loadings)
        information = over_cases(*(x.reshape(len(beta), -1) for x in (weighted, data.loadings)))
        change = beta - state.beta
        fall = prior_precision @ change
        return Expansion(
            # Summing the changes, and not the values, keeps float32's digits.
            value=(values - before).sum() + (prior_gradient - fall / 2) @ change,
            gradient=(data.loadings * gradients).sum((1, 2)) + prior_gradient - fall,
            information=information + prior_precision,
        )

    settling = number < _SETTLING_SWEEPS
    return state._replace(beta=newton_metropolis(expansion, state.beta, stream, settling))
