import numpy as np
import pytest
from scipy import stats

import jaxmnp as jm
from tests import exact


def test_wald_tests(logit_fit):
    assert logit_fit.wald_test("b:income").pvalue == pytest.approx(logit_fit.pvalues["b:income"])
    names = ["x", "price"]
    gap = logit_fit.params[names] - [-1, -0.1]
    statistic = gap @ np.linalg.solve(logit_fit.cov_params().loc[names, names], gap)
    wanted = pytest.approx((statistic, 2, stats.chi2.sf(statistic, 2), 0))
    assert logit_fit.wald_test({"x": -1, "price": -0.1}) == wanted
    assert logit_fit.wald_test(lambda p: [p["x"] + 1, p["x"] + p["price"] + 1.1]) == wanted
    with pytest.raises(jm.ModelError, match="follow from the others"):
        logit_fit.wald_test(lambda p: [p["x"], 2 * p["x"]])
    with pytest.raises(jm.ModelError, match="Did you mean 'price'"):
        logit_fit.wald_test("prices")


def test_likelihood_ratio_tests(logit_fit, shopping):
    held = {"kind[T.new]": 0, "kind[T.used]": 0}
    small = jm.fit(logit_fit.model, logit_fit.data, fixed=held, progress=False)
    found = jm.lr_test(logit_fit, small)
    assert found.df == 2
    assert found.pvalue == pytest.approx(stats.chi2.sf(2 * (logit_fit.llf - small.llf), 2))
    assert found.statistic == pytest.approx(logit_fit.wald_test(held).statistic, rel=0.02)
    with pytest.raises(jm.ModelError, match="standard error"):
        small.wald_test("kind[T.new]")
    with pytest.raises(jm.ModelError, match="as many parameters"):
        jm.lr_test(small, small)
    with pytest.raises(jm.ModelError, match="same choices"):
        jm.lr_test(small, jm.fit(logit_fit.model, exact.read(shopping), progress=False))
    wrong = jm.fit(logit_fit.model, logit_fit.data, fixed={"x": 1}, progress=False)
    with pytest.warns(jm.FitWarning, match="not nested"):
        jm.lr_test(small, wrong)
