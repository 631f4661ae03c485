"""When a fit takes its Hessian in one pass, what it then reports, and the noise that it states."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jaxmnp as jm
from jaxmnp.estimators.maximize import hessian_pass, objective, one_pass
from jaxmnp.estimators.problem import prepare
from tests import datasets, exact, quadrature
from tests.hessians import drawn, gap, second_differences, with_formula

slow = pytest.mark.slow
pytestmark = pytest.mark.optimized

CASES = 2000
SEEDS = 24
# One case in 16 of so few would need hundreds of seeds to average out.
LIMITS = {
    "small": {},
    "many draws": {"MANY_DRAWS": 0},
    "many cases": {"MANY_CASES": 0, "_THINNING": 4},
    "both": {"MANY_DRAWS": 0, "MANY_CASES": 0, "_THINNING": 4},
}


@pytest.fixture
def limits(request, monkeypatch):
    for name, value in LIMITS[request.param].items():
        monkeypatch.setattr(one_pass, name, value)
    return LIMITS[request.param]


@pytest.fixture
def passes(monkeypatch):
    """The draws and the total weight of each pass that a formula makes."""
    made = []
    hessians = objective.Objective.hessians

    def noted(self, *given):
        made.append((self.draws, self.total_weight))
        return hessians(self, *given)

    monkeypatch.setattr(objective.Objective, "hessians", noted)
    return made


def over_seeds(built, theta, draws):
    """The mean of the information; and its stated noise, as a multiple of its true spread."""
    built = drawn(built, theta, draws)
    found = [
        one_pass.measured(built.redrawn(draws, rng), theta, np.eye(len(theta)), rng)
        for rng in np.random.default_rng(1).spawn(SEEDS)
    ]
    matrices = np.array([matrix for matrix, _, _ in found])
    stated = np.mean([(noise**2).sum(axis=0) for _, noise, _ in found], axis=0)
    return matrices.mean(axis=0), np.sqrt(np.mean(stated / matrices.var(axis=0, ddof=1)))


def test_a_formula_is_taken_from_the_size_at_which_it_saves_its_compilation(monkeypatch):
    data = exact.read(exact.frame(100), panel="person")

    def formula(model, limit):
        monkeypatch.setattr(hessian_pass, "COMPILATION", limit)
        built = objective.Objective.build(prepare(model, data), None, "hessian", lambda: None)
        return built.hessian_formula

    def logit(kind):
        return jm.Logit("x | z", random=[jm.RandomCoefficients({"x": kind})])

    for model, parameters in [(exact.MODEL, 7), (logit("normal"), 6)]:
        # Two replicates of 100 cases, with two contrasts each.
        saved = (parameters - formula(model, 0).cost) * 400
        assert formula(model, saved - 1) is not None
        assert formula(model, saved + 1) is None
    assert formula(logit("lognormal"), np.inf) is not None


@pytest.mark.parametrize("limits", LIMITS, indirect=True)
def test_a_probits_stated_noise_is_its_spread_over_seeds(x64, limits, passes):
    table = exact.frame(CASES)
    built, theta = with_formula(exact.MODEL, exact.read(table), start=exact.TRUTH)
    mean, ratio = over_seeds(built, theta, 16)
    wanted = -second_differences(lambda p: exact.log_probabilities(table, p).sum(), exact.TRUTH)
    jacobian = built.jacobian(theta)
    assert gap(mean, jacobian.T @ wanted @ jacobian) < 0.002
    assert 0.7 < ratio < 1.4
    draws, weights = np.transpose(passes)
    assert set(draws) == {8 if "MANY_DRAWS" in limits else 16}
    assert (weights == CASES).sum() == SEEDS * (1 if "MANY_CASES" in limits else 2)


@slow
@pytest.mark.parametrize("limits", ["many cases"], indirect=True)
def test_the_noise_of_a_few_improbable_choices_is_not_missed(x64, limits):
    table = exact.frame(CASES)
    table.loc[table["y"] & (table["id"] < 3), "x"] = 12
    simulator = jm.GHK(tilting=False, ordering=False)
    built, theta = with_formula(exact.MODEL, exact.read(table), simulator, start=exact.TRUTH)
    ratio = over_seeds(built, theta, 64)[1]
    assert 0.6 < ratio < 1.6


@slow
@pytest.mark.parametrize("panel", ["person", None])
def test_a_mixed_logits_stated_noise_is_its_spread_over_seeds(x64, panel):
    model = jm.Logit("x | z", random=[jm.RandomCoefficients({"x": "negative lognormal"})])
    data = exact.read(quadrature.panel_frame(400), panel=panel, weight="w")
    built, theta = with_formula(model, data, start={"x": -0.3, "sd.x": 0.8})
    ratio = over_seeds(built, theta, 64)[1]
    assert 0.7 < ratio < 1.4


@slow
@pytest.mark.parametrize(
    ("compilation", "limits"),
    [(np.inf, "small"), *((0, name) for name in LIMITS)],
    indirect=["limits"],
)
def test_a_fit_has_the_exact_standard_errors_either_way(monkeypatch, compilation, limits, passes):
    monkeypatch.setattr(hessian_pass, "COMPILATION", compilation)
    table = exact.frame(CASES)
    fit = jm.fit(exact.MODEL, exact.read(table), progress=False)
    assert bool(passes) == (compilation == 0)
    assert_allclose(fit.bse, np.sqrt(np.diag(exact.maximize(table)[3])), rtol=0.01)


@slow
def test_a_correlation_that_ends_at_one_has_the_standard_errors_of_differences(monkeypatch, passes):
    rng = np.random.default_rng(2)
    table = exact.frame(900).assign(v=rng.normal(size=2700), person=np.arange(2700) // 18)
    e = rng.normal(size=150).repeat(18)
    utility = table["v"] * (0.5 + 1.2 * e) - table["x"] * np.exp(0.8 * e) + rng.gumbel(size=2700)
    table["y"] = utility == utility.groupby(table["id"]).transform("max")
    data = exact.read(table, panel="person", available=None)
    tastes = jm.RandomCoefficients({"x": "negative lognormal", "v": "normal"}, correlated=True)

    def fitted():
        with pytest.warns(jm.FitWarning, match="corr"):
            return jm.fit(jm.Logit("x + v", random=[tastes]), data, progress=False)

    fit = fitted()
    assert passes
    monkeypatch.setattr(hessian_pass, "formula", lambda *given: None)
    wanted = fitted()
    assert fit.params["corr.x.v"] > 0.999
    assert_allclose(fit.bse.drop("corr.x.v"), wanted.bse.drop("corr.x.v"), rtol=0.03)


def lognormal_derivatives(fixed_x, random_x, available, chosen, params):
    """One person's score and Hessian, on a grid in the logs of two negative coefficients.

    The grid does not move with their locations and scales, which then enter only its weights.
    """
    count = fixed_x.shape[-1]
    beta, location, scale = np.split(params, [count, count + 2])
    line = np.linspace(-6, 6, 81)
    z = np.array(np.meshgrid(line, line)).reshape(2, -1)
    z = z[:, (z**2).sum(axis=0) <= 36]
    utility = (fixed_x @ beta)[..., None] - random_x @ np.exp(
        location[:, None] + scale[:, None] * z
    )
    logs = special.log_softmax(np.where(available[..., None], utility, -np.inf), axis=1)
    posterior = special.softmax(logs[chosen].sum(axis=0) - (z**2).sum(axis=0) / 2)
    shares = np.exp(logs)
    expected = fixed_x.mT @ shares
    of_beta = fixed_x[chosen].sum(axis=0)[:, None] - expected.sum(axis=0)
    slopes = np.vstack([of_beta, z / scale[:, None], (z**2 - 1) / scale[:, None]])
    score = slopes @ posterior
    hessian = slopes * posterior @ slopes.T - np.outer(score, score)
    hessian[:count, :count] += (expected * posterior @ expected.mT).sum(axis=0)
    hessian[:count, :count] -= np.einsum("tj,tjk,tjl->kl", shares @ posterior, fixed_x, fixed_x)
    crossed = np.diag(2 * z @ posterior)
    of_prior = np.block([[np.eye(2), crossed], [crossed, np.diag(3 * z**2 @ posterior - 1)]])
    hessian[count:, count:] -= of_prior / np.tile(scale**2, 2)
    return score, hessian


@slow
def test_swissmetro_with_two_lognormal_coefficients_has_its_true_hessian_and_sandwich():
    modes = ["SM", "TRAIN", "CAR"]
    frame = pd.read_csv(datasets.shared_file("swissmetro.csv"))
    frame = frame.query("PURPOSE in [1, 3] and CHOICE != 0")
    frame = frame[frame["ID"].isin(frame["ID"].unique()[:602])]
    frame = frame.assign(CHOICE=frame["CHOICE"].map({1: "TRAIN", 2: "SM", 3: "CAR"}), CAR_HE=0)
    frame.loc[frame["GA"] == 1, ["TRAIN_CO", "SM_CO"]] = 0
    frame = frame.assign(**(frame.filter(regex="_(TT|CO)$") / 100))
    varying = {"time": "{}_TT", "cost": "{}_CO", "headway": "{}_HE"}
    data = jm.read_wide(
        frame, choice="CHOICE", alternatives=modes, varying=varying, available="{}_AV", panel="ID"
    )
    tastes = jm.RandomCoefficients({"time": "negative lognormal", "cost": "negative lognormal"})
    model = jm.Logit("time + cost + headway | GA", random=[tastes])
    robust = jm.fit(model, data, standard_errors="sandwich", progress=False)
    plain = jm.fit(model, data, start=robust, progress=False)

    def by_mode(suffix):
        return frame[[f"{mode}_{suffix}" for mode in modes]].to_numpy().reshape(602, 9, 3, 1)

    constants = np.broadcast_to(np.eye(3)[:, 1:], (602, 9, 3, 2))
    ga = frame["GA"].to_numpy().reshape(602, 9, 1, 1)
    people = zip(
        np.concatenate([constants, constants * ga, by_mode("HE")], axis=3),
        np.concatenate([by_mode("TT"), by_mode("CO")], axis=3),
        by_mode("AV")[..., 0] > 0,
        frame["CHOICE"].to_numpy(str).reshape(602, 9, 1) == modes,
        strict=True,
    )
    names = ["TRAIN:Intercept", "CAR:Intercept", "TRAIN:GA", "CAR:GA", "headway"]
    names += ["time", "cost", "sd.time", "sd.cost"]
    params = robust.params[names].to_numpy()
    derivatives = [lognormal_derivatives(*person, params) for person in people]
    scores, hessians = map(np.array, zip(*derivatives, strict=True))
    inverse = np.linalg.inv(-hessians.sum(axis=0))
    assert not robust.warnings + plain.warnings
    assert_allclose(plain.bse[names], np.sqrt(np.diag(inverse)), rtol=0.03)
    assert_allclose(robust.bse[names], np.linalg.norm(scores @ inverse, axis=0), rtol=0.06)
