import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmnp as jm
from tests import datasets, exact, quadrature

slow = pytest.mark.slow
RANDOM = [jm.RandomCoefficients({"x": "normal"})]
PROBIT = jm.Probit("x | z", covariance=jm.Independent(), random=RANDOM)
LOGIT = jm.Logit("x | z", random=RANDOM)
TRUTH = pd.Series(quadrature.COEFFICIENTS | {"sd.x": 0.8})


def fit(model, data, method=None, **options):
    return jm.fit(model, data, method or jm.MACML(), progress=False, **options)


def panel(model, cases=600, seed=0):
    data = exact.read(quadrature.panel_frame(cases), panel="person")
    return jm.simulate(model, data, TRUTH, seed=seed)


@pytest.fixture(scope="module")
def panel_fit():
    return fit(PROBIT, panel(PROBIT))


def test_three_alternatives_give_the_exact_fit_with_godambes_errors():
    table = exact.frame()
    params, llf, scores, inverse = exact.maximize(table)
    result = fit(exact.MODEL, exact.read(table))
    assert result.converged
    assert not result.composite
    assert result.llf == pytest.approx(llf, abs=1e-3)
    assert result.clic == result.aic
    assert result.approximation_error == result.simulation_error == 0
    assert_allclose((result.params - params) / result.bse, 0, atol=0.02)
    assert_allclose(result.bse, np.sqrt(np.diag(inverse @ scores.T @ scores @ inverse)), rtol=0.01)
    assert "Godambe" in result.summary()


def exact_composite(table, kernel):
    """Each pair's probability by quadrature, with weights 1 / (T - 1)."""
    shifts, weights = quadrature.normal_term(0.8 * quadrature.column(table, "x")[:, :, None])
    each, person = quadrature.conditional(table, shifts, kernel), table["person"].to_numpy()[::3]
    total = 0.0
    for rows in (each[person == one] for one in np.unique(person)):
        products = [a * b for a, b in itertools.combinations(rows, 2)] or rows
        total += np.log(products @ weights).sum() / max(len(rows) - 1, 1)
    return total


@pytest.mark.filterwarnings("ignore::jaxmnp.FitWarning")
@pytest.mark.parametrize(
    ("model", "approximation", "kernel", "error"),
    [
        (PROBIT, None, quadrature.INDEPENDENT, 0.2),
        pytest.param(PROBIT, jm.SolowJoe(), quadrature.INDEPENDENT, 3, marks=slow),
        pytest.param(LOGIT, None, None, 1, marks=slow),
        pytest.param(LOGIT, jm.SolowJoe(), None, 3, marks=slow),
    ],
)
def test_the_composite_likelihood_and_its_measured_error(model, approximation, kernel, error):
    data = panel(model)
    table = quadrature.panel_frame(600).assign(y=np.eye(3, dtype=bool)[data.chosen].ravel())
    result = fit(model, data, jm.MACML(approximation, max_iterations=0), start=TRUTH)
    wanted = exact_composite(table, kernel)
    assert result.llf == pytest.approx(wanted, abs=error)
    assert result.llf - result.approximation_error == pytest.approx(wanted, abs=0.1)


def test_a_composite_likelihood_is_labelled_as_one(panel_fit):
    assert panel_fit.converged
    assert panel_fit.composite
    assert (np.abs(panel_fit.params - TRUTH) < 3 * panel_fit.bse).all()
    assert np.isnan([panel_fit.aic, panel_fit.bic]).all()
    assert 4 < (panel_fit.clic + 2 * panel_fit.llf) / 2 < 10
    summary = panel_fit.summary()
    assert all(words in summary for words in ("Composite log-likelihood", "CLIC", "against GHK"))
    assert "AIC" not in summary


@slow
def test_it_starts_sml(panel_fit):
    finished = jm.fit(PROBIT, panel(PROBIT), start=panel_fit, progress=False)
    assert_allclose((finished.params - panel_fit.params) / finished.bse, 0, atol=1)


@pytest.mark.parametrize(
    ("model", "method", "options", "words"),
    [
        (jm.Logit("x", random=[jm.RandomCoefficients({"x": "lognormal"})]), jm.MACML(), {}, "SML"),
        (exact.MODEL, jm.MACML(pairs="all"), {}, "pairs= is for a panel"),
        (PROBIT, jm.MACML(), {"standard_errors": "hessian"}, "wrong for a composite"),
    ],
)
def test_what_it_cannot_do_is_refused(model, method, options, words):
    with pytest.raises(jm.ModelError, match=words):
        fit(model, panel(PROBIT), method, **options)


def test_approximations_are_not_taken_for_simulators():
    with pytest.raises(jm.ModelError, match=r"Use MACML\(SolowJoe\(\)\)"):
        jm.SML(jm.SolowJoe())
    with pytest.raises(jm.ModelError, match="approximation must be"):
        jm.MACML(jm.GHK())
    with pytest.raises(jm.ModelError, match="pairs with MACML"):
        jm.likelihood(PROBIT, panel(PROBIT), jm.SolowJoe())


def telephone():
    random = [jm.ErrorComponents({"measured": [1, 2], "flat": [3, 4]})]
    return jm.Logit("log(cost)", base=5, random=random), datasets.telephone()


@pytest.mark.parametrize(
    ("name", "make", "errors"),
    [
        ("swissmetro", datasets.swissmetro, 0.02),
        pytest.param("travelmode", datasets.travelmode, 0.05, marks=slow),
        pytest.param("telephone_two_factors", telephone, 0.5, marks=slow),
    ],
)
@pytest.mark.filterwarnings("ignore:The approximation's error")
@pytest.mark.optimized
def test_references(name, make, errors):
    reference, result = datasets.reference(name), fit(*make())
    params = pd.Series(reference["params"])
    scale = pd.Series(reference.get("bse", result.bse))
    assert result.converged
    assert_allclose(((result.params - params) / scale)[params.index], 0, atol=errors)
    assert result.llf - result.approximation_error == pytest.approx(reference["llf"], abs=0.15)


@slow
@pytest.mark.filterwarnings("ignore:The error covariance is singular")
@pytest.mark.optimized
def test_on_detergent_it_reports_how_far_off_it_is():
    reference = datasets.reference("detergent")
    with pytest.warns(jm.FitWarning, match="approximation's error is not negligible"):
        result = fit(*datasets.detergent())
    distance = (
        (result.params - pd.Series(reference["params"])) / pd.Series(reference["bse"])
    ).abs()
    assert distance.max() < 0.5
    assert result.approximation_error == pytest.approx(result.llf - reference["llf"], abs=0.5)


@slow
@pytest.mark.optimized
def test_a_poor_approximation_says_so():
    with pytest.warns(jm.FitWarning, match="approximation's error is not negligible"):
        result = fit(*datasets.detergent(), jm.MACML(jm.SolowJoe(ordering="given")))
    assert result.simulation_error > abs(result.approximation_error) > 2


@slow
@pytest.mark.parametrize(("model", "pairs"), [(PROBIT, None), (PROBIT, "adjacent"), (LOGIT, None)])
@pytest.mark.optimized
def test_intervals_cover(model, pairs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.FitWarning)
        fits = [fit(model, panel(model, 1000, seed), jm.MACML(pairs=pairs)) for seed in range(60)]
    z = np.array([(result.params - TRUTH) / result.bse for result in fits])
    assert np.abs(z.mean(axis=0)).max() < 0.5
    assert 0.92 < (np.abs(z) < 1.96).mean() < 0.98
