"""Hamiltonian steps (Neal, 2011): one for each person separately, and one for all unknowns."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmnp.estimators.gibbs.logit.density import (
    LogitTarget,
    LogPosterior,
    People,
    people_at,
    posterior_at,
)
from jaxmnp.estimators.gibbs.logit.prior import inverse_factor_of
from jaxmnp.estimators.gibbs.posterior_density import State
from jaxmnp.numerics.random import Stream

# The leapfrog steps of a person's move.
_PERSON_LEAPFROGS = 4
# In standard deviations of u: a person's longest leapfrog step. Each takes a random share of it.
_PERSON_LENGTH = 0.8
# The time that the joint move travels for. In π/2, a standard normal would be drawn afresh, but
# what the centring leaves of the dependence between θ and u takes longer.
_TIME = 4.0
# The most leapfrog steps in that time, which bounds the cost of a sweep.
_MOST_LEAPFROGS = 48
# How much faster θ moves than u. θ has few dimensions, and so adds little to the energy's error.
_SPEED = 2.0


def draw_effects(target: LogitTarget, state: State, stream: Stream) -> tuple[State, People]:
    """Draw everyone's b given β and D, and return the state and its `People`.

    Each person's step is accepted or refused separately.
    """
    centring = state.tuning.centring
    means = target.data.means(state.beta)
    inverse_factor = inverse_factor_of(state.effect_covariance)
    length = _PERSON_LENGTH * stream.fork(0).uniform(target.data.people)

    def evaluate(coordinates: Array) -> People:
        return people_at(target.data, centring, means, inverse_factor, coordinates)

    def leapfrog(_: Array, moving: tuple) -> tuple:
        coordinates, momentum, people = moving
        momentum += length / 2 * people.in_coordinates
        coordinates += length * momentum
        people = evaluate(coordinates)
        return coordinates, momentum + length / 2 * people.in_coordinates, people

    coordinates = centring.at(means, inverse_factor).coordinates(state.effects)
    momentum = stream.fork(1).normal(*coordinates.shape)
    first = evaluate(coordinates)
    start = (coordinates, momentum, first)
    _, last_momentum, last = lax.fori_loop(0, _PERSON_LEAPFROGS, leapfrog, start)
    gain = last.value - first.value - (last_momentum**2 - momentum**2).sum(0) / 2
    accepted = jnp.log(stream.fork(2).uniform(len(gain))) < gain
    people = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), last, first)
    return state._replace(effects=people.effects), people


def draw_jointly(
    target: LogitTarget, state: State, stream: Stream
) -> tuple[State, Float[Array, ""]]:
    """Move β, D and everyone's b at once. Return the state, and the probability of acceptance."""
    centring = state.tuning.centring
    directions = _SPEED * state.tuning.directions
    jitter, uniform = stream.fork(0).uniform(2)
    # A random length keeps a path from always ending where it began.
    length = state.tuning.length * (0.5 + jitter)
    leapfrogs = jnp.minimum(jnp.ceil(_TIME / state.tuning.length), _MOST_LEAPFROGS).astype(int)

    def pushed(momenta: tuple[Array, Array], by: LogPosterior) -> tuple[Array, Array]:
        of_theta, of_people = momenta
        of_theta += length / 2 * (by.in_theta @ directions)
        return of_theta, of_people + length / 2 * by.people.in_coordinates

    def leapfrog(_: Array, moving: tuple) -> tuple:
        theta, coordinates, momenta, posterior = moving
        of_theta, of_people = pushed(momenta, posterior)
        theta += length * (directions @ of_theta)
        coordinates += length * of_people
        posterior = posterior_at(target, centring, theta, coordinates)
        return theta, coordinates, pushed((of_theta, of_people), posterior), posterior

    theta = target.pack(state.beta, state.effect_covariance)
    beta, inverse_factor = target.inverted(theta)
    coordinates = centring.at(target.data.means(beta), inverse_factor).coordinates(state.effects)
    momenta = (stream.fork(1).normal(len(theta)), stream.fork(2).normal(*coordinates.shape))
    first = posterior_at(target, centring, theta, coordinates)
    start = (theta, coordinates, momenta, first)
    theta, _, last_momenta, last = lax.fori_loop(0, leapfrogs, leapfrog, start)

    # Summing the changes, and not the values, keeps float32's digits.
    gain = (last.people.value - first.people.value).sum() + last.log_prior - first.log_prior
    for after, before in zip(last_momenta, momenta, strict=True):
        gain -= (after**2 - before**2).sum() / 2
    acceptance = jnp.where(jnp.isfinite(gain), jnp.exp(jnp.minimum(gain, 0)), 0)
    accepted = uniform < acceptance
    beta, factor = target.unpack(theta)
    state = state._replace(
        beta=jnp.where(accepted, beta, state.beta),
        effects=jnp.where(accepted, last.people.effects, state.effects),
        effect_covariance=jnp.where(accepted, factor @ factor.T, state.effect_covariance),
    )
    return state, acceptance
