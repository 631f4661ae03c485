"""A `Result` wraps a frozen `FittedModel`."""

import copy
import dataclasses
import pickle

import numpy as np
import pytest

import jaxmnp as jm
from jaxmnp.postestimation import money
from tests.postestimation.fits import altered


def test_assigning_to_a_result_replaces_its_fitted_model(logit_fit):
    result = copy.copy(logit_fit)
    result.llf -= 1
    result.converged = False
    result.warnings += ("Look again.",)
    assert result.aic == pytest.approx(logit_fit.aic + 2)
    assert "Look again." in result.summary()
    assert "NOT converged" in repr(result)
    assert logit_fit.converged
    assert "Look again." not in logit_fit.warnings
    with pytest.raises(dataclasses.FrozenInstanceError):
        result._fitted.llf = 0


def test_a_result_can_be_pickled(logit_fit):
    assert pickle.loads(pickle.dumps(logit_fit)).summary() == logit_fit.summary()


def test_a_warning_points_at_the_callers_line(logit_fit):
    vague = altered(logit_fit, covariance=1e4 * logit_fit.cov_params().to_numpy())
    with pytest.warns(jm.FitWarning, match="standard errors of zero") as caught:
        vague.willingness_to_pay("x", cost="price")
    assert [warning.filename for warning in caught] == [__file__]


def test_a_random_cost_times_a_continuous_variable(logit_fit, monkeypatch):
    """Every case has its own slope: a lognormal times its income, plus a fixed part."""
    lognormal = -np.exp(np.linspace(-1, 1, 2**15))
    draws = np.array([lognormal, np.ones_like(lognormal)])
    monkeypatch.setattr(money, "coefficient_draws", lambda fit: lambda row: draws)
    income = np.linspace(1, 2, 50_000)

    def check(fixed_part, median=False):
        slopes = np.column_stack([income, np.full_like(income, fixed_part)])
        money.check_money(logit_fit._fitted, slopes, "price", median)

    check(0.2)
    check(0.5, median=True)
    with pytest.raises(jm.ModelError, match="reaches zero"):
        check(0.5)
    with pytest.raises(jm.ModelError, match="for some of the cases"):
        check(1.5, median=True)
    with pytest.warns(jm.FitWarning, match="may be infinite"):
        check(np.exp(-1) - 1e-7)
