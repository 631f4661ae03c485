"""Numbers after a fit that would mislead are put right, refused or warned of."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import jaxmnp as jm
from jaxmnp.models.specification import Specification
from jaxmnp.postestimation import money
from tests import exact
from tests.postestimation.fits import altered


def test_weights_of_mean_one_are_other_data(logit_fit, shopping):
    full = shopping.assign(open=True, w=0.5 + shopping["id"] % 2)
    plain = altered(logit_fit, data=exact.read(full))
    weighted = altered(logit_fit, data=exact.read(full, weight="w"))
    assert plain.llnull == pytest.approx(weighted.llnull)
    with pytest.raises(jm.ModelError, match="same choices and weights"):
        jm.lr_test(plain, weighted)


def test_a_cost_whose_reciprocal_has_no_mean(logit_fit, monkeypatch):
    levels = (np.arange(2**15) + 0.5) / 2**15

    def check(sizes):
        monkeypatch.setattr(money, "coefficient_draws", lambda fit: lambda row: -sizes[None])
        money.check_money(logit_fit._fitted, np.ones((1, 1)), "price")

    with pytest.warns(jm.FitWarning, match="may be infinite"):
        check(stats.gamma(1).ppf(levels))
    check(stats.lognorm(1.5).ppf(levels))


def test_a_ratio_that_leaves_out_an_interaction(logit_fit):
    def with_term(term):
        specification = logit_fit._fitted.specification
        names = (*specification.coefficients[:-1], term)
        return altered(logit_fit, specification=replace(specification, coefficients=names))

    with pytest.warns(jm.FitWarning, match="also enters 'price:income'"):
        with_term("price:income").willingness_to_pay("x", cost="price")
    with_term("list price").willingness_to_pay("x", cost="price")


def test_a_root_of_what_does_not_move_has_no_slope(shopping):
    data = exact.read(shopping)
    encoding = Specification.learn(jm.Logit("sqrt(price * (x > 0))"), data)[1]
    tangent = encoding.slopes(data, "price", True)
    np.testing.assert_allclose(tangent.generic, encoding.encode(data).generic / 2)
