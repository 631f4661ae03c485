"""Hierarchical Bayes for rankings, against sums over strict orders and maximum likelihood."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmnp as jm
from jaxmnp.estimators.gibbs import setup
from jaxmnp.estimators.problem import prepare
from tests import equations, rankings
from tests.estimators.gibbs.weighted_prior import assert_same_moments

slow = pytest.mark.slow

MEAN, VARIANCE, DEVIATION = 0.3, 0.6, 0.7
# From 0, with -1 for the unavailable: full, best and worst, partial, tied, a choice, and no answer.
RANKS = np.array(
    [
        [0, 1, 2, 3],
        [1, 0, 1, 2],
        [2, 1, 0, 2],
        [0, 0, 1, 1],
        [-1, 2, 0, 1],
        [1, 1, 1, 0],
        [0, 0, 0, 1],
        [0, 0, -1, 0],
        [2, 1, 1, 0],
        [1, -1, -1, 0],
        [3, 0, 2, 1],
        [0, 1, 0, -1],
    ]
)
X = np.random.default_rng(1).normal(size=RANKS.shape)
PERSON = np.repeat(np.arange(5), [3, 2, 1, 2, 4])
WEIGHT = np.array([1, 2, 1, 0, 1])[PERSON]


def read(ranks, x, person, weight, panel="person"):
    cases, alternatives = np.nonzero(ranks >= 0)
    frame = pd.DataFrame({"case": cases, "alt": alternatives, "rank": ranks[ranks >= 0] + 1})
    frame = frame.assign(x=x[ranks >= 0], person=person[cases], n=weight[cases])
    columns = dict(case="case", alternative="alt", rank="rank", panel=panel, weight="n")
    return jm.read_long(frame, **columns, alternatives=range(ranks.shape[1]))


def probability(utility, ranks):
    """The exploded logit's, summed over the strict orders. Alternatives come first."""
    total = 0.0
    for order in rankings.strict_orders(ranks):
        ordered = utility[order]
        remaining = np.logaddexp.accumulate(ordered[::-1])[::-1]
        total += np.exp((ordered - remaining).sum(axis=0))
    return total


def two_ties_and_a_large_one():
    ranks = np.array([[0, 0, 1, 1, 2, 3, 3, 3], [1, 1, 1, 0, 1, 1, 1, 2], [3, 2, 1, 0, *[-1] * 4]])
    ranks = np.vstack([ranks, [1, 2, 2, 2, 2, 2, 0, 0]])
    return ranks, np.random.default_rng(2).normal(size=ranks.shape), np.arange(4), np.arange(1, 5)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    "sample",
    [
        pytest.param((RANKS, X, PERSON, WEIGHT), id="small ties"),
        pytest.param(two_ties_and_a_large_one(), id="large ties", marks=slow),
        pytest.param((RANKS[[0, 2, 4, 10]], X[:4], PERSON[:4], WEIGHT[:4]), id="none", marks=slow),
    ],
)
def test_the_likelihood_and_its_derivatives(sample):
    ranks, x, _, weight = sample
    problem = prepare(jm.Logit("x + I(alt == 1) | 0"), read(*sample))
    panel = setup.make_target(problem, jm.NormalizedPrior(), accelerate=True).data
    compiled = jax.jit(lambda v: (*panel.likelihoods(v), panel.information(v)))

    def totals(params):
        parts = compiled(np.tile(params[:, None], panel.people))
        return [np.asarray(part).sum(axis=-1) for part in parts]

    def exact(params):
        utility = params[0] * x + params[1] * (np.arange(x.shape[1]) == 1)
        return weight @ [rankings.log_logit(*case) for case in zip(utility, ranks, strict=True)]

    def gradient(params):
        return equations.jacobian(exact, params)

    params = np.array([0.8, -0.5])
    value, slopes, information = totals(params)
    assert_allclose(value, exact(params), rtol=1e-9)
    assert_allclose(slopes, gradient(params), rtol=1e-5)
    assert_allclose(information, -equations.jacobian(gradient, params), rtol=1e-4)
    assert all(np.isfinite(part).all() for part in totals(1000 * params))


def tiny(distribution=None, panel="person", accelerate=True):
    random = [jm.RandomCoefficients({"x": distribution})] if distribution else []
    return jm.Logit("x", random=random), distribution, panel, accelerate


TINY = {
    "plain": tiny(),
    "normal": tiny("normal"),
    "lognormal-cross-section": tiny("lognormal", panel=None, accelerate=False),
}


