"""Moves along the directions in which the paper's sweep is slow. None changes the posterior.

The scale and location moves are generalized Gibbs steps (Liu and Sabatti, 2000). Each transforms
the whole state, such as by multiplying it by one factor. The factor is drawn from the posterior of
the transformed state, times the transformation's Jacobian and the Haar measure.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmnp.estimators.augmentation.latent_utilities import contradict_choices
from jaxmnp.estimators.augmentation.random_effects import EffectRegression
from jaxmnp.estimators.gibbs import collapse, steps
from jaxmnp.estimators.gibbs.posterior_density import State, Target, log_normalized_wishart
from jaxmnp.models.priors.hyperparameters import NormalWishart, Wishart
from jaxmnp.numerics import small_matrices
from jaxmnp.numerics.linalg import row, with_row
from jaxmnp.numerics.random import Stream

# The standard deviation of the log of Nobile's factor, times √(νD). The prior gives the log of the
# scale a variance of about 1 / (2νD), and a random walk mixes best with steps of 2.4 times its
# target's standard deviation.
_NOBILE_STEP = 1.7


def sweep(target: Target, state: State, stream: Stream) -> State:
    """One sweep, with the moves that `target.moves` asks for."""
    if target.moves.accelerate:
        return _accelerated_sweep(target, state, stream)
    state = steps.sweep(target, state, stream)
    if target.moves.rescale:
        state = nobile_move(target, state, stream.fork(7))
    return state


def _accelerated_sweep(target: Target, state: State, stream: Stream) -> State:
    """The steps of `steps.sweep`, with our moves between them."""
    state = propose_effects_from_prior(target, state, stream.fork(8))
    if target.moves.collapse:
        state = collapse.draw_utilities_and_covariance(target, state, stream.fork(0))
    else:
        state = steps.draw_utilities(target, state, stream.fork(0), draw_base=True)
    state = steps.draw_effects(target, state, stream.fork(1))
    state = effect_scale_move(target, state, stream.fork(2))
    state, scatter = steps.draw_beta(target, state, stream.fork(3))
    state = steps.draw_covariance(target, state, scatter, stream.fork(4))
    state = location_move(target, state, stream.fork(5))
    state = steps.draw_effect_covariance(target, state, stream.fork(6))
    if not target.moves.rescale:
        return state
    if isinstance(target.covariance_prior, Wishart):
        return nobile_move(target, state, stream.fork(7))
    return scale_move(target, state, scatter, stream.fork(7))


def nobile_move(target: Target, state: State, stream: Stream) -> State:
    """Nobile's (1998) Metropolis step for the unidentified prior, which §3.1 describes.

    The step multiplies W, β and all standard deviations by one factor. That changes no choice, so
    only the prior decides whether to accept the factor.
    """
    prior = target.covariance_prior
    assert isinstance(prior, Wishart)
    size = len(state.covariance)
    factor = jnp.exp(_NOBILE_STEP * stream.fork(0).normal() / jnp.sqrt(prior.df * size))
    log_ratio = _inverse_wishart_log_ratio(prior, state.covariance, factor)
    return _accept_scale(target, state, state.scaled(factor), factor, log_ratio, stream.fork(1))


def scale_move(target: Target, state: State, scatter: Float[Array, "D D"], stream: Stream) -> State:
    """Multiply W, β and all free standard deviations by one factor, when the scale is identified.

    σ11, or all of a known Σ, stays as it is. The factor is proposed from the likelihood of the
    errors that have those known variances, so that only the prior decides whether to accept it.
    """
    prior = target.covariance_prior
    size = len(scatter)

    def propose(count: Array, sum_of_squares: Array) -> Array:
        return jnp.sqrt(stream.fork(0).chi_square(count[None])[0] / sum_of_squares)

    if prior is None:
        sum_of_squares = jnp.trace(small_matrices.solve(state.covariance, scatter))
        factor = propose(target.cases * size, sum_of_squares)
        covariance = state.covariance
        log_ratio = jnp.zeros(())
    else:
        assert not isinstance(prior, Wishart)
        factor = propose(target.cases, scatter[0, 0])
        gamma, phi = steps.to_gamma_phi(state.covariance)
        covariance = steps.from_gamma_phi(gamma, factor**2 * phi)
        if isinstance(prior, NormalWishart):
            log_ratio = _inverse_wishart_log_ratio(prior, phi, factor)
        else:
            # The log determinant of Σ⁻¹ enters the ratio only through its change.
            change = -2 * len(phi) * jnp.log(factor)
            inverse = small_matrices.inverse(state.covariance)
            before = log_normalized_wishart(prior, inverse, jnp.zeros(()))
            after = log_normalized_wishart(prior, small_matrices.inverse(covariance), change)
            log_jacobian = -size / 2 * change
            log_ratio = after - before + log_jacobian
    proposal = state.scaled(factor)._replace(covariance=covariance)
    return _accept_scale(target, state, proposal, factor, log_ratio, stream.fork(1))


def location_move(target: Target, state: State, stream: Stream) -> State:
    """Move what everyone's effects have in common into β. No residual changes."""
    shifts = target.moves.location_shifts
    if shifts.effects.shape[1] == 0:
        return state
    data = target.data
    people = state.effects.shape[1]
    from_effects = small_matrices.solve(state.effect_covariance, shifts.effects).T
    from_prior = shifts.beta.T @ target.beta_precision
    amounts = stream.gaussian(
        precision=people * from_effects @ shifts.effects + from_prior @ shifts.beta,
        score=from_effects @ state.effects.sum(1) - from_prior @ (state.beta - target.beta_mean),
    )
    beta = state.beta + shifts.beta @ amounts
    common = jnp.broadcast_to((shifts.effects @ amounts)[:, None], state.effects.shape)
    # X and Z fill in an unavailable alternative differently, so its utility must follow its mean.
    utilities = state.utilities + data.fixed_part(beta) - data.fixed_part(state.beta)
    utilities -= data.random_part(common)
    return state._replace(
        utilities=utilities - utilities[data.base], beta=beta, effects=state.effects - common
    )


