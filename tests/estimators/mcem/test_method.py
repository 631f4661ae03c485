"""Monte Carlo EM as a user meets it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmnp as jm
from jaxmnp.runtime.progress import Progress
from tests import datasets, exact

slow = pytest.mark.slow
pytestmark = pytest.mark.optimized

TABLE = exact.frame()
DATA = exact.read(TABLE)


def fit(method=None, model=exact.MODEL, data=DATA, **options):
    return jm.fit(model, data, method or jm.MCEM(), progress=False, **options)


def assert_agrees(found, other, errors=0.25):
    estimated = other.bse > 0
    assert found.converged
    assert_allclose(((found.params - other.params) / other.bse)[estimated], 0, atol=0.3)
    assert_allclose(found.params[~estimated], other.params[~estimated], atol=1e-12)
    assert_allclose(found.bse, other.bse, rtol=errors)
    slack = 4 * np.hypot(found.simulation_error, other.simulation_error)
    assert found.llf == pytest.approx(other.llf, abs=slack + 1e-6)


@pytest.fixture(scope="module")
def default():
    return fit()


def test_it_finds_the_exact_maximum_and_states_its_error(default):
    maximum, llf, _, inverse = exact.maximize(TABLE)
    errors = np.sqrt(np.diag(inverse))
    assert default.converged
    assert default.simulation_shift <= 0.1
    distance = np.abs((default.params - maximum) / errors).max()
    assert distance == pytest.approx(default.simulation_shift, abs=0.02)
    assert_allclose(default.bse, errors, rtol=0.1)
    assert "Louis's observed information" in default.summary()
    at_estimate = exact.log_probabilities(TABLE, default.params).sum()
    assert default.llf == pytest.approx(at_estimate, abs=0.01)
    assert abs(default.llf - llf) < 3 * default.simulation_error


def test_the_path_runs_from_the_start_to_iterates_around_the_estimate(default):
    path = default.path
    assert list(path.columns) == list(default.params.index)
    assert list(path.index) == list(range(default.iterations + 1))
    assert (path.min() < default.params).all()
    assert (default.params < path.max()).all()


def test_a_seed_fixes_the_result(default):
    same = fit(standard_errors="bhhh")
    other = fit(standard_errors="bhhh", seed=1)
    assert same.path.equals(default.path)
    assert same.params.equals(default.params)
    assert not other.params.equals(default.params)


@pytest.mark.slow
def test_draws_grow_to_meet_a_tolerance_unless_they_are_fixed(default):
    grown = fit(jm.MCEM(tolerance=0.015), standard_errors="hessian")
    assert grown.simulation_draws > default.simulation_draws
    assert_allclose((grown.params - exact.maximize(TABLE)[0]) / grown.bse, 0, atol=0.02)
    with pytest.warns(jm.FitWarning, match="Monte Carlo noise"):
        constant = fit(jm.MCEM(draws=5, tolerance=0.001, max_iterations=1500))
    assert (constant.simulation_draws, constant.iterations, constant.converged) == (5, 1500, False)


def test_a_fit_that_is_cut_short_says_how_far_it_is():
    with pytest.warns(jm.FitWarning, match="did not converge: after 2 iterations.*Hybrid"):
        found = fit(jm.MCEM(iterations=2), start={"x": -0.4})
    assert not found.converged
    assert found.simulation_shift > 1
    assert found.path["x"][0] == pytest.approx(-0.4)
    assert_allclose(found.params, found.path.iloc[-1])
    assert "the Hessian is used" in found.summary()


def test_ctrl_c_keeps_the_work_done(monkeypatch):
    def tick(self, count=1, unit="evaluations"):
        if count > 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "tick", tick)
    with pytest.warns(jm.FitWarning, match="interrupted.*start=fit.params"):
        found = fit(jm.MCEM(iterations=10**6))
    assert not found.converged
    assert 1 < found.iterations == len(found.path) - 1 < 1000
    monkeypatch.undo()
    assert fit(start=found.params, standard_errors="bhhh").converged


def test_a_wild_start_is_survived(default):
    assert_agrees(fit(start={"x": 300, "cov.c.c": 1e4}, standard_errors="hessian"), default)


@pytest.mark.parametrize("kind", ["sandwich", "cluster"])
def test_sampling_weights_of_any_size_give_smls_errors(kind):
    data = exact.read(TABLE.assign(w=TABLE["w"] * 1e4), weight="w", panel="person")
    found, other = (fit(method, data=data, standard_errors=kind) for method in (None, jm.SML()))
    assert_agrees(found, other, errors=0.1)


@pytest.mark.parametrize(
    "options",
    [
        {"draws": 0},
        {"draws": 2.5},
        {"tolerance": 0},
        {"tolerance": "tight"},
        {"max_iterations": -1},
        {"accelerate": "no"},
        {"iterations": 30, "tolerance": 0.1},
        {"iterations": 30, "max_iterations": 40},
    ],
    ids=str,
)
def test_bad_options_are_refused(options):
    with pytest.raises(jm.ModelError, match=next(iter(options))):
        jm.MCEM(**options)


@pytest.mark.parametrize(
    "model",
    [jm.Logit("x"), jm.Probit("x", random=[jm.RandomCoefficients({"x": "negative lognormal"})])],
)
def test_a_model_without_normal_utilities_is_refused(model):
    with pytest.raises(jm.ModelError, match=r"Monte Carlo EM.*SML\(\)"):
        fit(model=model)


@slow
@pytest.mark.as_shipped
@pytest.mark.parametrize(("name", "seed"), [("travelmode", 0), ("mode", 1)])
def test_default_fit_matches_the_reference(name, seed):
    reference = datasets.reference(name)
    found = fit(None, *getattr(datasets, name)(), seed=seed)
    params = pd.Series(reference["params"])
    bse = pd.Series(reference["bse"])
    assert found.converged
    assert "Louis's observed information" in found.summary()
    assert_allclose((found.params[params.index] - params) / bse, 0, atol=0.3)
    assert_allclose(found.bse[bse.index], bse, rtol=0.25)
    assert found.llf == pytest.approx(reference["llf"], abs=0.1)


def binary():
    table = TABLE[TABLE["alt"] != "c"]
    return exact.read(table[table.groupby("id")["y"].transform("any")], alternatives=["a", "b"])


@slow
@pytest.mark.parametrize(
    ("model", "data", "fixed"),
    [
        (
            jm.Probit("x | z", base="c"),
            exact.read(TABLE.assign(x=1e6 * TABLE["x"]), weight="w"),
            {},
        ),
        (exact.MODEL, DATA, {"x": -0.8, "cov.c.c": 1.2}),
        (exact.MODEL, DATA, exact.TRUTH),
        (exact.MODEL, binary(), {}),
        (
            jm.Probit("x | z", random=[jm.RandomEffects()]),
            exact.read(TABLE, panel="person"),
            {"sd.b": 0, "sd.c": 0.4},
        ),
    ],
    ids=["unavailable base", "partly fixed", "fixed", "binary", "fixed sd"],
)
def test_it_agrees_with_sml(model, data, fixed):
    assert_agrees(*(fit(method, model, data, fixed=fixed) for method in (None, jm.SML())))


@slow
def test_the_papers_steps_reach_the_maximum_too(default):
    assert_agrees(fit(jm.MCEM(accelerate=False), standard_errors="hessian"), default)


@slow
@pytest.mark.parametrize(
    ("formula", "data", "words"),
    [
        (
            "x + s | z",
            exact.read(TABLE.assign(s=1.0 * TABLE["y"] * (TABLE["id"] < 30))),
            "separated",
        ),
        ("0 | 1", exact.read(TABLE, available=None), "flat"),
    ],
    ids=["separated", "flat"],
)
def test_what_the_data_do_not_determine_is_named(formula, data, words):
    with pytest.warns(jm.FitWarning, match=words):
        found = fit(model=jm.Probit(formula), data=data)
    assert not found.converged
    assert np.isinf(found.bse).any()


@slow
def test_it_stops_soon_if_the_maximum_is_at_a_singular_covariance():
    with pytest.warns(jm.FitWarning) as caught:
        found = fit(None, *datasets.heating())
    assert any("lies at a singular error covariance" in str(each.message) for each in caught)
    assert not found.converged
    assert found.iterations < 5000


@slow
def test_a_standard_deviation_can_end_at_zero():
    random = [jm.RandomCoefficients({"x": "normal"})]
    model = jm.Probit("x | z", covariance=jm.Independent(), random=random)
    with pytest.warns(jm.FitWarning, match="'sd.x' is estimated at zero"):
        assert_agrees(fit(model=model), fit(jm.SML(), model))


@slow
def test_a_panel_agrees_with_sml_on_yogurt():
    """`test_models_by_methods.py` makes this comparison for the other terms."""
    data = datasets.read_yogurt(alternatives=["yoplait", "dannon", "hiland", "weight"], panel="id")
    term = jm.RandomEffects(shared_sd=True)
    model = jm.Probit("price + feat", covariance=jm.Fixed(np.eye(3)), random=[term])
    assert_agrees(*(fit(method, model, data) for method in (None, jm.SML())))
