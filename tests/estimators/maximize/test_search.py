"""The trust region, validation, the boundary, and likelihoods without a maximum."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import jaxmnp as jm
from jaxmnp.estimators.maximize import boundary, trust_region
from jaxmnp.estimators.maximize.information import MEMORY, Information
from jaxmnp.estimators.maximize.objective import Objective
from jaxmnp.estimators.maximize.optimum import Optimum
from jaxmnp.estimators.maximize.search import Search
from jaxmnp.estimators.maximize.validation_draws import Validation
from jaxmnp.estimators.problem import prepare
from jaxmnp.runtime.progress import Progress
from tests import datasets, exact, sweep

slow = pytest.mark.slow


def objective_at(model, data, start):
    built = Objective.build(prepare(model, data, start=start), None, "hessian", lambda: None)
    return built.redrawn(128, np.random.default_rng(0)).adapted(built.problem.start)


def new_search(objective, budget=100):
    information = Information.blank(len(objective.problem.start), MEMORY)
    return Search(None, information, budget, np.random.default_rng(1), Progress(False))


@given(st.integers(0, 1000), st.floats(0.01, 10))
def test_a_step_is_the_best_within_its_radius(seed, radius):
    rng = np.random.default_rng(seed)
    factor, gradient = rng.normal(size=(4, 6)), rng.normal(size=4)
    information = factor @ factor.T

    def loss(step):
        return 0.5 * step @ information @ step - gradient @ step

    within = {"type": "ineq", "fun": lambda step: radius**2 - step @ step}
    best = optimize.minimize(loss, np.zeros(4), constraints=within, tol=1e-12)
    step = trust_region.best_step(gradient, information, radius)
    assert np.linalg.norm(step) <= 1.01 * radius
    assert loss(step) == pytest.approx(best.fun, rel=0.02)


def test_a_round_ends_where_its_draws_are_no_longer_valid(x64, trio_fit):
    objective = objective_at(exact.MODEL, trio_fit.data, {"x": 4})
    start, search = objective.problem.start, new_search(objective)
    found = search.round(objective, start, 0.01)
    steps = np.abs(np.diff([start, *search.path], axis=0))
    assert not found.finished
    assert found.end.value > found.start.value
    assert steps.max() <= trust_region.reach(start) * (1 + 1e-12)


def test_a_search_returns_to_a_higher_point_that_it_visited(x64, trio_fit):
    objective = objective_at(exact.MODEL, trio_fit.data, trio_fit.params)
    maximum, search = objective.problem.start, new_search(objective)
    search.maximize(objective, maximum, 0.1)
    # So wide a tolerance ends a round at once, as a false maximum would.
    found = search.maximize(objective, maximum + 0.5, np.inf)
    assert_allclose(found.theta, maximum, atol=0.05)
    assert found.draws > objective.draws


@pytest.mark.filterwarnings("ignore:There are only 16 people")
def test_a_standard_deviation_is_released_only_if_the_likelihood_rises_from_zero(x64):
    for deviation, rises in [(1.0, True), (0.0, False)]:
        drawn = sweep.binary_panel("logit", "normal", 20, 0.5, deviation, seed=1)
        data = drawn.data
        held = jm.fit(drawn.form.model, data, fixed={"sd.u": 0}, progress=False)
        objective = objective_at(drawn.form.model, data, held.params)
        theta = objective.problem.start
        objective = objective.constraining(objective.problem.parameterization.is_sd)
        validation = Validation.at(objective, theta, 256, np.random.default_rng(0))
        inside = boundary.higher_inside(Optimum(objective, objective.evaluate(theta), validation))
        nearby = drawn, dict(held.params) | {"sd.u": 0.2}
        assert (sweep.by_quadrature(*nearby) > held.llf) == rises
        assert (inside is not None) == rises


@pytest.mark.filterwarnings("ignore:There are only 16 people")
def test_a_start_at_zero_is_left():
    drawn = sweep.binary_panel("logit", "normal", 20, 0.5, 1.0)
    data = drawn.data
    starts = (None, {"sd.u": 0})
    plain, found = (jm.fit(drawn.form.model, data, start=x, progress=False) for x in starts)
    assert_allclose((found.params - plain.params) / plain.bse, 0, atol=0.1)


def travel(formula, distributions):
    return jm.Logit(formula, random=[jm.RandomCoefficients(distributions)]), datasets.travelmode()[
        1
    ]


@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=slow) for k in (1, 2))])
@pytest.mark.optimized
def test_a_likelihood_that_rises_with_the_scale_is_named_soon(seed):
    tastes = dict.fromkeys(["gcost", "wait", "travel"], "normal")
    with pytest.warns(jm.FitWarning, match="keeps rising as the scale.*fixed="):
        fit = jm.fit(*travel("gcost + wait + travel | income", tastes), seed=seed, progress=False)
    assert not fit.converged
    assert fit.iterations < 60


@slow
@pytest.mark.filterwarnings("ignore:The likelihood's curvature")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.optimized
def test_a_maximum_on_a_long_ridge_is_not_passed(seed):
    formula = "vcost + gcost + travel + wait + travel:income + travel:size + wait:income"
    tastes = {"travel": "triangular", "wait": "normal"}
    fit = jm.fit(*travel(formula, tastes), seed=seed, progress=False)
    assert fit.converged
    assert fit.llf == pytest.approx(-164.16, abs=0.1)


@slow
@pytest.mark.optimized
def test_a_search_that_is_trapped_at_singular_correlations_starts_them_anew():
    data = datasets.read_yogurt(panel="id")
    names = ["feat", "hiland:Intercept", "weight:Intercept", "yoplait:Intercept"]
    term = jm.RandomCoefficients(dict.fromkeys(names, "normal"), correlated=True)
    model = jm.Logit("price + feat", random=[term])
    # This seed first ends at -1231.6, with a correlation of 1.
    fit = jm.fit(model, data, seed=1, progress=False)
    assert fit.llf == pytest.approx(-1228.91, abs=0.2)
    assert not fit.warnings


@pytest.mark.parametrize(
    ("is_large", "is_singular", "steps"), [(True, True, 3), (True, False, 8), (False, True, 8)]
)
def test_only_a_large_sample_gives_up_tiny_gains_at_a_singular_covariance(
    x64, trio_fit, monkeypatch, is_large, is_singular, steps
):
    def tiny_steps(objective, at, information):
        while True:
            yield (at := objective.evaluate(at.theta + 1e-7, outer=True))

    monkeypatch.setattr(trust_region, "iterates", tiny_steps)
    monkeypatch.setattr(Objective, "is_singular", lambda *_: is_singular)
    objective = objective_at(exact.MODEL, trio_fit.data, {"x": 0})
    search = new_search(objective, budget=8)
    search.information.is_large_sample = is_large
    search.round(objective, objective.problem.start, 0.01)
    assert search.iterations == steps
