"""Hierarchical Bayes for the logit: Geweke's test as in test_steps.py, and exact posteriors."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

import jaxmnp as jm
from jaxmnp.estimators.gibbs.logit import steps
from jaxmnp.estimators.gibbs.logit.centring import Centring
from jaxmnp.estimators.gibbs.logit.density import posterior_at
from jaxmnp.estimators.gibbs.logit.tuning import TUNING_SWEEPS, tune_centring
from jaxmnp.estimators.gibbs.setup import make_target
from jaxmnp.estimators.problem import prepare
from jaxmnp.numerics.random import Stream
from jaxmnp.runtime.compilation import compiled
from tests import datasets, exact, sweep
from tests.estimators.gibbs import geweke

slow = pytest.mark.slow
pytestmark = pytest.mark.optimized

PRIOR = jm.NormalizedPrior(**geweke.BETA, deviation_scale=geweke.DEVIATION)


@compiled
def alternate(target, starts, keys):
    data = target.data

    def simulated(parameters, key):
        beta, _, effect_covariance = parameters
        keys = jax.random.split(key, 3)
        eta = jax.random.normal(keys[0], (len(effect_covariance), data.people))
        effects = jnp.linalg.cholesky(effect_covariance) @ eta
        coefficients, _ = data.coefficients(data.underlying(data.means(beta), effects))
        chosen = jax.random.categorical(keys[1], data.utilities(coefficients), axis=0)
        given = eqx.tree_at(lambda t: t.data.chosen, target, chosen.astype(jnp.int32))
        stream = Stream(jax.random.bits(keys[2], (2,), jnp.uint32))
        state = steps.first_state(target, beta, effect_covariance, stream)
        return given, state._replace(effects=effects), stream

    def sweeps(given, state, stream, first, last):
        return lax.fori_loop(
            first, last, lambda k, s: steps.sweep(given, s, stream.fork(k), k), state
        )

    # Any tuning must leave the sampler exact, so take that of one unrelated sample.
    unrelated = simulated(jax.tree.map(lambda x: x[0], starts), jax.random.key(3))
    tuning = sweeps(*unrelated, 0, TUNING_SWEEPS).tuning

    def one_round(parameters, key):
        given, state, stream = simulated(parameters, key)
        state = state._replace(tuning=tuning)
        state = sweeps(given, state, stream, TUNING_SWEEPS, TUNING_SWEEPS + 2)
        return (state.beta, state.covariance, state.effect_covariance), None

    def replicate(inputs):
        return lax.scan(one_round, inputs[0], jax.random.split(inputs[1], geweke.ROUNDS))[0]

    return lax.map(replicate, (starts, keys))


def draw_default(problem, structure, rng):
    """The coefficients and D, from PRIOR."""
    coefficients = rng.normal(0.2, np.sqrt(0.3), len(problem.specification.coefficients))
    return coefficients, geweke.draw_effect_covariance(structure, rng)


def draw_conjugate(problem, structure, rng):
    """From CONJUGATE, for TWO_TERMS: its effects are x and w, and then two of one variance."""
    covariance = linalg.block_diag(
        stats.invwishart.rvs(5, [[1.5, 0.5], [0.5, 1]], random_state=rng),
        stats.invwishart.rvs(5, 2, random_state=rng) * np.eye(structure.size - 2),
    )
    coefficients = pd.Series(rng.normal(0.2, np.sqrt(0.3), 4), problem.specification.coefficients)
    coefficients[["x", "w"]] = rng.multivariate_normal([0.2, 0.2], covariance[:2, :2] / 2)
    return coefficients.to_numpy(), covariance


def largest_drift(model, accelerate=True, prior=PRIOR, draw=draw_default):
    problem = prepare(model, geweke.small_data(3))
    target = make_target(problem, prior, accelerate)
    rng = np.random.default_rng(1)
    draws = []
    for _ in range(geweke.REPLICATES):
        coefficients, covariance = draw(problem, target.effect_prior.structure, rng)
        beta = problem.parameterization.coefficients.invert(np.append(coefficients, 0))
        draws.append((beta, np.eye(1), covariance))
    starts = tuple(np.stack(part) for part in zip(*draws, strict=True))
    keys = jax.random.split(jax.random.key(2), geweke.REPLICATES)
    return geweke.drift(starts, jax.tree.map(np.asarray, alternate(target, starts, keys)))


CORRELATED = jm.Logit(
    "x + w", random=[jm.RandomCoefficients({"x": "lognormal", "w": "normal"}, correlated=True)]
)
SHARED = jm.Logit(
    "x + w", random=[jm.RandomEffects(shared_sd=True), jm.RandomCoefficients({"w": "censored"})]
)
TWO_TERMS = jm.Logit("x + w", random=[*CORRELATED.random, jm.RandomEffects(shared_sd=True)])
CONJUGATE = jm.NormalizedPrior(
    **geweke.BETA,
    random_nu=5,
    random_scale=linalg.block_diag([[1.5, 0.5], [0.5, 1]], 2 * np.eye(2)),
    random_mean_weight=2,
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
@pytest.mark.parametrize("accelerate", [True, False])
def test_it_does_so_under_the_conjugate_prior(accelerate):
    assert largest_drift(TWO_TERMS, accelerate, CONJUGATE, draw_conjugate) < 3.8


@slow
@pytest.mark.usefixtures("x64")
def test_that_test_finds_a_wrong_prior():
    wrong = replace(PRIOR, deviation_scale=1.5 * geweke.DEVIATION)
    assert largest_drift(CORRELATED, prior=wrong) > 5


@slow
@pytest.mark.usefixtures("x64")
def test_the_gradients_are_those_of_the_log_posterior():
    """A wrong one would leave the sampler exact, and only slow it."""
    target = make_target(prepare(TWO_TERMS, geweke.small_data(3)), CONJUGATE, True)
    rng = np.random.default_rng(0)
    size = target.effect_prior.structure.size
    state = steps.first_state(target, jnp.zeros(4), jnp.eye(size), Stream.of(rng))

    @jax.jit
    def both(theta, coordinates):
        centring = tune_centring(target, state, jnp.array(0)).centring

        def log_posterior(*point):
            posterior = posterior_at(target, centring, *point)
            return posterior.people.value.sum() + posterior.log_prior, posterior

        return jax.grad(log_posterior, (0, 1), has_aux=True)(theta, coordinates)

    (in_theta, in_coordinates), found = both(rng.normal(size=8) / 3, rng.normal(size=(size, 8)))
    assert_allclose(found.in_theta, in_theta, atol=1e-8)
    assert_allclose(found.people.in_coordinates, in_coordinates, atol=1e-8)


@pytest.mark.usefixtures("x64")
def test_with_a_normal_likelihood_the_coordinates_are_standard_normal():
    rng = np.random.default_rng(0)
    information = stats.wishart.rvs(5, np.eye(4), random_state=rng)
    covariance = stats.wishart.rvs(4, np.eye(3), random_state=rng)
    score, means = rng.normal(size=(2, 4))
    inverse_factor = np.linalg.inv(np.linalg.cholesky(covariance))

    @jax.jit
    def effects(coordinates):
        centring = Centring.of(score[:, None], jnp.array(information[..., None]), inverse_factor)
        return centring.at(means[:, None], inverse_factor).effects(coordinates[:, None])[:, 0]

    variance = np.linalg.inv(information[:3, :3] + np.linalg.inv(covariance))
    centre = np.asarray(effects(np.zeros(3)))
    steps = np.array([effects(unit) for unit in np.eye(3)]) - centre
    assert_allclose(centre, variance @ (score - information @ means)[:3])
    assert_allclose(steps.T @ steps, variance)


@pytest.mark.usefixtures("x64")
def test_covariates_of_the_means_are_found_and_the_likelihood_is_the_models():
    table = exact.frame().eval("z = person % 7 - 2.5").eval("v = x**2")
    model = jm.Logit("x + x:z + v", random=[jm.RandomCoefficients({"x": "normal"})])
    problem = prepare(model, exact.read(table, panel="person"), fixed={"c:Intercept": 0.4})
    data = make_target(problem, jm.NormalizedPrior(), True).data
    # x has an effect, x:z moves its mean, and the constants and v are shared.
    assert data.offset.shape == (4, 100)
    assert data.mean_shifts.shape[1] == 2

    beta = np.array([0.3, -0.2, 0.5, 0.1])
    effects = np.random.default_rng(0).normal(size=(1, 100))
    p = pd.Series(problem.parameterization.coefficients(beta)[:-1], problem.encoding.names)
    slope = p["x"] + p["x:z"] * table["z"] + effects[0, problem.decision_maker_numbers].repeat(3)
    utility = (slope * table["x"] + p["v"] * table["v"]).where(table["open"], -np.inf)
    utility = utility.to_numpy().reshape(-1, 3) + np.array([0, p["b:Intercept"], 0.4])
    wanted = special.log_softmax(utility, axis=1).ravel()[table["y"]].sum()
    found, _ = jax.jit(lambda: data.likelihoods(data.underlying(data.means(beta), effects)))()
    assert found.sum() == pytest.approx(wanted)


def assert_moments(posterior, name, grid, weights):
    mean = (weights * grid).sum()
    deviation = np.sqrt((weights * (grid - mean) ** 2).sum())
    assert posterior.params[name] == pytest.approx(mean, abs=0.1 * deviation)
    assert posterior.bse[name] == pytest.approx(deviation, rel=0.08)


@pytest.mark.parametrize("weighted", [False, True])
def test_a_plain_logit_has_the_exact_posterior(tmp_path, weighted):
    table = exact.frame(25)
    table["n"] = (table.index // 3) % 4 + 1 if weighted else 1
    data = exact.read(table, weight="n" if weighted else None)
    posterior = jm.fit(jm.Logit("x | 0"), data, jm.Gibbs(PRIOR), progress=False)
    grid = np.linspace(-4, 3, 701)
    utility = np.where(table["open"], grid[:, None] * table["x"].to_numpy(), -np.inf)
    logs = special.log_softmax(utility.reshape(len(grid), -1, 3), axis=2).reshape(len(grid), -1)
    likelihood = logs[:, table["y"]] @ table["n"][table["y"]].to_numpy()
    weights = special.softmax(likelihood + stats.norm.logpdf(grid, 0.2, 0.3**0.5))
    assert_moments(posterior, "x", grid, weights)
    posterior.save(tmp_path / "fit")
    assert jm.load(tmp_path / "fit").summary() == posterior.summary()


@slow
@pytest.mark.filterwarnings("ignore:There are only 16 people")
@pytest.mark.parametrize("conjugate", [False, True], ids=["half-t", "conjugate and weighted"])
def test_a_lognormal_coefficient_has_the_exact_posterior_and_so_has_each_person(conjugate):
    drawn = sweep.binary_panel("logit", "negative lognormal", 20, 0.2, 0.7)
    model = jm.Logit("u | 0", random=drawn.form.model.random)
    data = drawn.data
    prior = PRIOR
    counts = np.ones(16)
    if conjugate:
        counts = np.arange(16) % 3 + 1
        table = drawn.frame.assign(weight=counts.repeat(40))
        table["y"] = table["alt"] == data.chosen.repeat(2)
        columns = dict(case="id", alternative="alt", choice="y", panel="person", weight="weight")
        data = jm.read_long(table, **columns)
        prior = jm.NormalizedPrior(random_nu=4, random_scale=1.5, random_mean_weight=3)
    posterior = jm.fit(model, data, jm.Gibbs(prior, draws=3000), progress=False)

    x = drawn.frame["u"].to_numpy().reshape(-1, 2)
    margins = ((x[:, 1] - x[:, 0]) * (2 * drawn.data.chosen - 1)).reshape(16, 20)
    location, scale = np.meshgrid(np.linspace(-1.5, 1.5, 61), np.arange(0.02, 3, 0.04))
    nodes = np.linspace(-6, 6, 121)
    coefficients = -np.exp(location[..., None] + scale[..., None] * nodes)
    joint = np.stack([special.log_expit(coefficients[..., None] * m).sum(-1) for m in margins])
    joint -= nodes**2 / 2
    logs = np.tensordot(counts, special.logsumexp(joint, axis=-1), 1)
    if conjugate:
        logs += stats.norm.logpdf(location, 0, scale / np.sqrt(3))
        logs += stats.invgamma.logpdf(scale**2, 4 / 2, scale=1.5 / 2) + np.log(scale)
    else:
        logs += stats.norm.logpdf(location, 0.2, 0.3**0.5)
        logs += stats.t.logpdf(scale / geweke.DEVIATION, 2)
    weights = special.softmax(logs)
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
        return float(problem.parameterization.coefficients(target.prior.beta_mean)[2]) + np.log(
            unit
        )

    assert centre(10_000) == pytest.approx(centre(1), abs=1e-5)


def test_sampling_weights_are_refused():
    data = exact.read(exact.frame().assign(n=1.5), weight="n")
    with pytest.raises(jm.ModelError, match=r"not whole numbers.*use SML"):
        jm.fit(jm.Logit("x"), data, jm.Gibbs())


PAIR = jm.RandomCoefficients({"x": "normal", "w": "normal"})
BOTH = jm.Logit("x + w", random=[PAIR])


@pytest.mark.parametrize(
    ("model", "options", "fixed", "words"),
    [
        (jm.Probit("x + w", random=[PAIR]), dict(random_nu=5), None, "only a Logit with random"),
        (jm.Logit("x + w"), dict(random_scale=1), None, "only a Logit with random"),
        (CORRELATED, dict(random_nu=1), None, "Give more than 1"),
        (BOTH, dict(random_scale=[[2, 1], [1, 2]]), None, "correlated=True"),
        (BOTH, dict(random_scale={"x": 1}), None, "nothing for 'w'"),
        (SHARED, dict(random_scale=[1, 2, 3]), None, "share a standard deviation"),
        (BOTH, dict(random_mean_weight=1), {"x": 1}, "fixed= holds it"),
        (BOTH, dict(random_mean_weight=1, coefficient_variance={"x": 1}), None, "both set"),
    ],
)
def test_a_conjugate_prior_that_does_not_suit_the_model_is_refused(model, options, fixed, words):
    method = jm.Gibbs(jm.NormalizedPrior(**options))
    with pytest.raises(jm.ModelError, match=words):
        jm.fit(model, geweke.small_data(3), method, fixed=fixed, check_identification=False)


@slow
@pytest.mark.filterwarnings("ignore::jaxmnp.FitWarning")
def test_a_mixed_logit_is_extended_resumed_and_saved(tmp_path):
    def fitted(draws, **options):
        method = jm.Gibbs(prior, chains=2, draws=draws, warmup=100)
        return jm.fit(BOTH, geweke.small_data(3), method, progress=False, **options)

    prior = jm.NormalizedPrior(random_scale={"x": 2, "w": 3}, random_mean_weight=0.5)
    whole = fitted(120, checkpoint=tmp_path / "checkpoint")
    assert whole.warmup == 150  # the sweeps in which a chain is tuned are never kept
    assert_allclose(fitted(20).extend(100).draws["sd.x"], whole.draws["sd.x"])
    resumed = fitted(120, checkpoint=tmp_path / "checkpoint")
    assert_allclose(resumed.extend(10).draws["x"], whole.extend(10).draws["x"])
    whole.save(tmp_path / "fit")
    assert jm.load(tmp_path / "fit").prior == prior
    assert "inverse Wishart" in str(whole.summary())


@slow
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_covariates_weights_and_availability_together_are_near_the_maximum_likelihood(precision):
    rng = np.random.default_rng(0)
    person = np.repeat(np.arange(200), rng.integers(2, 14, 200))
    income = rng.normal(50, 10, 200)
    slopes = -1 + 0.05 * (income - 50) + rng.normal(size=200)
    x = rng.normal(size=(len(person), 3))
    offered = (np.arange(3) < 2) | (rng.random(x.shape) < 0.7)
    utility = np.where(offered, slopes[person, None] * x + rng.gumbel(size=x.shape), -np.inf)
    table = pd.DataFrame(x).add_prefix("x").join(pd.DataFrame(offered).add_prefix("open"))
    table = table.assign(y=utility.argmax(1), who=person, income=income[person], n=person % 2 + 1)
    data = jm.read_wide(
        table,
        choice="y",
        alternatives=[0, 1, 2],
        varying={"x": "x{}"},
        available="open{}",
        panel="who",
        weight="n",
    )
    model = jm.Logit("x + x:income", random=[jm.RandomCoefficients({"x": "normal"})])
    posterior = jm.fit(model, data, jm.Gibbs(chains=2), precision=precision, progress=False)
    maximum = jm.fit(model, data, progress=False)
    assert posterior.converged
    assert_allclose((posterior.params - maximum.params) / maximum.bse, 0, atol=0.3)
    assert_allclose(posterior.bse, maximum.bse, rtol=0.1)
    assert len(posterior.person_coefficients()) == 200