@slow
@pytest.mark.optimized
@pytest.mark.filterwarnings("ignore::jaxmnp.FitWarning")
@pytest.mark.parametrize("name", TINY)
def test_a_tiny_posterior_agrees_with_importance_sampling(name):
    model, distribution, panel, accelerate = TINY[name]
    options = {"deviation_scale": DEVIATION} if distribution else {}
    prior = jm.NormalizedPrior(coefficient_mean=MEAN, coefficient_variance=VARIANCE, **options)
    method = jm.Gibbs(prior, chains=2, draws=10_000, accelerate=accelerate)
    fixed = {"1:Intercept": 0.4, "2:Intercept": 0}
    data = read(RANKS, X, PERSON, WEIGHT, panel)
    posterior = jm.fit(model, data, method, fixed=fixed, progress=False)

    rng = np.random.default_rng(0)
    count = 60_000
    draws = {name: rng.normal(MEAN, np.sqrt(VARIANCE), count) for name in ("3:Intercept", "x")}
    if distribution:
        draws["sd.x"] = DEVIATION * abs(rng.standard_t(2, count))
    constants = np.stack(np.broadcast_arrays(0, *fixed.values(), draws["3:Intercept"]))[:, None]
    weights = np.ones(count)
    person = PERSON if panel else np.arange(len(PERSON))
    for each in np.unique(person):
        cases = np.flatnonzero(person == each)
        for _ in range(WEIGHT[cases[0]]):
            # Each simulated likelihood is unbiased, and so is their product.
            eta = rng.standard_normal((8 if distribution else 1, count))
            slope = draws["x"] + draws.get("sd.x", 0) * eta
            if distribution == "lognormal":
                slope = np.exp(np.minimum(slope, 20))
            by_case = [
                probability(constants + X[n, :, None, None] * slope, RANKS[n]) for n in cases
            ]
            weights *= np.prod(by_case, axis=0).mean(axis=0)
    weights /= weights.sum()

    assert_same_moments(posterior, draws, weights, list(draws))


@pytest.fixture(scope="module")
def best_and_worst():
    """200 people give the best and the worst of three or four items, out of five."""
    rng = np.random.default_rng(0)
    person = np.repeat(np.arange(200), rng.integers(4, 12, 200))
    tastes = [0, 1, 0.5, -0.5, -1] + [0, 1, 1.2, 0.8, 1] * rng.normal(size=(200, 5))
    utility = tastes[person] + rng.gumbel(size=(len(person), 5))
    shown = rng.random(utility.shape).argsort(axis=1) < rng.integers(3, 5, (len(person), 1))
    frame = pd.DataFrame(shown).add_prefix("shown").assign(person=person)
    frame["best"] = np.where(shown, utility, -np.inf).argmax(axis=1)
    frame["worst"] = np.where(shown, utility, np.inf).argmin(axis=1)
    columns = dict(choice="best", worst="worst", available="shown{}", panel="person")
    return jm.read_wide(frame, alternatives=range(5), **columns)


@slow
@pytest.mark.optimized
@pytest.mark.parametrize(
    ("random", "precision"),
    [([], "float64"), ([jm.RandomEffects()], "float64"), ([jm.RandomEffects()], "float32")],
    ids=["plain", "mixed", "float32"],
)
def test_best_and_worst_answers_agree_with_maximum_likelihood(
    best_and_worst, random, precision, tmp_path
):
    model = jm.Logit("1", random=random)
    method = jm.Gibbs(chains=2)
    posterior = jm.fit(model, best_and_worst, method, precision=precision, progress=False)
    maximum = jm.fit(model, best_and_worst, progress=False)
    assert posterior.converged
    assert_allclose((posterior.params - maximum.params) / maximum.bse, 0, atol=0.3)
    assert_allclose(posterior.bse, maximum.bse, rtol=0.1)
    assert posterior.llf == pytest.approx(maximum.llf, abs=0.5)
    assert posterior.divergences == (0 if random else None)
    if precision == "float32":
        return
    assert_allclose(posterior.predict(), maximum.predict(), atol=0.01)
    posterior.save(tmp_path / "fit")
    assert jm.load(tmp_path / "fit").summary() == posterior.summary()
    if random:
        people = posterior.person_coefficients()
        gaps = people["estimate"] - maximum.person_coefficients()["estimate"]
        assert_allclose(gaps / people["bse"], 0, atol=0.2)


@slow
@pytest.mark.optimized
def test_a_study_gives_each_replication_its_own_rankings():
    repeated = np.tile(RANKS, (10, 1))
    x = np.random.default_rng(0).normal(size=repeated.shape)
    data = read(repeated, x, np.arange(len(x)), np.ones(len(x)))
    methods = {"Gibbs": jm.Gibbs(chains=2, draws=300), "SML": jm.SML()}
    table = jm.study(jm.Logit("x | 0"), data, {"x": -1}, methods, replications=6, estimates=True)
    sampled, maximized = (table[table["method"] == method].reset_index() for method in methods)
    assert maximized["estimate"].std() > 0.4 * maximized["bse"].mean()
    assert_allclose((sampled["estimate"] - maximized["estimate"]) / maximized["bse"], 0, atol=0.25)


@pytest.mark.parametrize(
    ("options", "weight", "message"),
    [
        ({}, WEIGHT + 0.5, "not whole numbers.*use SML"),
        ({"nests": jm.Nests({"pair": [0, 1]})}, WEIGHT, "nested logit"),
        ({"classes": jm.LatentClasses(2)}, WEIGHT, "classes.*Use SML"),
    ],
)
def test_refusals(options, weight, message):
    with pytest.raises(jm.ModelError, match=message):
        jm.fit(jm.Logit("x", **options), read(RANKS, X, PERSON, weight), jm.Gibbs())
