"""Hierarchical Bayes for the logit: Geweke's test as in test_steps.py, and exact posteriors."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxmnp as jm
from jaxmnp.estimators.gibbs.logit import steps
from jaxmnp.estimators.gibbs.posterior_density import State
from jaxmnp.estimators.gibbs.setup import make_target
from jaxmnp.estimators.problem import prepare
from jaxmnp.numerics.random import Stream
from jaxmnp.runtime.compilation import compiled
from tests import datasets, exact, sweep
from tests.estimators.gibbs import geweke

slow = pytest.mark.slow
PRIOR = jm.NormalizedPrior(**geweke.BETA, deviation_scale=geweke.DEVIATION)


@compiled
def alternate(target, starts, keys):
    data = target.data

    def one_round(parameters, key):
        beta, covariance, effect_covariance = parameters
        keys = jax.random.split(key, 3)
        eta = jax.random.normal(keys[0], (len(effect_covariance), len(data.offset)))
        effects = jnp.linalg.cholesky(effect_covariance) @ eta
        utilities = data.utilities(data.coefficients(data.underlying(beta, effects))[0])
        chosen = jax.random.categorical(keys[1], utilities, axis=0).astype(jnp.int32)
        given = eqx.tree_at(lambda t: t.data.chosen, target, chosen)
        state = State(jnp.zeros((0, 0)), beta, covariance, effects, effect_covariance)
        stream = Stream(jax.random.bits(keys[2], (2,), jnp.uint32))
        first = steps.SETTLING_SWEEPS
        state = lax.fori_loop(
            first, first + 2, lambda k, s: steps.sweep(given, s, stream.fork(k), k), state
        )
        return (state.beta, covariance, state.effect_covariance), None

    def replicate(inputs):
        return lax.scan(one_round, inputs[0], jax.random.split(inputs[1], geweke.ROUNDS))[0]

    return lax.map(replicate, (starts, keys))


def largest_drift(model, accelerate=True, spoil=lambda target: target):
    problem = prepare(model, geweke.small_data(3))
    target = make_target(problem, PRIOR, accelerate)
    rng = np.random.default_rng(1)
    coefficients = problem.parameterization.coefficients
    draws = [
        (
            coefficients.invert(np.append(rng.normal(0.2, np.sqrt(0.3), coefficients.size), 0)),
            np.eye(1),
            geweke.draw_effect_covariance(target.effect_prior.structure, rng),
        )
        for _ in range(geweke.REPLICATES)
    ]
    starts = tuple(np.stack(part) for part in zip(*draws, strict=True))
    keys = jax.random.split(jax.random.key(2), geweke.REPLICATES)
    return geweke.drift(starts, jax.tree.map(np.asarray, alternate(spoil(target), starts, keys)))


CORRELATED = jm.Logit(
    "x + w", random=[jm.RandomCoefficients({"x": "lognormal", "w": "normal"}, correlated=True)]
)
SHARED = jm.Logit(
    "x + w", random=[jm.RandomEffects(shared_sd=True), jm.RandomCoefficients({"w": "censored"})]
)


@slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("model", "accelerate"),
    [(CORRELATED, True), (CORRELATED, False), (SHARED, True), (jm.Logit("x + w"), True)],
    ids=["correlated", "not accelerated", "shared", "plain"],
)
def test_the_sampler_keeps_the_joint_distribution(model, accelerate):
    assert largest_drift(model, accelerate) < 3.8


@slow
@pytest.mark.usefixtures("x64")
def test_that_test_finds_a_wrong_prior():
    def spoil(target):
        return eqx.tree_at(
            lambda t: t.effect_prior.scales, target, 1.5 * target.effect_prior.scales
        )

    assert largest_drift(CORRELATED, spoil=spoil) > 5


@pytest.mark.usefixtures("x64")
def test_covariates_of_the_means_are_found_and_the_likelihood_is_the_models():
    table = exact.frame().eval("z = person % 7 - 2.5").eval("v = x**2")
    model = jm.Logit("x + x:z + v", random=[jm.RandomCoefficients({"x": "normal"})])
    problem = prepare(model, exact.read(table, panel="person"), fixed={"c:Intercept": 0.4})
    data = make_target(problem, jm.NormalizedPrior(), True).data
    # x has an effect, x:z moves its mean, and the constants and v are shared.
    assert data.offset.shape == (100, 4)
    assert data.mean_shifts.shape[1] == 2

    beta = np.array([0.3, -0.2, 0.5, 0.1])
    effects = np.random.default_rng(0).normal(size=(1, 100))
    p = pd.Series(problem.parameterization.coefficients(beta)[:-1], problem.encoding.names)
    slope = p["x"] + p["x:z"] * table["z"] + effects[0, problem.decision_maker_numbers].repeat(3)
    utility = (slope * table["x"] + p["v"] * table["v"]).where(table["open"], -np.inf)
    utility = utility.to_numpy().reshape(-1, 3) + np.array([0, p["b:Intercept"], 0.4])
    wanted = special.log_softmax(utility, axis=1).ravel()[table["y"]].sum()
    assert data.likelihoods(data.underlying(beta, effects)).value.sum() == pytest.approx(wanted)


def assert_moments(posterior, name, grid, weights):
    mean = (weights * grid).sum()
    deviation = np.sqrt((weights * (grid - mean) ** 2).sum())
    assert posterior.params[name] == pytest.approx(mean, abs=0.1 * deviation)
    assert posterior.bse[name] == pytest.approx(deviation, rel=0.08)


def test_a_plain_logit_has_the_exact_posterior(tmp_path):
    table = exact.frame(25)
    posterior = jm.fit(jm.Logit("x | 0"), exact.read(table), jm.Gibbs(PRIOR), progress=False)
    grid = np.linspace(-4, 3, 701)
    utility = np.where(table["open"], grid[:, None] * table["x"].to_numpy(), -np.inf)
    logs = special.log_softmax(utility.reshape(len(grid), -1, 3), axis=2).reshape(len(grid), -1)
    weights = special.softmax(logs[:, table["y"]].sum(1) + stats.norm.logpdf(grid, 0.2, 0.3**0.5))
    assert_moments(posterior, "x", grid, weights)
    posterior.save(tmp_path / "fit")
    assert jm.load(tmp_path / "fit").summary() == posterior.summary()


@slow
@pytest.mark.filterwarnings("ignore:There are only 16 people")
def test_a_lognormal_coefficient_has_the_exact_posterior_and_so_has_each_person():
    drawn = sweep.binary_panel("logit", "negative lognormal", 20, 0.2, 0.7)
    model = jm.Logit("u | 0", random=drawn.form.model.random)
    posterior = jm.fit(model, drawn.data, jm.Gibbs(PRIOR, draws=3000), progress=False)

    x = drawn.frame["u"].to_numpy().reshape(-1, 2)
    margins = ((x[:, 1] - x[:, 0]) * (2 * drawn.data.chosen - 1)).reshape(16, 20)
    location, scale = np.meshgrid(np.linspace(-1.5, 1.5, 61), np.arange(0.02, 3, 0.04))
    nodes = np.linspace(-6, 6, 121)
    coefficients = -np.exp(location[..., None] + scale[..., None] * nodes)
    joint = np.stack([special.log_expit(coefficients[..., None] * m).sum(-1) for m in margins])
    joint -= nodes**2 / 2
    prior = stats.norm.logpdf(location, 0.2, 0.3**0.5) + stats.t.logpdf(scale / geweke.DEVIATION, 2)
    weights = special.softmax(special.logsumexp(joint, axis=-1).sum(0) + prior)
    assert_moments(posterior, "u", location, weights)
    assert_moments(posterior, "sd.u", scale, weights)
    means = ((special.softmax(joint, axis=-1) * coefficients).sum(-1) * weights).sum((1, 2))
    people = posterior.person_coefficients()
    assert_allclose((people["estimate"] - means) / people["bse"], 0, atol=0.1)


@slow
def test_on_electricity_it_is_near_the_maximum_likelihood():
    model, data = datasets.electricity()
    posterior = jm.fit(model, data, jm.Gibbs(), progress=False)
    maximum = jm.fit(model, data, progress=False)
    assert posterior.converged
    assert_allclose((posterior.params - maximum.params) / maximum.bse, 0, atol=0.5)
    assert_allclose(posterior.bse, maximum.bse, rtol=0.12)


@slow
def test_a_study_takes_it():
    data = exact.read(exact.frame(200))
    method = jm.Gibbs(chains=2, draws=200)
    found = jm.study(jm.Logit("x | 0"), data, {"x": -1}, method, replications=100)
    assert found["coverage"].item() == pytest.approx(0.95, abs=0.06)


def test_the_unidentified_prior_is_refused():
    with pytest.raises(jm.ModelError, match="a logit's is fixed"):
        jm.fit(jm.Logit("x"), exact.read(exact.frame()), jm.Gibbs(jm.UnidentifiedPrior()))


LOGNORMAL = jm.Logit("x", random=[jm.RandomCoefficients({"x": "negative lognormal"})])


def test_a_flat_prior_on_a_lognormal_is_refused():
    flat = jm.Gibbs(jm.NormalizedPrior(coefficient_variance=np.inf))
    with pytest.raises(jm.ModelError, match="flat prior on 'x' there is no posterior"):
        jm.fit(LOGNORMAL, exact.read(exact.frame(), panel="person"), flat)


def test_the_default_prior_of_a_lognormal_does_not_depend_on_the_units():
    def centre(unit):
        problem = prepare(LOGNORMAL, exact.read(exact.frame().eval(f"x = x * {unit}")))
        target = make_target(problem, jm.NormalizedPrior(), True)
        return float(problem.parameterization.coefficients(target.beta_mean)[2]) + np.log(unit)

    assert centre(10_000) == pytest.approx(centre(1), abs=1e-5)
