import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmnp as jm
from tests import exact


def test_derived_statistics(trio_fit):
    fit = trio_fit
    assert (fit.nobs, fit.df_model) == (400, 7)
    assert fit.aic == pytest.approx(14 - 2 * fit.llf)
    assert fit.bic == pytest.approx(7 * np.log(400) - 2 * fit.llf)
    closed = (~exact.frame()["open"]).sum()
    assert fit.llnull == pytest.approx(-closed * np.log(2) - (400 - closed) * np.log(3))
    assert_allclose(fit.pvalues, stats.chi2.sf((fit.params / fit.bse) ** 2, 1))
    assert_allclose(fit.conf_int(0.1).T, stats.norm.interval(0.9, fit.params, fit.bse))
    b, c = fit.params[["cov.b.c", "cov.c.c"]]
    assert fit.error_covariance.to_dict() == {"b": {"b": 1, "c": b}, "c": {"b": b, "c": c}}
    assert fit.error_correlation.loc["b", "c"] == pytest.approx(b / np.sqrt(c))


def test_changing_what_a_result_returns_does_not_change_it(trio_fit):
    params, before = trio_fit.params, trio_fit.params["x"]
    params["x"] = 99
    assert trio_fit.params["x"] == before


def test_predictions_match_the_exact_probabilities(trio_fit):
    table = exact.frame()
    found = trio_fit.predict()
    assert list(found.columns) == ["a", "b", "c"]
    assert_allclose(found, exact.probabilities(table, trio_fit.params), atol=3e-4)
    assert_allclose(found.sum(axis=1), 1)
    assert ((found == 0).to_numpy().ravel() == ~table["open"]).all()


def test_a_prediction_does_not_depend_on_the_other_cases(trio_fit):
    table = exact.frame().query("id in [7, 3, 250]").iloc[::-1]
    found = trio_fit.predict(exact.read(table, choice=None, alternatives=["c", "a", "b"]))
    assert list(found.index) == [250, 7, 3]
    assert_allclose(found, trio_fit.predict().loc[found.index], atol=1e-9)


def test_predictions_with_smaller_choice_sets(trio_fit):
    table = exact.frame(2).assign(open=[True, True, False, False, True, False])
    found = trio_fit.predict(exact.read(table, choice=None))
    assert_allclose(
        found, [exact.probabilities(table[:3], trio_fit.params)[0], [0, 1, 0]], atol=1e-12
    )


def test_bad_arguments(trio_fit):
    with pytest.raises(jm.DataError, match="read_long"):
        trio_fit.predict(exact.frame())
    with pytest.raises(jm.ModelError, match="alpha"):
        trio_fit.conf_int(95)
