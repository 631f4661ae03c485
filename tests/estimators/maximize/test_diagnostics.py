"""Fits that go wrong say so, in words."""

import numpy as np
import pytest

import jaxmnp as jm
from tests import datasets, exact


def troubled(match, model, data, method=None, **options):
    with pytest.warns(jm.FitWarning) as caught:
        fit = jm.fit(model, data, method, progress=False, **options)
    assert [str(warning.message) for warning in caught] == list(fit.warnings)
    assert any(match in warning for warning in fit.warnings)
    assert match in " ".join(fit.summary().split())
    assert np.isfinite([fit.llf, fit.simulation_error, *fit.params]).all()
    assert not fit.bse.isna().any()
    assert "nan" not in fit.summary().split()
    return fit


def test_too_few_iterations():
    data = exact.read(exact.frame())
    fit = troubled("did not converge", exact.MODEL, data, jm.SML(max_iterations=1), start={"x": 1})
    assert not fit.converged
    assert "max_iterations" in fit.warnings[0]


def test_complete_separation():
    table = exact.frame()
    fit = troubled(
        "separated", exact.MODEL, exact.read(table.assign(x=table["y"] + table["x"] / 99))
    )
    assert not fit.converged
    assert fit.bse["x"] == np.inf


def test_quasi_separation_names_only_its_cause():
    table = exact.frame()
    table["z"] = ((table["alt"] == "a") & table["y"]).groupby(table["id"]).transform("max") & (
        table["id"] < 12
    )
    fit = troubled("separated: 'b:z', 'c:z' can", exact.MODEL, exact.read(table))
    assert not fit.converged
    assert list(fit.bse.index[np.isinf(fit.bse)]) == ["b:z", "c:z"]
    assert len(fit.warnings) == 1


def test_constants_alone_cannot_identify_a_covariance():
    fit = troubled("flat", jm.Probit("1"), exact.read(exact.frame()))
    assert not fit.converged
    assert fit.bse["cov.c.c"] == np.inf


def test_alternatives_never_offered_together_have_no_covariance():
    table = exact.frame(seed=3)
    chose = table["alt"].where(table["y"]).groupby(table["id"]).transform("first")
    rival = chose.where(chose != "a", np.where(table["id"] % 2, "b", "c"))
    table["open"] = (table["alt"] == "a") | (table["alt"] == rival)
    fit = troubled("flat along 'cov.b.c':", exact.MODEL, exact.read(table))
    assert not fit.converged
    assert np.isfinite(fit.bse.drop("cov.b.c")).all()


def test_a_variance_at_zero_leaves_the_other_errors_usable():
    truth = exact.TRUTH.copy()
    truth["cov.b.c"] = -0.6
    table = exact.frame(truth=truth)
    fit = troubled(
        "estimated at zero", jm.Probit("x | z", covariance=jm.Diagonal()), exact.read(table)
    )
    free = truth.drop("cov.b.c")
    _, llf, _, inverse = exact.maximize(
        table, expand=lambda p: np.insert(p, 5, 0), start=fit.params[free.index]
    )
    assert fit.converged
    assert fit.llf == pytest.approx(llf, abs=0.01)
    np.testing.assert_allclose(fit.bse[free.index], np.sqrt(np.diag(inverse)), rtol=0.02)


def test_too_few_draws():
    method = jm.SML(jm.GHK(draws=1, points="random", ordering=False, tilting=False))
    fit = troubled(
        "simulation error is not negligible", exact.MODEL, exact.read(exact.frame()), method
    )
    assert fit.simulation_error > 0.2


@pytest.mark.slow
@pytest.mark.optimized
def test_heating_ends_at_a_singular_covariance():
    model, data = datasets.heating()
    fit = troubled("singular", model, data)
    simpler = jm.fit(jm.Probit(model.formula, covariance=jm.Independent()), data, progress=False)
    assert fit.llf > simpler.llf + 5
    assert np.linalg.eigvalsh(fit.error_correlation)[0] < 0.01
    assert simpler.converged


def test_too_few_clusters():
    table = exact.frame()
    troubled(
        "only 4 clusters", exact.MODEL, exact.read(table.assign(g=table["id"] % 4)), cluster="g"
    )


def test_a_held_variance_with_a_correlation_of_one():
    truth = exact.TRUTH.copy()
    truth[["cov.b.c", "cov.c.c"]] = 1, 1.0001
    data = exact.read(exact.frame(truth=truth))
    fit = troubled("singular", exact.MODEL, data, fixed={"cov.c.c": 0.5})
    assert fit.error_correlation.loc["b", "c"] > 0.999
