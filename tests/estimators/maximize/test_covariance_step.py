import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmnp as jm
from jaxmnp.estimators.maximize import covariance_step, tolerances
from jaxmnp.estimators.maximize.linearization import Linearizer
from jaxmnp.estimators.problem import prepare
from tests import exact

DATA = exact.read(exact.frame())


def reached(covariance_theta, covariance_change):
    """The last two elements of θ are the second row of Σ's Cholesky factor."""
    problem = prepare(exact.MODEL, DATA)
    linearize = Linearizer(problem)
    theta = np.append(problem.start[:5], covariance_theta)
    step = np.append(np.full(5, 0.1), covariance_change)
    end = covariance_step.destination(problem.parameterization, linearize(theta), theta, step)
    return theta + step, end, linearize(end).params[5:]


def test_a_bent_step_makes_the_first_order_change_in_the_covariance(x64):
    plain, end, entries = reached([0.5, 1.0], [0.3, -0.1])
    assert_array_equal(end[:5], plain[:5])
    assert_allclose(entries, [0.8, 0.5**2 + 1 + 2 * (0.5 * 0.3 - 0.1)], atol=2e-4)


@pytest.mark.parametrize(
    ("start", "change"),
    [
        ([0.5, 1.0], [0.95, 0]),
        ([0.5, 1.0], [1.5, 0]),
        ([0.5, -1.0], [0.3, 0]),
        ([0.5, 0.05], [0, 0.1]),
    ],
)
def test_near_a_singular_matrix_or_with_a_negative_pivot_the_step_stays_plain(x64, start, change):
    plain, end, _ = reached(start, change)
    assert_array_equal(end, plain)


@pytest.mark.slow
@pytest.mark.parametrize("least_cases", [400, 401])
def test_a_search_reaches_the_exact_maximum_with_or_without_bent_steps(least_cases, monkeypatch):
    calls = []
    original = covariance_step.destination
    monkeypatch.setattr(covariance_step, "destination", lambda *x: calls.append(1) or original(*x))
    monkeypatch.setattr(tolerances, "SUBSAMPLE", least_cases)
    fit = jm.fit(exact.MODEL, DATA, progress=False)
    assert bool(calls) == (least_cases == 400)
    assert_allclose((fit.params - exact.maximize(exact.frame())[0]) / fit.bse, 0, atol=0.05)
