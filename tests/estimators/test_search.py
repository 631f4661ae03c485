"""The coordinates that a climb takes, and its doubts about the boundary."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmnp.estimators.boundary import MANY_DRAWS, Guard
from jaxmnp.estimators.chart import Chart
from jaxmnp.estimators.objective import Objective
from jaxmnp.estimators.optimum import Optimum
from jaxmnp.estimators.problem import prepare
from tests import exact


@pytest.fixture
def objective(x64, trio_fit):
    problem = prepare(exact.MODEL, trio_fit.data, start=trio_fit.params)
    return Objective.build(problem, None, "hessian", lambda: None).redrawn(
        128, np.random.default_rng(0)
    )


def singular(objective):
    return np.append(objective.problem.start[:-1], 0.02)


def test_a_chart_is_linear_in_the_parameters_and_has_their_slope(objective):
    origin = objective.problem.start
    chart, step = Chart.at(objective, origin), np.linspace(-0.1, 0.1, len(origin))
    params, jacobian = objective.report(origin)
    assert_allclose(objective.report(chart.theta(origin + step))[0], params + jacobian @ step)

    def at(point):
        return chart.seen(objective.evaluate(chart.theta(point)), point)

    slopes = [
        (at(origin + step + h).value - at(origin + step - h).value) / 2e-5
        for h in 1e-5 * np.eye(len(origin))
    ]
    assert_allclose(at(origin + step).gradient, slopes, rtol=1e-4, atol=1e-4)


def test_a_chart_ends_at_a_singular_covariance(objective):
    origin = objective.problem.start
    assert Chart.at(objective, singular(objective)) is None
    assert Chart.at(objective, origin).theta(np.append(origin[:-1], 0)) is None


def test_the_boundary_is_believed_only_on_many_draws(objective):
    start, end = objective.problem.start, singular(objective)
    draws, theta = Guard(automatic=True).retreat(objective, 128, start, end)
    assert draws == MANY_DRAWS
    assert not objective.problem.space.near_boundary(theta)
    assert Guard(automatic=True).retreat(objective, 128, start, start) is None
    assert Guard(automatic=True).retreat(objective, MANY_DRAWS, start, end) is None
    assert Guard(automatic=False).retreat(objective, 128, start, end) is None


@pytest.mark.parametrize(("displaced", "overruled"), [(0, True), (30, False)])
def test_a_higher_optimum_inside_overrules_the_boundary(objective, displaced, overruled):
    def confirmed(theta):
        rng = np.random.default_rng(1)
        fine = [objective.redrawn(2 * MANY_DRAWS, rng) for _ in range(2)]
        return Optimum.at(objective, theta, MANY_DRAWS, rng), fine

    start, guard = objective.problem.start.copy(), Guard(automatic=True)
    start[0] += displaced
    inside = confirmed(start)
    assert guard.overrule(*inside) is None
    # The first climb that leaves it for the boundary is repeated from there, on more draws.
    draws, theta = guard.retreat(objective, MANY_DRAWS, start, singular(objective))
    assert draws > MANY_DRAWS
    assert theta is start
    verdict = guard.overrule(*confirmed(singular(objective)))
    assert (verdict is not None and verdict[0] is inside[0]) == overruled
