"""Which fits take their draws in float32, and what that does to their results."""

import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmnp as jm
from jaxmnp.cli import main
from jaxmnp.engine import mixed_precision
from jaxmnp.estimators.maximize import hessian
from jaxmnp.estimators.maximize import objective as objectives
from jaxmnp.estimators.maximize.objective import Objective
from jaxmnp.estimators.problem import prepare
from jaxmnp.numerics import devices
from tests import exact, nonlinear, quadrature

slow = pytest.mark.slow

TABLE = exact.frame().assign(t=lambda table: np.exp(table["x"]))
DATA = exact.read(TABLE)
ON_X = [jm.RandomCoefficients({"x": "normal"})]
MIXED = jm.Logit("x | z", random=ON_X)
CORRELATED = jm.Logit(
    "x | z", random=[jm.RandomCoefficients({"x": "normal", "b:z": "normal"}, correlated=True)]
)
MIXED_PRECISION = "in float64, with draws in float32"


@pytest.fixture
def any_size(monkeypatch):
    monkeypatch.setattr(objectives, "_SMALL_FOR_FLOAT32", 0)


def draw_precision(model, data=DATA, simulator=None, brief=False):
    with devices.computing():
        problem = replace(prepare(model, data), float32_draws=True)
        return Objective.build(problem, simulator, "hessian", print, brief=brief).draw_precision


def fit(model=exact.MODEL, data=DATA, method=None, **options):
    return jm.fit(model, data, method, progress=False, **options)


def computed_in(summary):
    return " ".join(summary.partition("CPU, ")[2].splitlines()[0].split())


