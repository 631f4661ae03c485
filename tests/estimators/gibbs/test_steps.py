"""Geweke's (2004) joint-distribution test of every sampler.

Draw parameters from the prior, then alternate between drawing data given them and one sweep given
the data. If the sweep leaves the posterior as it is, they still follow the prior at the end. Each
replicate is independent, and the prior is drawn with SciPy.
"""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import jaxmnp as jm
from jaxmnp.estimators.augmentation import latent_utilities
from jaxmnp.estimators.gibbs import acceleration
from jaxmnp.estimators.gibbs.posterior_density import State
from jaxmnp.estimators.gibbs.setup import make_target, start_chains
from jaxmnp.estimators.problem import prepare
from jaxmnp.numerics.random import Stream
from jaxmnp.runtime.compilation import compiled
from tests import exact
from tests.estimators.gibbs.geweke import (
    BETA,
    DEVIATION,
    REPLICATES,
    ROUNDS,
    draw_effect_covariance,
    drift,
    small_data,
)

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.optimized]

SHAPE = np.array([[1, 0.3, -0.2], [0.3, 1.5, 0.4], [-0.2, 0.4, 0.8]])
IDENTIFIED = dict(gamma_mean=[0.3, -0.2], gamma_variance=0.2, kappa=6, scale=3 * SHAPE[1:, 1:])
UNIDENTIFIED = dict(nu=7, scale=5 * SHAPE)


def draw_covariance(prior, known, rng):
    if not isinstance(prior, jm.IdentifiedPrior):
        matrix = np.atleast_2d(stats.invwishart.rvs(prior.nu, prior.scale, random_state=rng))
        return matrix if isinstance(prior, jm.UnidentifiedPrior) else matrix / matrix[0, 0]
    if prior.kappa is None:
        return known
    gamma = rng.normal(prior.gamma_mean, np.sqrt(prior.gamma_variance))
    phi = stats.invwishart.rvs(prior.kappa, prior.scale, random_state=rng)
    return np.block(
        [[np.ones((1, 1)), gamma[None]], [gamma[:, None], phi + np.outer(gamma, gamma)]]
    )


def draw_prior(problem, prior, target, rng):
    free = np.isnan(problem.specification.split(problem.fixed).coefficients)
    known = problem.specification.default_covariance
    whitening = problem.parameterization.coefficients.whitening[:, free]
    draws = [
        (
            whitening @ rng.normal(0.2, np.sqrt(0.3), free.sum()),
            draw_covariance(prior, known, rng),
            draw_effect_covariance(target.effect_prior.structure, rng),
        )
        for _ in range(REPLICATES)
    ]
    return tuple(np.stack(part) for part in zip(*draws, strict=True))


def with_choices(target, utilities):
    data = target.data
    chosen = jnp.where(data.available, utilities, -jnp.inf).argmax(0)
    chosen = jnp.where(data.weight > 0, chosen, -1).astype(jnp.int32)
    return eqx.tree_at(lambda t: t.data.chosen, target, chosen)


@partial(compiled, static=1)
def alternate(observe, target, starts, keys):
    data = target.data

    def one_round(parameters, key):
        beta, covariance, effect_covariance = parameters
        keys = jax.random.split(key, 3)
        eta = jax.random.normal(keys[0], (len(effect_covariance), len(data.person_weight)))
        effects = jnp.linalg.cholesky(effect_covariance) @ eta
        errors = jax.random.normal(keys[1], (len(covariance), len(data.weight)))
        errors = jnp.insert(jnp.linalg.cholesky(covariance) @ errors, data.base, 0, axis=0)
        utilities = data.fixed_part(beta) + data.random_part(effects) + errors
        given = observe(target, utilities)
        state = State(
            utilities - utilities[data.base], beta, covariance, effects, effect_covariance
        )
        stream = Stream(jax.random.bits(keys[2], (2,), jnp.uint32))
        # The second sweep starts from the first one's utilities and effects, and so tests them.
        state = lax.fori_loop(
            0, 2, lambda k, s: acceleration.sweep(given, s, stream.fork(k)), state
        )
        return (state.beta, state.covariance, state.effect_covariance), None

    def replicate(inputs):
        return lax.scan(one_round, inputs[0], jax.random.split(inputs[1], ROUNDS))[0]

    return lax.map(replicate, (starts, keys))


def largest_drift(model, prior, accelerate, count=4, fixed=None, spoil=lambda target: target):
    problem = prepare(model, small_data(count), fixed=fixed)
    target = make_target(problem, prior, accelerate)
    starts = draw_prior(problem, prior, target, np.random.default_rng(1))
    keys = jax.random.split(jax.random.key(2), REPLICATES)
    ends = jax.tree.map(np.asarray, alternate(with_choices, spoil(target), starts, keys))
    return drift(starts, ends)


