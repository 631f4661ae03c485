"""Latent classes: their names, labels, limits, warnings and refusals."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxmnp as jm
from jaxmnp.estimators.maximize import sign_flips, tolerances
from jaxmnp.estimators.maximize.objective import Objective
from jaxmnp.estimators.problem import prepare
from jaxmnp.models.learned import specify
from jaxmnp.models.parts import class_labels
from tests import nonlinear

pytestmark = pytest.mark.optimized

CASE = nonlinear.CASES["classes"]
FRAME = nonlinear.table(300, 9)
DATA = nonlinear.read(FRAME)


def specification(count=2, random=(), **options):
    model = jm.Logit("price + x | 0", classes=jm.LatentClasses(count, **options), random=random)
    return specify(model, DATA)


@pytest.fixture(scope="module")
def fit():
    return jm.fit(CASE.model, CASE.simulated(FRAME))


def test_the_names():
    random = [jm.RandomCoefficients({"price": "normal", "x": "normal"})]
    assert specification(random=random, membership="z", shared="x")[0].names == (
        *("class1.price", "class2.price", "x", "class2:Intercept", "class2:z"),
        *("class1.sd.price", "class2.sd.price", "sd.x"),
    )


def test_correlations_are_shared_whole_or_not_at_all():
    random = [jm.RandomCoefficients({"price": "normal", "x": "normal"}, correlated=True)]
    assert "class2.sd.x" in specification(random=random, shared="x")[0].names
    with pytest.raises(jm.ModelError, match="share all of them or none"):
        specification(random=random, shared="sd.x")


@given(st.permutations(range(4)), st.integers(0, 10**6))
def test_other_labels_give_the_same_classes(order, seed):
    model, encoding = FOUR
    design = encoding.encode(DATA)
    params = np.random.default_rng(seed).normal(size=len(model.names))
    relabelled = class_labels.permuted(model, params, np.array(order))
    priors = model.prior_probabilities(params, design)
    assert_allclose(model.prior_probabilities(relabelled, design), priors[:, order])
    assert_allclose(relabelled[:4], params[:4][order])
    free, sizes = np.full(len(params), np.nan), np.ones(len(params))
    assert_allclose(class_labels.matched(model, relabelled, params, sizes, free), params)


FOUR = specification(4, membership="z", shared="x")


def test_a_class_with_a_fixed_value_keeps_its_label():
    model, _ = FOUR
    shares = np.array([0.1, 0.2, 0.3, 0.4])
    order = class_labels.largest_first(model, model.read({"class2.price": 0}, "fixed"), shares)
    assert order.tolist() == [3, 1, 2, 0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(count=0), "whole number"),
        (dict(count=2, membership="z | g"), "one part"),
        (dict(count=2, shared=["prize"]), "not a parameter"),
        (dict(count=2, shared=["price", "x"]), "Every parameter is shared"),
        (dict(count=2, membership="z + I(2 * z)"), "collinear"),
        (dict(count=2, membership="g"), "a person stays in one class"),
        (dict(count=2, membership="x"), "variables of the case"),
    ],
)
def test_refusals(options, message):
    data = DATA.with_choices(np.arange(len(DATA)) % 2)
    with pytest.raises((jm.ModelError, jm.DataError), match=message):
        jm.fit(jm.Logit("price + x | 0", classes=jm.LatentClasses(**options)), data)


@pytest.mark.slow
def test_one_class_is_the_plain_logit(fit):
    plain = jm.fit(jm.Logit("price + x"), fit.data)
    one = jm.fit(jm.Logit("price + x", classes=jm.LatentClasses(1)), fit.data)
    assert one.llf == pytest.approx(plain.llf, abs=1e-6)
    assert_allclose(one.bse, plain.bse, rtol=1e-4)
    with pytest.warns(jm.FitWarning, match="number of classes"):
        jm.lr_test(one, fit)
    with pytest.raises(jm.ModelError, match="no latent classes"):
        plain.class_shares()


@pytest.mark.slow
def test_empty_and_duplicate_classes_are_warned_of(fit):
    assert not fit.warnings
    with pytest.warns(jm.FitWarning) as caught:
        jm.fit(CASE.model, fit.data, fixed={"class2:Intercept": -30, "class2:z": 0})
    assert any("class2 is empty" in str(each.message) for each in caught)
    alike = CASE.truth.copy()
    alike[["class2.price", "class2.x"]] = alike[["class1.price", "class1.x"]].to_numpy()
    data = jm.simulate(CASE.model, DATA, alike)
    with pytest.warns(jm.FitWarning) as caught:
        jm.fit(CASE.model, data, fixed={"class2:Intercept": 0, "class2:z": 0})
    assert any("may be duplicates" in str(each.message) for each in caught)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["hessian", "bhhh", "sandwich", "cluster"])
def test_standard_errors_follow_from_each_persons_likelihood(fit, kind):
    def logs(step):
        return np.log(CASE.joint(fit.params + step, FRAME, fit.data).sum(axis=(0, 2)))

    steps = 1e-4 * np.eye(len(fit.params))
    scores = np.array([logs(a) - logs(-a) for a in steps]) / 2e-4
    outer = scores @ scores.T
    if kind == "bhhh":
        wanted = np.linalg.inv(outer)
    else:
        differences = [
            [(logs(a + b) - logs(a - b) - logs(b - a) + logs(-a - b)).sum() for a in steps]
            for b in steps
        ]
        wanted = np.linalg.inv(np.array(differences) / -4e-8)
        if kind != "hessian":
            wanted = wanted @ outer @ wanted * (300 / 299 if kind == "cluster" else 1)
    found = jm.fit(CASE.model, fit.data, standard_errors=kind)
    assert_allclose(found.bse, np.sqrt(np.diag(wanted)), rtol=0.005)


@pytest.mark.slow
def test_willingness_to_pay_by_class(fit):
    ratios = fit.transform(lambda p: [-p[f"class{c}.x"] / p[f"class{c}.price"] for c in (1, 2)])
    assert_allclose(fit.willingness_to_pay("x", cost="price", by_class=True), ratios, rtol=1e-4)
    named = fit.willingness_to_pay("class2.x", cost="class2.price")
    assert_allclose(named, ratios[1:], rtol=1e-4)
    # The larger class has over half of the people.
    median = fit.willingness_to_pay("x", cost="price", statistic="median")
    assert_allclose(median, ratios[:1], rtol=1e-4)
    draws = fit.population_coefficients()
    share = (draws["x"] == fit.params["class1.x"]).mean()
    assert share == pytest.approx(fit.class_shares()["estimate"].iloc[0], abs=1e-4)


@pytest.mark.slow
def test_a_past_weighs_the_classes(fit):
    frame = FRAME.groupby("person").head(1).head(20)
    posterior = fit.class_probabilities().loc[frame["person"]].to_numpy()
    by_class = [
        CASE.predict(pd.Series({**fit.params, "class2:Intercept": odds}), frame)
        for odds in (-99, 99)
    ]
    wanted = np.einsum("nc,cnj->nj", posterior, by_class)
    assert_allclose(fit.predict(nonlinear.read(frame), given=fit.data), wanted, atol=1e-8)


@pytest.mark.slow
def test_a_study_and_a_bootstrap_keep_the_labels():
    truth = pd.Series({**CASE.truth, "class2:Intercept": 0.0})
    table = jm.study(CASE.model, DATA, truth, replications=100).set_index("parameter")
    assert (table["bias"].abs() < 4 * table["bias_mcse"]).all()
    assert table["coverage"].between(0.86, 1).all()
    fit = jm.fit(CASE.model, jm.simulate(CASE.model, DATA, truth))
    found = jm.bootstrap(fit, resample="people", replications=60)
    assert_allclose(found["bse"], fit.bse, rtol=0.35)


@pytest.mark.slow
def test_starts_on_a_subsample_lead_to_the_same_fit(fit, monkeypatch):
    assert "subsample" not in fit.summary()
    monkeypatch.setattr(tolerances, "subsample_size", lambda *sizes: 100)
    found = jm.fit(CASE.model, fit.data)
    assert "subsample" in found.summary()
    assert_allclose(found.params, fit.params, atol=0.002)


@pytest.mark.slow
def test_float32_on_an_accelerators_path_gives_the_same_fit(fit, accelerator):
    found = jm.fit(CASE.model, fit.data, precision="float32")
    assert_allclose(found.params, fit.params, atol=0.005)
    assert_allclose(found.bse, fit.bse, rtol=0.02)


@pytest.mark.slow
def test_a_fit_with_every_parameter_fixed_gives_the_likelihood(fit):
    found = jm.fit(CASE.model, fit.data, fixed=CASE.truth)
    assert found.llf == pytest.approx(CASE.log_likelihood(CASE.truth, FRAME, fit.data))


@pytest.mark.slow
def test_a_person_counts_once_in_the_shares_however_many_choices_they_made(fit):
    frame = DATA.to_frame()
    frame["sold"] = np.where(frame["z"] > 0, 20, 1)
    data = jm.read_long(frame, case="case", alternative="alternative", count="sold", panel="person")
    assert_allclose(fit.class_shares(data), fit.class_shares())


@pytest.mark.slow
def test_a_median_that_could_be_in_either_class_is_warned_of():
    truth = pd.Series({**CASE.truth, "class2:Intercept": 0.0})
    fit = jm.fit(CASE.model, jm.simulate(CASE.model, DATA, truth))
    with pytest.warns(jm.FitWarning, match="could jump"):
        fit.willingness_to_pay("x", cost="price", statistic="median")
    wide = fit.willingness_to_pay("x", cost="price", statistic="median", interval="krinsky-robb")
    assert wide["lower"].item() < 0 < wide["upper"].item()


@pytest.mark.parametrize("panel", ["person", None])
def test_the_scores_in_numpy_are_the_slopes_of_the_likelihood(panel, x64):
    """Some people have so many choices that they take several rows."""
    case, frame = nonlinear.Case(classes=True, panel=panel is not None), nonlinear.table(12, 60)
    data = case.simulated(frame, weight="w")
    problem = prepare(case.model, data, case.truth)
    objective = Objective.build(problem, None, "hessian", lambda: None)
    objective = objective.redrawn(1, np.random.default_rng(0))
    assert objective.scorer.in_numpy
    assert objective.engine.spans_rows == case.panel

    def wanted(theta):
        params = pd.Series(objective.params(theta), problem.specification.names)
        return case.log_likelihood(params, frame, data)

    found = objective.evaluate(problem.start)
    steps = 1e-5 * np.eye(len(problem.start))
    slopes = [(wanted(problem.start + x) - wanted(problem.start - x)) / 2e-5 for x in steps]
    assert found.value == pytest.approx(wanted(problem.start))
    assert_allclose(found.gradient, slopes, atol=1e-5)


def test_each_class_has_its_own_sign_flips(x64):
    model = jm.Logit("price + x | 0", classes=jm.LatentClasses(2), random=jm.Factors(1))
    problem = prepare(model, CASE.simulated(FRAME))
    objective = Objective.build(problem, None, "hessian", lambda: None)
    names = np.array(problem.specification.names)
    steps = sign_flips._flips(objective, problem.start).values()
    moved = {name.partition(".")[0] for step in steps for name in names[step != 0]}
    assert moved == {"class1", "class2"}


def test_a_name_without_its_class_is_tested_in_all_classes(fit):
    assert fit.wald_test("price") == fit.wald_test(["class1.price", "class2.price"])


def test_data_without_the_variables_of_membership_are_told_what_to_do():
    _, encoding = specification(membership="z")
    with pytest.raises(jm.DataError, match=r"'z'.*class membership.*how='cross'"):
        encoding.encode(nonlinear.read(FRAME.drop(columns="z")))
