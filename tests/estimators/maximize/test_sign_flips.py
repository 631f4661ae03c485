"""A factor model's likelihood has a local maximum for each pattern of its loadings' signs."""

import re

import numpy as np
import pandas as pd
import pytest

import jaxmnp as jm
from jaxmnp.estimators.problem import prepare

pytestmark = pytest.mark.optimized

MODEL = jm.Logit("x | 0", random=[jm.Factors(1)])


def simulated(cases, loadings, model=MODEL):
    count = len(loadings) + 1
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(cases, count))).add_prefix("x")
    data = jm.read_wide(frame, alternatives=range(count), varying={"x": "x{}"})
    truth = {"x": -1.5}
    for (j, m), value in np.ndenumerate(np.reshape(loadings, (count - 1, -1))):
        truth |= {f"loading.{m + 1}.{j + 1}": value} if m <= j else {}
    return jm.simulate(model, data, truth), pd.Series(truth)


LOADINGS = np.array([2, -2, 1.5, -1.5, 2.5, -2, 2, -2.5, 1.5])


@pytest.mark.parametrize("wrong", [[], ["loading.1.3", "loading.1.6"]])
def test_the_highest_peak_is_found(wrong):
    data, truth = simulated(3000, LOADINGS)
    start = truth.mask(truth.index.isin(wrong), -truth) if wrong else None
    fit = jm.fit(MODEL, data, start=start, progress=False)
    assert fit.converged
    assert ((fit.params - truth).abs() < 3.5 * fit.bse).all()


def test_a_fixed_loading_stays_and_sets_the_side_of_the_others():
    data, truth = simulated(3000, LOADINGS)
    fit = jm.fit(MODEL, data, fixed={"loading.1.2": 2}, progress=False)
    assert fit.params["loading.1.2"] == 2
    assert np.corrcoef(fit.params[1:], truth[1:])[0, 1] < -0.98


def test_the_start_spans_the_true_factors():
    model = jm.Logit("x | 0", random=[jm.Factors(2)])
    loadings = np.tril(np.random.default_rng(1).normal(0, 1.3, (15, 2)))
    problem = prepare(model, simulated(20_000, loadings, model)[0])
    start = np.zeros((2, 15))
    start[np.tri(15, 2, dtype=bool).T] = problem.start[1:]
    spans = [np.pad(x, ((1, 0), (0, 0))) for x in (loadings, start.T)]
    true, found = (np.linalg.qr(x - x.mean(axis=0))[0] for x in spans)
    assert np.linalg.svd(true.T @ found)[1].min() > 0.75


@pytest.mark.slow
def test_a_sign_that_the_data_leave_open_is_reported():
    data, _ = simulated(700, np.random.default_rng(2).normal(0, 1.5, 29))
    with pytest.warns(jm.FitWarning, match="do not settle the sign"):
        fit = jm.fit(MODEL, data, progress=False)
    named = next(j for j in re.findall(r"'(\d+)'", fit.warnings[0]) if j != "0")
    name, shares = f"loading.1.{named}", fit.predict().mean().to_numpy()
    mirror = 2 * shares[1:] @ fit.params[1:] - fit.params[name]
    precision = np.linalg.inv(fit.cov_params())[int(named), int(named)]
    assert abs(mirror - fit.params[name]) * precision**0.5 > 3.5
    loglik = jm.likelihood(MODEL, data)
    assert loglik(loglik.unconstrain(dict(fit.params) | {name: mirror})) > fit.llf - 4