def effect_scale_move(target: Target, state: State, stream: Stream) -> State:
    """Multiply each standard deviation in D, and the effects that have it, by a factor.

    The factors are proposed from the regression of the utilities on those effects. Without this
    move, small effects and a small D keep each other small.
    """
    if not target.has_effects:
        return state
    data = target.data
    members = target.effect_prior.members
    effects = state.effects
    regression = EffectRegression.of(data, data.precision(state.covariance))
    score = regression.score(data, state.utilities - data.fixed_part(state.beta))
    by_deviation = stream.fork(0).gaussian(
        precision=members
        @ (effects[:, None] * effects * regression.information).sum(2)
        @ members.T,
        score=members @ (effects * score).sum(1),
    )
    factors = by_deviation @ members
    proposal = state._replace(
        effects=factors[:, None] * effects,
        effect_covariance=jnp.outer(factors, factors) * state.effect_covariance,
    )
    return _metropolis(state, proposal, _log_prior_ratio(target, state, proposal), stream.fork(1))


def propose_effects_from_prior(target: Target, state: State, stream: Stream) -> State:
    """Draw each effect from its prior given the others, and shift the utilities to match.

    A person's draw is accepted unless it would change one of their choices. Someone who never
    chooses an alternative bounds their taste for it on one side only, but without this move their
    drawn utilities would keep that taste from moving.
    """
    if not target.has_effects:
        return state
    data = target.data
    precision = small_matrices.inverse(state.effect_covariance)
    incidence = data.incidence.swapaxes(0, 1)

    def propose(m: Array, current: tuple[Array, Array]) -> tuple[Array, Array]:
        utilities, effects = current
        weights = row(precision, m)
        noise = stream.fork(m).normal(effects.shape[1])
        change = noise * lax.rsqrt(weights[m]) - weights @ effects / weights[m]
        shifted = utilities + row(incidence, m) * data.by_case(change)
        accepted = data.by_person(contradict_choices(data, shifted).astype(change.dtype)) == 0
        utilities = jnp.where(data.by_case(accepted), shifted, utilities)
        return utilities, with_row(effects, m, row(effects, m) + accepted * change)

    utilities, effects = lax.fori_loop(0, len(precision), propose, (state.utilities, state.effects))
    return state._replace(utilities=utilities, effects=effects)


def _inverse_wishart_log_ratio(
    prior: NormalWishart | Wishart, matrix: Float[Array, "D D"], factor: Float[Array, ""]
) -> Float[Array, ""]:
    """The change in log prior when the matrix is multiplied by factor², with the Jacobian."""
    trace = jnp.trace(small_matrices.solve(matrix, prior.scale))
    return -prior.df * len(matrix) * jnp.log(factor) - trace / 2 * (factor**-2 - 1)


def _accept_scale(
    target: Target, state: State, proposal: State, factor: Array, log_ratio: Array, stream: Stream
) -> State:
    """Accept or reject a common factor, adding the terms for β and D to the `log_ratio` for Σ."""
    scaled_parameters = len(state.beta) + len(target.effect_prior.members)
    log_ratio += scaled_parameters * jnp.log(factor)
    log_ratio += _log_prior_ratio(target, state, proposal)
    return _metropolis(state, proposal, log_ratio, stream)


def _log_prior_ratio(target: Target, state: State, proposal: State) -> Float[Array, ""]:
    after = target.log_prior(proposal.beta, proposal.effect_covariance)
    return after - target.log_prior(state.beta, state.effect_covariance)


def _metropolis(state: State, proposal: State, log_ratio: Array, stream: Stream) -> State:
    """The proposal with probability exp(`log_ratio`), and otherwise the state. NaN rejects."""
    accepted = jnp.log(stream.uniform()) < log_ratio
    return jax.tree.map(
        lambda new, old: old if new is old else jnp.where(accepted, new, old), proposal, state
    )
