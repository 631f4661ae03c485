"""Hamiltonian steps (Neal, 2011): one for each person separately, and one for all unknowns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmnp.estimators.gibbs.logit.density import (
    LogitTarget,
    LogPosterior,
    People,
    people_at,
    posterior_at,
)
from jaxmnp.estimators.gibbs.logit.divergences import is_divergent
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

    coordinates = centring.at(means, inverse_factor).coordinates(state.effects)
    first_momentum = stream.fork(1).normal(*coordinates.shape)
    first = evaluate(coordinates)

    def gain_at(people: People, momentum: Array) -> Float[Array, " I"]:
        """How far each person's energy has fallen. An exact trajectory would keep it constant."""
        return people.value - first.value - (momentum**2 - first_momentum**2).sum(0) / 2

    def leapfrog(_: Array, moving: tuple) -> tuple:
        coordinates, momentum, people, diverged = moving
        diverged |= is_divergent(gain_at(people, momentum))
        momentum += length / 2 * people.in_coordinates
        coordinates += length * momentum
        people = evaluate(coordinates)
        return coordinates, momentum + length / 2 * people.in_coordinates, people, diverged

    start = (coordinates, first_momentum, first, jnp.zeros(target.data.people, bool))
    _, last_momentum, last, diverged = lax.fori_loop(0, _PERSON_LEAPFROGS, leapfrog, start)
    gain = gain_at(last, last_momentum)
    accepted = jnp.log(stream.fork(2).uniform(len(gain))) < gain
    people = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), last, first)
    divergences = state.divergences.adding(of_people=diverged | is_divergent(gain))
    return state._replace(effects=people.effects, divergences=divergences), people


class _Faults(NamedTuple):
    """Whether a trajectory has reached a β that the model forbids, or had diverged before that.

    Where cut points cross, the energy is infinite however exact the trajectory. And a trajectory
    that diverges soon makes them cross. So only the first of the two faults counts.
    """

    ruled_out: Bool[Array, ""]
    diverged: Bool[Array, ""]

    def after(
        self, target: LogitTarget, theta: Float[Array, " P"], gain: Float[Array, ""]
    ) -> "_Faults":
        """The faults once the trajectory has reached θ, where its energy has fallen by `gain`."""
        beta, _ = target.unpack(theta)
        ruled_out = self.ruled_out | target.data.rules_out(beta)
        return _Faults(ruled_out, self.diverged | (is_divergent(gain) & ~ruled_out))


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

    theta = target.pack(state.beta, state.effect_covariance)
    beta, inverse_factor = target.inverted(theta)
    coordinates = centring.at(target.data.means(beta), inverse_factor).coordinates(state.effects)
    first_momenta = (stream.fork(1).normal(len(theta)), stream.fork(2).normal(*coordinates.shape))
    first = posterior_at(target, centring, theta, coordinates)

    def gain_at(posterior: LogPosterior, momenta: tuple[Array, Array]) -> Float[Array, ""]:
        """How far the energy has fallen. An exact trajectory would keep it constant."""
        # Summing the changes, and not the values, keeps float32's digits.
        gain = (posterior.people.value - first.people.value).sum()
        gain = gain + posterior.log_prior - first.log_prior
        for after, before in zip(momenta, first_momenta, strict=True):
            gain -= (after**2 - before**2).sum() / 2
        return gain

    def leapfrog(_: Array, moving: tuple) -> tuple:
        theta, coordinates, momenta, posterior, faults = moving
        faults = faults.after(target, theta, gain_at(posterior, momenta))
        of_theta, of_people = pushed(momenta, posterior)
        theta += length * (directions @ of_theta)
        coordinates += length * of_people
        posterior = posterior_at(target, centring, theta, coordinates)
        return theta, coordinates, pushed((of_theta, of_people), posterior), posterior, faults

    start = (theta, coordinates, first_momenta, first, _Faults(jnp.array(False), jnp.array(False)))
    theta, _, last_momenta, last, faults = lax.fori_loop(0, leapfrogs, leapfrog, start)
    gain = gain_at(last, last_momenta)
    acceptance = jnp.where(jnp.isfinite(gain), jnp.exp(jnp.minimum(gain, 0)), 0)
    accepted = uniform < acceptance
    beta, factor = target.unpack(theta)
    state = state._replace(
        beta=jnp.where(accepted, beta, state.beta),
        effects=jnp.where(accepted, last.people.effects, state.effects),
        effect_covariance=jnp.where(accepted, factor @ factor.T, state.effect_covariance),
        divergences=state.divergences.adding(joint=faults.after(target, theta, gain).diverged),
    )
    return state, acceptance
