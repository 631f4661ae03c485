"""Constants calibrated to known shares."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import optimize
from scipy.special import softmax

import jaxmnp as jm
from tests import datasets
from tests.postestimation import survey
from tests.postestimation.survey import assert_like_delta_method, quietly

slow = pytest.mark.slow
FRAME = datasets.travelmode_frame()
DATA = datasets.read_travelmode(FRAME)
KNOWN = {"air": 0.14, "train": 0.13, "bus": 0.09, "car": 0.64}
WITH_TRAM = {"air": 0.14, "train": 0.1, "bus": 0.06, "car": 0.6, "tram": 0.1}
TRAM = FRAME[FRAME["mode"] == "bus"].assign(mode="tram", wait=10)
MARKET = pd.concat([FRAME, TRAM]).sort_values("individual", kind="stable").drop(columns="choice")


def read_market(rows):
    return jm.read_long(rows, case="individual", alternative="mode")


def shares(p, constants, rows, nest=()):
    """Of a logit, perhaps with one nest."""
    utility = (p["gcost"] * rows["gcost"] + p["wait"] * rows["wait"]).to_numpy().reshape(210, -1)
    utility = utility + np.append(0, constants)
    if nest:
        within = utility[:, nest] / p["lambda.ground"]
        inclusive = np.log(np.exp(within).sum(axis=1, keepdims=True))
        utility[:, nest] = within + (p["lambda.ground"] - 1) * inclusive
    return softmax(utility, axis=1).mean(axis=0)


def constants(p, rows, targets, nest=()):
    wanted = np.log(list(targets.values()))[1:]
    gaps = lambda constants: np.log(shares(p, constants, rows, nest))[1:] - wanted  # noqa: E731
    return optimize.fsolve(gaps, np.zeros(len(wanted)), xtol=1e-12)


def effect(p, rows, targets, nest=()):
    """The change in the shares as a car costs 20 more."""
    calibrated = constants(p, rows, targets, nest)
    dearer = rows.assign(gcost=rows["gcost"] + 20 * (rows["mode"] == "car"))
    return shares(p, calibrated, dearer, nest) - shares(p, calibrated, rows, nest)


def scenario(fit):
    return fit.scenario(fit.data.with_values({"gcost": lambda x: x + 20}, alternatives="car"))


@pytest.fixture(scope="module")
def fit():
    return quietly(jm.Logit("gcost + wait"), DATA)


@pytest.mark.parametrize("formula", ["gcost + wait", "gcost + wait | 0"])
def test_the_shares_are_met_and_a_scenario_has_its_error(formula):
    fit = quietly(jm.Logit(formula), DATA)
    calibrated = fit.calibrate(KNOWN)
    assert_allclose(
        calibrated.shares()[["estimate", "bse"]].T, [list(KNOWN.values()), [0] * 4], atol=1e-5
    )
    assert_like_delta_method(scenario(calibrated), lambda p: effect(p, FRAME, KNOWN), fit, 1e-3)
    names = ["train:Intercept", "bus:Intercept", "car:Intercept"]
    table = pd.DataFrame({"estimate": calibrated.params, "bse": calibrated.bse}).loc[names]
    assert_like_delta_method(table, lambda p: constants(p, FRAME, KNOWN), fit, 1e-3)
    assert calibrated.params["gcost"] == fit.params["gcost"]


def test_a_new_mode_in_a_nest(tmp_path):
    fit = quietly(
        jm.Logit("gcost + wait", nests=jm.Nests({"ground": ["train", "bus", "car"]})), DATA
    )
    calibrated = fit.calibrate(WITH_TRAM, read_market(MARKET), nest="ground")
    expected = lambda p: effect(p, MARKET, WITH_TRAM, [1, 2, 3, 4])  # noqa: E731
    assert_like_delta_method(scenario(calibrated), expected, fit, 1e-3)

    calibrated.save(tmp_path / "fit")
    loaded = jm.load(tmp_path / "fit")
    assert_frame_equal(scenario(loaded), scenario(calibrated))
    assert loaded.summary() == calibrated.summary()
    assert "Calibrated" in loaded.summary()
    assert "nan" not in loaded.summary() + jm.compare(fit, loaded)
    with pytest.warns(jm.FitWarning, match="give nest="):
        fit.calibrate(WITH_TRAM, read_market(MARKET))


def test_a_share_for_the_new_mode_alone_leaves_the_other_constants(fit):
    calibrated = fit.calibrate({"tram": 0.1}, read_market(MARKET))
    assert calibrated.shares().loc["tram", "estimate"] == pytest.approx(0.1)
    assert_allclose(calibrated.params[fit.params.index], fit.params)
    assert_allclose(calibrated.bse[fit.params.index], fit.bse, rtol=1e-6)
    of_base = fit.calibrate({"air": 0.5})
    assert of_base.shares().loc["air", "estimate"] == pytest.approx(0.5)
    assert np.ptp((of_base.params - fit.params).filter(like="Intercept")) < 1e-9


def test_a_new_mode_can_take_another_modes_coefficients():
    fit = quietly(jm.Logit("gcost + wait | income"), DATA)
    with pytest.raises(jm.ModelError, match=r"'tram:income'.*like="):
        fit.calibrate(WITH_TRAM, read_market(MARKET))
    calibrated = fit.calibrate(WITH_TRAM, read_market(MARKET), like="bus")
    assert calibrated.params["tram:income"] == fit.params["bus:income"]
    assert calibrated.cov_params().loc["tram:income", "bus:income"] == pytest.approx(
        fit.bse["bus:income"] ** 2
    )


def test_wide_data_that_lack_a_mode(fit):
    wide = FRAME.pivot(index="individual", columns="mode", values=["gcost", "wait"])
    wide.columns = [".".join(pair) for pair in wide.columns]
    varying = {"gcost": "gcost.{}", "wait": "wait.{}"}
    market = jm.read_wide(wide, alternatives=["car", "train", "bus"], varying=varying)
    table = fit.calibrate({"car": 0.5, "bus": 0.2, "train": 0.3}, market).shares()
    assert_allclose(table["estimate"], [0, 0.3, 0.2, 0.5], atol=1e-8)


@pytest.mark.parametrize("kind", ["classes", "mixed", pytest.param("posterior", marks=slow)])
def test_a_conjoint_market_with_new_products(kind):
    fit = survey.fitted(kind)
    rows = survey.market().replace({"alt": {"left": "A", "right": "B"}})
    known = {"A": 0.5, "B": 0.3, "none": 0.2}
    calibrated = fit.calibrate(known, survey.read(rows))
    assert type(calibrated) is type(fit)
    table = calibrated.shares().loc[list(known)]
    assert_allclose(table["estimate"], list(known.values()), atol=0.001)
    assert (table["bse"] < 0.001).all()
    # The levels and the prices that were shown are still the survey's.
    assert_allclose(calibrated.part_worths(), fit.part_worths(), atol=0.01)


@slow
@pytest.mark.optimized
def test_each_of_a_posteriors_draws_is_calibrated():
    fit = quietly(jm.Logit("gcost + wait"), DATA, jm.Gibbs(chains=2, draws=100))
    effects = np.array([effect(p, FRAME, KNOWN) for _, p in survey.posterior_rows(fit).iterrows()])
    table = scenario(fit.calibrate(KNOWN))
    assert_allclose(table[["estimate", "bse"]].T, [effects.mean(0), effects.std(0)], rtol=0.002)


@slow
@pytest.mark.optimized
def test_a_probit(travelmode_fit):
    assert_allclose(
        travelmode_fit.calibrate(KNOWN).shares()["estimate"], list(KNOWN.values()), atol=0.001
    )
    with pytest.raises(jm.ModelError, match=r"cov.*Independent"):
        travelmode_fit.calibrate(WITH_TRAM, read_market(MARKET), like="bus")


@slow
def test_in_money():
    in_money = quietly(jm.Logit("gcost + wait", wtp="gcost"), DATA).calibrate(KNOWN)
    assert_allclose(
        scenario(in_money),
        scenario(quietly(jm.Logit("gcost + wait"), DATA).calibrate(KNOWN)),
        rtol=0.01,
    )


@slow
def test_a_scenarios_interval_covers(fit):
    truth, covered = effect(fit.params, MARKET, WITH_TRAM)[4], []
    for seed in range(300):
        again = quietly(fit.model, jm.simulate(fit.model, DATA, fit.params, seed=seed))
        row = scenario(again.calibrate(WITH_TRAM, read_market(MARKET))).loc["tram"]
        covered.append(row["lower"] < truth < row["upper"])
    assert 0.91 <= np.mean(covered) <= 0.98


@pytest.mark.parametrize(
    ("targets", "options", "words"),
    [
        (KNOWN | {"car": 0.5}, {}, "must sum to 1"),
        ({"air": 0.6, "bus": 0.4}, {}, "leaves nothing for 'train', 'car'"),
        ({"air": 14}, {}, "between 0 and 1"),
        ({"trian": 0.1}, {}, "no case.*train"),
        ([0.5, 0.5], {}, "by alternative"),
        (KNOWN, {"nest": "ground"}, "for a new alternative"),
        ({"air": 0.1}, {"data": read_market(MARKET)}, "'tram' needs a share"),
        (WITH_TRAM, {"data": read_market(MARKET), "nest": "x"}, "has none"),
        (
            KNOWN,
            {"data": read_market(FRAME.query("mode != 'car' or individual < 100"))},
            "No constants",
        ),
    ],
)
def test_mistakes(fit, targets, options, words):
    with pytest.raises(jm.ModelError, match=words):
        fit.calibrate(targets, **options)


def test_what_needs_estimates_is_refused(fit):
    calibrated = fit.calibrate(KNOWN)
    classes = survey.fitted("classes").calibrate({"none": 0.5})
    for call in (
        lambda: jm.bootstrap(calibrated),
        lambda: jm.lr_test(fit, calibrated),
        lambda: classes.class_profiles("student"),
    ):
        with pytest.raises(jm.ModelError, match="before calibrate"):
            call()
