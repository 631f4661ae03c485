"""Recovery, coverage and the honesty of the simulation error."""

import numpy as np
import pandas as pd
import pytest

import jaxmnp as jm
from tests import exact

pytestmark = pytest.mark.as_shipped


def many_alternatives(count, cases):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"id": np.arange(cases).repeat(count), "alt": np.tile(np.arange(count), cases)}
    )
    frame["x"], frame["v"] = rng.normal(size=(2, len(frame)))
    return jm.read_long(frame, case="id", alternative="alt")


@pytest.mark.slow
def test_fifty_alternatives():
    model, truth = jm.Probit("x + v | 0", covariance=jm.Independent()), {"x": -0.8, "v": 0.4}
    fit = jm.fit(model, jm.simulate(model, many_alternatives(50, 100), truth), progress=False)
    assert fit.converged
    assert fit.simulation_error < 0.03
    assert ((fit.params - pd.Series(truth)).abs() < 3 * fit.bse).all()


@pytest.mark.slow
@pytest.mark.parametrize(("covariance", "count"), [(jm.Full(), 6), (jm.Diagonal(), 12)], ids=repr)
def test_covariances_are_recovered(covariance, count):
    model = jm.Probit("x + v | 0", covariance=covariance)
    matrix = 0.4 + np.diag(np.linspace(0.6, 1.5, count - 1))
    truth = {f"cov.{i + 1}.{j + 1}": value for (i, j), value in np.ndenumerate(matrix)}
    truth |= {"x": -0.8, "v": 0.4}
    fit = jm.fit(model, jm.simulate(model, many_alternatives(count, 5000), truth), progress=False)
    assert fit.converged
    assert ((fit.params - pd.Series(truth)[fit.params.index]).abs() < 3.5 * fit.bse).all()


@pytest.mark.slow
def test_intervals_cover_the_truth():
    data, covered = exact.read(exact.frame(1000)), []
    for seed in range(200):
        sample = jm.simulate(exact.MODEL, data, exact.TRUTH, seed=seed)
        interval = jm.fit(exact.MODEL, sample, progress=False).conf_int()
        covered.append((interval[0] < exact.TRUTH) & (interval[1] > exact.TRUTH))
    assert np.mean(covered) == pytest.approx(0.95, abs=0.02)
    assert np.mean(covered, axis=0).min() > 0.9


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The simulation error is not negligible")
@pytest.mark.parametrize("simulator", [jm.GHK(), jm.GHK(draws=16, points="random")], ids=repr)
def test_the_simulation_error_is_the_size_of_the_actual_one(simulator):
    table = exact.frame()
    data, method = exact.read(table), jm.SML(simulator)
    fits = [jm.fit(exact.MODEL, data, method, seed=seed, progress=False) for seed in range(60)]
    actual = np.array([fit.llf for fit in fits]) - exact.maximize(table)[1]
    stated = np.array([fit.simulation_error for fit in fits])
    assert np.linalg.norm(actual) == pytest.approx(np.linalg.norm(stated), rel=0.35)