def identified(**options):
    return jm.IdentifiedPrior(**BETA, **options)


def unidentified(**options):
    return jm.UnidentifiedPrior(**BETA, **UNIDENTIFIED | options)


def normalized(**options):
    return jm.NormalizedPrior(**BETA, **UNIDENTIFIED, **options)


PLAIN = jm.Probit("x", base=2)
CORRELATED = jm.RandomCoefficients({"x": "normal", "w": "normal"}, correlated=True)
PANEL = jm.Probit("x + w", base=2, random=[CORRELATED, jm.RandomEffects(shared_sd=True)])
KNOWN = jm.Probit("x + w", covariance=jm.Fixed(SHAPE), random=[CORRELATED, jm.RandomEffects()])
HALF_T = dict(deviation_scale=DEVIATION)
# The test of rankings has the unidentified prior in a panel.
SLOW = {
    "identified, as published": (PLAIN, identified(**IDENTIFIED), False),
    "unidentified, as published": (PLAIN, unidentified(rescale=False), False),
    "unidentified, with Nobile's step": (PLAIN, unidentified(), False),
    "unidentified, accelerated": (PLAIN, unidentified(), True),
    "identified, accelerated": (PLAIN, identified(**IDENTIFIED), True),
    "normalized, plain": (PLAIN, normalized(), False),
    "panel, normalized": (PANEL, normalized(**HALF_T), True),
    "no constants": (jm.Probit("x + w | 0"), identified(**IDENTIFIED), True),
    "a fixed coefficient": (PLAIN, identified(**IDENTIFIED), True, 4, {"x": 0.5}),
    "binary": (jm.Probit("x"), identified(), True, 2),
    "binary, unidentified": (jm.Probit("x"), unidentified(scale=5), True, 2),
    "panel, as published": (PANEL, identified(**IDENTIFIED, **HALF_T), False),
    "panel, accelerated": (PANEL, identified(**IDENTIFIED, **HALF_T), True),
    "panel, known covariance": (KNOWN, identified(**HALF_T), True),
}
LIMIT = 4


def test_the_default_moves_keep_the_joint_distribution():
    assert largest_drift(PLAIN, normalized(), True) < LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("name", SLOW)
def test_a_sampler_keeps_the_joint_distribution(name):
    assert largest_drift(*SLOW[name]) < LIMIT


@pytest.mark.slow
def test_the_test_notices_one_degree_of_freedom_too_many():
    def spoil(target):
        return eqx.tree_at(lambda t: t.covariance_prior.df, target, target.covariance_prior.df + 1)

    assert largest_drift(PLAIN, identified(**IDENTIFIED), True, spoil=spoil) > 2 * LIMIT


@pytest.mark.unoptimized
def test_a_location_move_keeps_every_residual():
    """Also an unavailable alternative's, whose error is too small for Geweke's test to see."""
    problem = prepare(PANEL, small_data())
    target = make_target(problem, normalized(), True)
    chains = start_chains(problem, target, 1, np.random.default_rng(0))
    (old,) = chains.states
    (stream,) = chains.streams
    data = target.data
    new = jax.jit(acceleration.location_move)(target, old, stream)

    @jax.jit
    def residuals(state):
        mean = data.fixed_part(state.beta) + data.random_part(state.effects)
        return data.contrasts @ (state.utilities - mean)

    np.testing.assert_allclose(residuals(new), residuals(old), atol=1e-12)
    assert not jax.jit(latent_utilities.contradict_choices)(data, new.utilities).any()


@pytest.mark.unoptimized
def test_a_standard_deviation_does_not_start_at_zero():
    problem = prepare(PANEL, small_data(), start={"sd.x": 0})
    target = make_target(problem, normalized(), True)
    (state,) = start_chains(problem, target, 1, np.random.default_rng(0)).states
    assert np.linalg.eigvalsh(state.effect_covariance)[0] > 1e-4


@pytest.mark.unoptimized
def test_unavailable_alternatives_do_not_pin_the_coefficients():
    """The utilities' information on whitened coefficients sets the length of a Gibbs step."""
    table = exact.frame()
    problem = prepare(jm.Probit("0 | 1 | x"), exact.read(table.assign(x=table["x"] + 100)))
    data = make_target(problem, jm.NormalizedPrior(), True).data
    precision = data.precision(problem.specification.default_covariance)
    information = data.normal_equations(
        data.moments(jnp.zeros(data.available.shape)), precision
    ).information
    assert np.linalg.cond(information) < 5


@pytest.mark.unoptimized
def test_the_improper_prior_suits_a_binary_probit():
    target = make_target(
        prepare(jm.Probit("x"), small_data(2)), jm.IdentifiedPrior.improper(), True
    )
    assert target.covariance_prior is None
    assert not target.beta_precision.any()
