"""What `Binary` and `Ordered` refuse or warn of, and the remedy that they name."""

import numpy as np
import pandas as pd
import pytest

import jaxmnp as jm
from tests import equations, exact

FRAME = equations.frame()
DATA = jm.read_cases(FRAME)
LOGIT = jm.Ordered("y ~ x + z", link="logit")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("x + z", {}, "form 'outcome ~ x"),
        ("log(y) ~ x", {}, "outcome is one column"),
        ("y ~ x ~ z", {}, "more than one ~"),
        ("y ~ x | z", {}, r"\|"),
        ("y ~ x + y", {}, "cannot explain itself"),
        ("y ~ x", {"link": "cloglog"}, "probit"),
        ("y ~ x", {"levels": "abc"}, "from lowest to highest"),
        ("y ~ x", {"levels": [1, 1, 2]}, "different labels"),
        ("y ~ x", {"random": [jm.Heteroscedastic()]}, "term for alternatives"),
        ("y ~ x", {"scale": jm.Scale("g", constants=False)}, "constants=False"),
    ],
)
def test_a_bad_model_fails_where_it_is_written(formula, options, message):
    with pytest.raises(jm.ModelError, match=message):
        jm.Ordered(formula, **options)


def test_an_empty_level():
    with pytest.raises(jm.ModelError, match=r"level '5'.*Leave it out of levels="):
        jm.fit(jm.Ordered("y ~ x", levels=range(1, 6)), DATA)
    weighted = jm.read_cases(FRAME.assign(w=1.0 * (FRAME.y != 2)), weight="w")
    with pytest.raises(jm.ModelError, match="positive weight has the level '2'"):
        jm.fit(LOGIT, weighted)


def test_text_levels_with_no_order():
    data = jm.read_cases(FRAME.assign(y=np.array(["poor", "fair", "good", "best"])[FRAME.y - 1]))
    with pytest.raises(jm.DataError, match=r"order is not known.*levels="):
        jm.fit(LOGIT, data)
    model = jm.Ordered("y ~ x + z", link="logit", levels=["poor", "fair", "good", "best"])
    pd.testing.assert_series_equal(jm.fit(model, data).params, equations.fitted("logit").params)


@pytest.mark.parametrize(
    ("model", "column", "message"),
    [
        (jm.Binary, 1, "never varies"),
        (jm.Ordered, 3, "nothing to explain"),
        (jm.Binary, FRAME.y, "Use Ordered"),
        (jm.Ordered, FRAME.z, "looks continuous"),
    ],
)
def test_an_outcome_with_the_wrong_number_of_levels(model, column, message):
    with pytest.raises((jm.DataError, jm.ModelError), match=message):
        jm.fit(model("y ~ x"), jm.read_cases(FRAME.assign(y=column)))


@pytest.mark.parametrize("link", ["logit", pytest.param("probit", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("model", "formula", "decides"),
    [
        (jm.Binary, "b ~ x + d", (FRAME.b == 1) & (FRAME.id < 9)),
        (jm.Ordered, "y ~ x + d", (FRAME.y == 4) & (FRAME.id < 9)),
        (jm.Ordered, "y ~ x + d", FRAME.y > 2),
    ],
)
def test_separation(model, formula, decides, link):
    data = jm.read_cases(FRAME.assign(d=1 * decides))
    with pytest.warns(jm.FitWarning, match=r"separated: .*'d'") as caught:
        fit = jm.fit(model(formula, link=link), data, progress=False)
    assert len(caught) == 1
    assert not fit.converged
    assert np.isinf(fit.bse["d"])
    assert np.isfinite(fit.bse["x"])


def test_a_group_that_is_all_at_a_middle_level_is_not_separated():
    data = jm.read_cases(FRAME.assign(d=1 * ((FRAME.y == 2) & (FRAME.id < 9))))
    assert jm.fit(jm.Ordered("y ~ x + d", link="logit"), data).converged


def test_a_constant_column_is_collinear_with_the_cut_points():
    with pytest.raises(jm.ModelError, match=r"'one'.*'cut1'"):
        jm.fit(jm.Ordered("y ~ x + one"), jm.read_cases(FRAME.assign(one=1.0)))


@pytest.mark.parametrize("link", equations.CDF)
@pytest.mark.parametrize("model", [jm.Binary, jm.Ordered])
def test_a_random_effect_needs_a_panel(model, link):
    with pytest.raises(jm.ModelError, match=r"not identified.*panel="):
        jm.fit(model("b ~ x", link=link, random=[jm.RandomEffects()]), DATA)


def test_cut_points_must_stay_in_order():
    for argument in ("fixed", "start"):
        with pytest.raises(jm.ModelError, match=f"cut points in {argument} must rise"):
            jm.fit(LOGIT, DATA, **{argument: {"cut1": 1, "cut3": 0}})
    with pytest.raises(jm.ModelError, match="cut point cannot be random"):
        jm.fit(jm.Ordered("y ~ x", random=[jm.RandomCoefficients({"cut1": "normal"})]), DATA)
    with pytest.raises(jm.ModelError, match="share all of them or none"):
        jm.fit(jm.Ordered("y ~ x", classes=jm.LatentClasses(2, shared=["cut1"])), DATA)


@pytest.mark.parametrize("method", [jm.MCEM(), jm.Hybrid(), jm.MACML(), jm.SML(jm.Stern())])
def test_methods_that_cannot_take_two_bounds(method):
    with pytest.raises(jm.ModelError, match=r"ordered outcome\. Use SML\(\)"):
        jm.fit(jm.Ordered("y ~ x"), DATA, method)


def test_models_and_data_of_the_other_kind():
    with pytest.raises(jm.DataError, match="read_long"):
        jm.fit(jm.Logit("0 | x"), DATA)
    choices = exact.read(exact.frame())
    with pytest.raises(jm.DataError, match="read_cases"):
        jm.fit(LOGIT, choices)
    with pytest.raises(jm.DataError, match="read_cases"):
        equations.fitted("logit").predict(choices)


def test_questions_about_alternatives():
    fit = equations.fitted("logit")
    with pytest.raises(jm.ModelError, match="choice among alternatives"):
        fit.diversion_ratios()
    with pytest.raises(jm.ModelError, match="choice among alternatives"):
        fit.consumer_surplus(DATA, cost="z")


def test_held_out_data_need_an_outcome_of_known_levels():
    fit = equations.fitted("logit")
    with pytest.raises(jm.DataError, match="'y'"):
        fit.log_likelihood(jm.read_cases(FRAME.drop(columns="y")))
    with pytest.raises(jm.DataError, match="not one of the outcome's levels"):
        fit.log_likelihood(jm.read_cases(FRAME.assign(y=FRAME.y + 1)))
