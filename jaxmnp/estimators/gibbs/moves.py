"""Moves along the directions in which Gibbs steps are slow. Each leaves the posterior as it is.

They are generalized Gibbs steps (Liu and Sabatti, 2000): a group acts on the state, and one of its
elements is drawn from the posterior along the orbit, times the Jacobian and the Haar measure.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmnp.estimators.augmentation.latent_utilities import contradicts
from jaxmnp.estimators.gibbs.target import State, Target, join, log_normalized, split
from jaxmnp.models.priors.covariance import Normalized, Regression, Wishart
from jaxmnp.numerics.linalg import row, with_row
from jaxmnp.numerics.random import Stream


def _prior_ratio(target: Target, new: State, old: State) -> Float[Array, ""]:
    return target.log_prior(new.linear, new.spread) - target.log_prior(old.linear, old.spread)


def rescale(target: Target, state: State, scatter: Float[Array, "D D"], stream: Stream) -> State:
    """Multiply the utilities, the coefficients and all standard deviations by one factor.

    Under the unidentified prior the likelihood does not notice, and this is Nobile's (1998) step.
    Otherwise some variances are known and stay; the factor is then proposed from their residuals,
    whose `scatter` is given, so that only the prior has a say in accepting it.
    """
    prior, covariance, cases = target.errors, state.covariance, target.data.weight.sum()

    def fitted(count: Array, squares: Array) -> Array:
        return jnp.sqrt(stream.fork(0).chi_square(count[None])[0] / squares)

    def gain(matrix: Array, prior: Regression | Wishart) -> Array:
        """Of an inverse Wishart's log density, with the Jacobian."""
        trace = jnp.trace(jnp.linalg.solve(matrix, prior.scale))
        return -prior.df * len(matrix) * jnp.log(factor) - trace / 2 * (factor**-2 - 1)

    if isinstance(prior, Wishart):
        # The prior leaves the log of the scale a variance of about 1 / (2νD).
        factor = jnp.exp(1.7 * stream.fork(0).normal() / jnp.sqrt(prior.df * len(covariance)))
        covariance, log_ratio = factor**2 * covariance, gain(covariance, prior)
    elif isinstance(prior, Regression):
        factor, (gamma, phi) = fitted(cases, scatter[0, 0]), split(covariance)
        covariance, log_ratio = join(gamma, factor**2 * phi), gain(phi, prior)
    elif isinstance(prior, Normalized):
        factor, (gamma, phi) = fitted(cases, scatter[0, 0]), split(covariance)
        inverse, covariance = jnp.linalg.inv(covariance), join(gamma, factor**2 * phi)
        shrunk = -2 * len(phi) * jnp.log(factor)
        log_ratio = log_normalized(prior, jnp.linalg.inv(covariance), shrunk)
        log_ratio -= log_normalized(prior, inverse, jnp.zeros(())) + len(covariance) / 2 * shrunk
    else:
        factor = fitted(cases * len(scatter), jnp.trace(jnp.linalg.solve(covariance, scatter)))
        log_ratio = jnp.zeros(())
    proposal = state.scaled(factor)._replace(covariance=covariance)
    log_ratio += (len(state.linear) + len(target.hierarchy.members)) * jnp.log(factor)
    log_ratio += _prior_ratio(target, proposal, state)
    return state.metropolis(proposal, log_ratio, stream.fork(1))


def translate(target: Target, state: State, stream: Stream) -> State:
    """Move what all people's effects have in common into the coefficients."""
    (of_effects, of_linear), people = target.translations, state.effects.shape[1]
    if of_effects.shape[1] == 0:
        return state
    weighted, held = jnp.linalg.solve(state.spread, of_effects).T, of_linear.T @ target.precision
    shift = stream.gaussian(
        people * weighted @ of_effects + held @ of_linear,
        weighted @ state.effects.sum(1) - held @ (state.linear - target.mean),
    )
    data, linear = target.data, state.linear + of_linear @ shift
    common = jnp.broadcast_to((of_effects @ shift)[:, None], state.effects.shape)
    # X and Z fill in an unavailable alternative differently, so its utility follows its mean.
    utilities = state.utilities + data.mean(linear) - data.mean(state.linear)
    utilities -= data.random_part(common)
    return state._replace(
        utilities=utilities - utilities[data.base], linear=linear, effects=state.effects - common
    )


def stretch(
    target: Target,
    state: State,
    information: Float[Array, "M M I"],
    pull: Float[Array, "M I"],
    stream: Stream,
) -> State:
    """Multiply each standard deviation and its effects by a factor from the regression of the
    utilities on those effects. Small effects and a small D otherwise keep each other small."""
    members, effects = target.hierarchy.members, state.effects
    products = members @ (effects[:, None] * effects * information).sum(2) @ members.T
    factors = stream.fork(0).gaussian(products, members @ (effects * pull).sum(1)) @ members
    proposal = state._replace(
        effects=factors[:, None] * effects, spread=jnp.outer(factors, factors) * state.spread
    )
    return state.metropolis(proposal, _prior_ratio(target, proposal, state), stream.fork(1))


def wander(target: Target, state: State, stream: Stream) -> State:
    """Redraw each effect from its prior and carry the person's utilities along, unless that would
    change a choice. Someone who never chooses an alternative bounds their taste for it on one side
    only, yet their drawn utilities hold it in place."""
    data, precision = target.data, jnp.linalg.inv(state.spread)
    incidence = data.incidence.swapaxes(0, 1)

    def one(m: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
        utilities, effects = carried
        weights, noise = row(precision, m), stream.fork(m).normal(effects.shape[1])
        change = noise * lax.rsqrt(weights[m]) - weights @ effects / weights[m]
        moved = utilities + row(incidence, m) * data.by_lane(change)
        kept = data.by_person(contradicts(data, moved).astype(change.dtype)) == 0
        utilities = jnp.where(data.by_lane(kept), moved, utilities)
        return utilities, with_row(effects, m, row(effects, m) + kept * change)

    utilities, effects = lax.fori_loop(0, len(precision), one, (state.utilities, state.effects))
    return state._replace(utilities=utilities, effects=effects)