@pytest.mark.parametrize(
    ("model", "contrasts"),
    [
        (exact.MODEL, objectives._SMALL_FOR_GHK),
        (MIXED, objectives._SMALL_FOR_FLOAT32),
        (CORRELATED, objectives._SMALL),
    ],
    ids=["probit", "mixed logit", "correlated"],
)
def test_float32_begins_at_a_sample_size(model, contrasts):
    table = exact.frame(contrasts // 2)
    assert draw_precision(model, exact.read(table)) == "float32"
    assert draw_precision(model, exact.read(table[3:])) == "float64"
    assert draw_precision(model, exact.read(table), brief=True) == "float64"


def test_named_draws_count_as_more_data():
    assert draw_precision(exact.MODEL, simulator=jm.GHK(draws=128)) == "float64"
    assert draw_precision(exact.MODEL, simulator=jm.GHK(draws=256)) == "float32"


@pytest.mark.usefixtures("any_size")
@pytest.mark.parametrize(("share", "wanted"), [(0.99, "float32"), (1.01, "float64")])
def test_an_outlier_in_a_random_coefficients_variable_keeps_float64(share, wanted):
    # Within a case x ranges over 2, so its typical size is 1.
    x = np.random.default_rng(0).permuted(np.tile([-1.0, 0, 1], (400, 1)), axis=1)
    chosen = quadrature.column(TABLE, "y")
    x[5] = np.where(chosen[5], 0, share * mixed_precision.LARGEST_OUTLIER)
    data = exact.read(TABLE.assign(x=x.ravel(), open=True))
    assert draw_precision(MIXED, data) == wanted
    # A fixed coefficient's variable is multiplied in float64.
    other = jm.Logit("x | z", random=[jm.RandomCoefficients({"b:z": "normal"})])
    assert draw_precision(other, data) == "float32"


@pytest.mark.usefixtures("any_size")
@pytest.mark.parametrize(
    ("unit", "wanted"), [(5e-9, "float64"), (2e-8, "float32"), (5e7, "float32"), (2e8, "float64")]
)
def test_a_variable_in_extreme_units_keeps_float64(unit, wanted):
    assert draw_precision(MIXED, exact.read(TABLE.assign(x=TABLE["x"] * unit))) == wanted


@pytest.mark.usefixtures("any_size")
@pytest.mark.parametrize(
    "options",
    [
        {"classes": jm.LatentClasses(2)},
        {"scale": jm.Scale("z")},
        {"scale": jm.Scale(random=True)},
        {"wtp": "t"},
        {"utility": nonlinear.UTILITY},
        {"nests": jm.Nests({"n": ["b", "c"]})},
    ],
    ids=lambda options: next(iter(options)),
)
def test_a_nonlinear_option_keeps_float64(options):
    formula = "x" if "utility" in options else "x + t"
    assert draw_precision(jm.Logit(formula, random=ON_X)) == "float32"
    assert draw_precision(jm.Logit(formula, random=ON_X, **options)) == "float64"


@pytest.mark.usefixtures("any_size")
def test_a_likelihood_with_kinks_or_without_draws_keeps_float64():
    assert draw_precision(exact.MODEL) == "float32"
    assert draw_precision(exact.MODEL, simulator=jm.MaxUtility()) == "float64"
    assert draw_precision(exact.MODEL, simulator=jm.SolowJoe()) == "float64"
    assert draw_precision(jm.Logit("x | z")) == "float64"


@slow
@pytest.mark.usefixtures("any_size")
def test_only_the_default_rounds_the_draws_and_the_summary_says_so(tmp_path, monkeypatch):
    # The Hessians then differ by rounding alone, and not by the step of their differences.
    monkeypatch.setattr(hessian, "SHORT_STEP", hessian._SHORT_STEP_IN_FLOAT32)
    rounded, unrounded = fit(), fit(precision="float64")
    assert computed_in(rounded.summary()) == MIXED_PRECISION
    rounded.save(tmp_path / "fit")
    assert computed_in(jm.load(tmp_path / "fit").summary()) == MIXED_PRECISION
    assert computed_in(unrounded.summary()) == "in float64"
    assert not rounded.params.equals(unrounded.params)

    estimate, llf, _, inverse = exact.maximize(TABLE)
    assert_allclose((rounded.params - estimate) / rounded.bse, 0, atol=0.02)
    assert rounded.llf == pytest.approx(llf, abs=0.02)
    assert_allclose(rounded.bse, np.sqrt(np.diag(inverse)), rtol=0.01)
    assert_allclose((rounded.params - unrounded.params) / rounded.bse, 0, atol=1e-3)
    assert_allclose(rounded.bse, unrounded.bse, rtol=2e-3)


@slow
@pytest.mark.usefixtures("any_size")
@pytest.mark.parametrize("unit", [2e-8, 1, 5e7])
def test_rounding_moves_a_panel_fit_far_less_than_simulation_does(unit):
    table = quadrature.panel_frame(600)
    truth = quadrature.COEFFICIENTS | {"x": -0.8 / unit, "sd.x": 1 / unit}
    data = exact.read(table.assign(x=table["x"] * unit), panel="person")
    data = jm.simulate(MIXED, data, truth)
    rounded, unrounded = fit(MIXED, data), fit(MIXED, data, precision="float64")
    assert computed_in(rounded.summary()) == MIXED_PRECISION
    assert rounded.converged
    assert_allclose((rounded.params - unrounded.params) / rounded.bse, 0, atol=1e-3)
    assert_allclose(rounded.bse, unrounded.bse, rtol=2e-3)
    assert rounded.llf == pytest.approx(unrounded.llf, abs=unrounded.simulation_error / 10)


@slow
@pytest.mark.usefixtures("any_size")
@pytest.mark.parametrize("precision", [None, "float64", "float32"])
def test_the_command_line_takes_precision_as_the_library_does(precision, tmp_path, capsys):
    TABLE.to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "model.toml").write_text(
        "[data]\nfile = 'data.csv'\ncase = 'id'\nalternative = 'alt'\nchoice = 'y'\n"
        "available = 'open'\n[model]\nformula = 'x | z'\n[fit]\nprogress = false\n"
        + ("" if precision is None else f"precision = {json.dumps(precision)}\n")
    )
    assert main(["fit", str(tmp_path / "model.toml")]) == 0
    wanted = MIXED_PRECISION if precision is None else f"in {precision}"
    assert computed_in(capsys.readouterr().out) == wanted
