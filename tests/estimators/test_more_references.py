"""Default fits of classes, scales, money, rankings and a Box-Cox utility, against references.

Each reference is in its source's own parameterization, to which the fit is transformed.
"""

import numpy as np
import pandas as pd
import pytest

import jaxmnp as jm
from tests import datasets


def check(name, fit, translate=lambda p: p, simulated=False):
    wanted = datasets.reference(name, "references_more_models.json")
    assert fit.converged
    assert fit.llf == pytest.approx(wanted["llf"], abs=0.1 if simulated else 0.02)
    params, errors = pd.Series(wanted["params"]), pd.Series(wanted["bse"])
    found = fit.transform(lambda p: pd.Series(translate(p))[params.index])
    assert ((found["estimate"] - params).abs() < 0.1 * errors).all()
    np.testing.assert_allclose(found["bse"], errors, rtol=0.05 if simulated else 0.01)


def box_cox(params, columns):
    return params["time"] * (columns["time"] ** params["power"] - 1) / params["power"]


@pytest.mark.slow
def test_box_cox():
    utility = jm.Utility(box_cox, start={"time": -1.0, "power": 0.5}, columns=["time"])
    fit = jm.fit(jm.Logit("cost", utility=utility), datasets.swissmetro()[1])
    check("swissmetro_boxcox", fit, lambda p: p.rename({"power": "lambda.time"}))


@pytest.mark.slow
def test_a_class_that_ignores_time():
    classes = jm.LatentClasses(2, shared=["cost", "TRAIN:Intercept", "CAR:Intercept"])
    data = datasets.swissmetro(panel=None)[1]
    fit = jm.fit(jm.Logit("time + cost", classes=classes), data, fixed={"class1.time": 0})

    def translate(p):
        share = 1 / (1 + np.exp(p["class2:Intercept"]))
        return {**p, "time": p["class2.time"], "share.no_time": share}

    check("swissmetro_discrete_mixture", fit, translate)
    assert fit.class_shares().loc["class1", "bse"] == pytest.approx(0.02188, rel=0.01)


@pytest.mark.slow
def test_money_with_a_scale_by_group():
    model = jm.Logit("time + cost", wtp="cost", scale=jm.Scale("I(GROUP == 3)"))
    fit = jm.fit(model, datasets.swissmetro()[1])

    def translate(p):
        in_group = -p["cost"] * np.exp(p.filter(like="scale.").item())
        return {**p, "scale.not_group3": -p["cost"], "scale.group3": in_group}

    check("swissmetro_scale_by_group", fit, translate)


@pytest.mark.slow
def test_yogurt_in_money():
    data = datasets.read_yogurt()
    fit = jm.fit(jm.Logit("price + feat", wtp="price"), data)

    def translate(p):
        return {**p.rename(lambda name: name.removesuffix(":Intercept")), "scale": -p["price"]}

    check("yogurt_wtp_space", fit, translate)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.optimized
def test_a_random_scale(seed):
    scale = jm.Scale(random=True, constants=False)
    model = jm.Logit("wait + vcost + travel + gcost", scale=scale)
    fit = jm.fit(model, datasets.travelmode()[1], seed=seed)
    check("travelmode_smnl", fit, lambda p: p.rename({"sd.scale": "tau"}), simulated=True)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.optimized
def test_two_classes_pass_the_published_local_maximum(seed):
    mixed, data = datasets.electricity(choices=750)
    fit = jm.fit(jm.Logit(mixed.formula, classes=jm.LatentClasses(2)), data, seed=seed)
    assert fit.converged
    assert fit.llf == pytest.approx(-790.916, abs=0.002)
    assert (fit.start_llfs > fit.llf - 0.02).sum() >= 3
    assert fit.class_shares()["estimate"].is_monotonic_decreasing


@pytest.mark.slow
@pytest.mark.optimized
def test_the_published_local_maximum_is_one():
    mixed, data = datasets.electricity(choices=750)
    published = datasets.reference("electricity_latent_class_gmnl", "references_more_models.json")
    names = {name: name.replace("class.", "class") for name in published["params"]}
    names["(class)2"] = "class2:Intercept"
    start = {names[name]: round(value, 1) for name, value in published["params"].items()}
    model = jm.Logit(mixed.formula, classes=jm.LatentClasses(2))
    fit = jm.fit(model, data, jm.SML(starts=1), start=start)
    check("electricity_latent_class_gmnl", fit, lambda p: {k: p[v] for k, v in names.items()})


@pytest.mark.slow
def test_a_rank_ordered_logit():
    data = jm.read_wide(
        datasets.shared_file("game.csv"),
        rank="ch.{}",
        alternatives=["PC", "GameBoy", "GameCube", "PSPortable", "PlayStation", "Xbox"],
        varying={"own": "own.{}"},
    )
    check("game_rank_ordered_logit", jm.fit(jm.Logit("own | hours + age"), data))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.optimized
def test_a_rank_ordered_probit_with_ties(seed):
    frame = pd.read_csv(datasets.shared_file("japan.csv"))
    frame["male"] = 1 * (frame["gender"] == "male")
    data = jm.read_wide(frame, score="{}", alternatives=["JCP", "LDP", "NFP", "SKG"])
    fit = jm.fit(jm.Probit("1 | male + education + age"), data, seed=seed)
    check("japan_rank_ordered_probit", fit, simulated=True)


@pytest.mark.slow
@pytest.mark.optimized
def test_seeds_agree_on_a_maximum_that_few_starts_reach():
    data = jm.read_wide(
        datasets.shared_file("swiss_route.csv"),
        choice="choice",
        alternatives=[1, 2],
        varying={name: name + "{}" for name in ("tt", "tc", "hw", "ch")},
        panel="ID",
    )
    classes = jm.LatentClasses(2, membership="commute + car_availability", shared="2:Intercept")
    fits = [jm.fit(jm.Logit("tt + tc + hw + ch", classes=classes), data, seed=k) for k in range(10)]
    assert np.ptp([fit.llf for fit in fits]) < 0.002
    assert all(np.median(fit.start_llfs) < fit.llf - 1 for fit in fits)
