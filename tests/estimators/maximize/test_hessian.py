"""Standard errors against closed forms at any size, and the stated error of simulated ones."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jaxmnp as jm
from jaxmnp.estimators.maximize import hessian, objective, tolerances
from jaxmnp.estimators.problem import prepare
from jaxmnp.models.kernel import ClosedForm, Gumbel
from jaxmnp.models.model import KernelModel
from jaxmnp.simulators.logit_kernel import log_logit
from tests import exact

slow = pytest.mark.slow
# From this many cases on, the search starts on a subsample.
SWITCH = 3 * tolerances.SUBSAMPLE


def awkward(cases):
    """Binary choices with a dummy that 12 cases have, and one cell miscoded as 99."""
    rng = np.random.default_rng(cases)
    x = np.column_stack([np.ones(cases), rng.normal(size=(cases, 3)), np.arange(cases) < 12])
    y = x @ [0.2, -1, 0.5, 0.3, 0.4] + rng.logistic(size=cases) > 0
    y[:2] = True, False
    x[np.flatnonzero(y)[20], 1] = 99
    frame = pd.DataFrame(x[:, 1:], columns=list("abcd"))
    return frame.assign(y=1 * y, w=rng.integers(1, 4, cases), g=rng.integers(200, size=cases)), x


def closed_forms(frame, x):
    y, w, beta = frame["y"].to_numpy(), frame["w"].to_numpy(), np.zeros(x.shape[1])
    for _ in range(40):
        p = special.expit(x @ beta)
        inverse = np.linalg.inv((x.T * w * p * (1 - p)) @ x)
        beta += inverse @ x.T @ (w * (y - p))
    scores = x * (y - p)[:, None]
    weighted = w[:, None] * scores
    sums = pd.DataFrame(weighted).groupby(frame["g"]).sum().to_numpy()
    return {
        "hessian": inverse,
        "bhhh": np.linalg.inv(weighted.T @ scores),
        "sandwich": inverse @ weighted.T @ weighted @ inverse,
        "cluster": inverse @ sums.T @ sums @ inverse * 200 / 199,
    }


@dataclass(frozen=True)
class CompiledLogit(ClosedForm):
    """The logit, as a kernel that takes the path of a simulated model and not NumPy's."""

    name = "logit"

    def log_probability(self, occasion):
        return log_logit(occasion.differences, occasion.active)


@pytest.mark.parametrize("kernel", [Gumbel(), CompiledLogit()], ids=["formula", "differences"])
@pytest.mark.parametrize("cases", [SWITCH - 1, SWITCH, pytest.param(17 * SWITCH // 3, marks=slow)])
def test_every_kind_equals_its_closed_form(cases, kernel):
    frame, x = awkward(cases)
    data = jm.read_wide(frame, choice="y", alternatives=[0, 1], weight="w")
    for kind, covariance in closed_forms(frame, x).items():
        cluster = "g" if kind == "cluster" else None
        model = KernelModel("0 | a + b + c + d", kernel=kernel)
        fit = jm.fit(model, data, standard_errors=kind, cluster=cluster, progress=False)
        assert fit.converged
        assert_allclose(fit.bse, np.sqrt(np.diag(covariance)), rtol=0.005)


@slow
@pytest.mark.parametrize("cases", [SWITCH - 1, SWITCH])
@pytest.mark.optimized
def test_a_simulated_model_has_the_whole_samples_hessian(cases):
    rare = exact.frame(cases).eval("z = z * (id < 40)")
    data = jm.simulate(exact.MODEL, exact.read(rare), exact.TRUTH)
    table = rare.assign(y=np.eye(3, dtype=bool)[data.chosen].ravel())
    fit = jm.fit(exact.MODEL, data, progress=False)

    def gradient(params):
        return exact.jacobian(lambda p: exact.log_probabilities(table, p).sum(), params)

    inverse = np.linalg.inv(-exact.jacobian(gradient, fit.params, 1e-3))
    assert_allclose(fit.bse, np.sqrt(np.diag(inverse)), rtol=0.01)
    assert_allclose(inverse @ gradient(fit.params) / fit.bse, 0, atol=0.05)


@pytest.fixture
def crude(x64, trio_fit):
    """Plain pseudo-random draws, and the exact information in θ."""
    problem = prepare(exact.MODEL, trio_fit.data, start=trio_fit.params)
    simulator = jm.GHK(points="random", ordering=False, tilting=False)
    built = objective.Objective.build(problem, simulator, "hessian", lambda: None)
    jacobian = built.jacobian(problem.start)
    return built, jacobian.T @ np.linalg.inv(exact.maximize(exact.frame())[3]) @ jacobian


def worst_error(found, information):
    """Of the standard error of any combination of the parameters."""
    ratios = np.linalg.eigvals(np.linalg.solve(found.information, information)).real
    return np.abs(np.sqrt(ratios) - 1).max()


@pytest.mark.parametrize("seed", range(3))
def test_the_stated_error_bounds_every_direction_and_more_draws_meet_the_aim(crude, seed):
    built, information = crude
    given, rng = (built, built.problem.start, information), np.random.default_rng(seed)
    few, enough = ([*hessian.measurements(*given, 4, most, rng)][-1] for most in (4, 8192))
    assert few.error > tolerances.TOLERATED_STANDARD_ERROR >= enough.error
    assert few.error / 3 < worst_error(few, information) < 4 * few.error
    assert worst_error(enough, information) < 0.05


@pytest.mark.parametrize(("useless", "goes_on"), [(0.01, True), (np.inf, False)])
def test_only_a_useless_hessian_gets_the_last_resort(crude, monkeypatch, useless, goes_on):
    monkeypatch.setattr(tolerances, "USELESS_STANDARD_ERROR", useless)
    built, information = crude
    given = (built, built.problem.start, information, 4, 4, np.random.default_rng(0))
    *_, last = hessian.measurements(*given, last_resort=8192)
    assert (last.draws > 4) == goes_on
    assert (last.error <= tolerances.TOLERATED_STANDARD_ERROR) == goes_on


def test_noisy_standard_errors_are_warned_of(monkeypatch):
    monkeypatch.setattr(tolerances, "HARMFUL_STANDARD_ERROR", 1e-5)
    data = exact.read(exact.frame())
    with pytest.warns(jm.FitWarning, match="standard errors are uncertain"):
        assert jm.fit(exact.MODEL, data, progress=False).converged
    assert not jm.fit(exact.MODEL, data, standard_errors="bhhh", progress=False).warnings


@slow
@pytest.mark.optimized
def test_max_utility_is_right_despite_improbable_choices():
    table = exact.frame(2000)
    # These chose an alternative that is some six standard deviations worse than its rivals.
    table.loc[table["y"] & (table["id"] < 3), "x"] = 7 * -np.sign(exact.TRUTH["x"])
    data = exact.read(table)
    wanted = jm.fit(exact.MODEL, data, progress=False)
    fit = jm.fit(exact.MODEL, data, jm.SML(jm.MaxUtility()), progress=False)
    assert fit.converged
    assert fit.llf == pytest.approx(wanted.llf, abs=0.1)
    assert_allclose((fit.params - wanted.params) / wanted.bse, 0, atol=0.15)
    assert_allclose(fit.bse, wanted.bse, rtol=0.05)
