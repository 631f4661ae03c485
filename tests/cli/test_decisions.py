"""The commands for an appraisal, a conjoint study and a validation give the library's tables."""

import io

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmnp as jm
from tests.postestimation import survey
from tests.postestimation.survey import DATA, FRAME, fitted, read

MARKET = survey.market(range(10))
LAYOUT = ["--case", "person,task", "--alternative", "alt", "--panel", "person", "--outside", "none"]


@pytest.fixture
def ask(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("survey.csv", index=False)
    MARKET.to_csv("market.csv", index=False)

    def ask(kind, command, *flags):
        fitted(kind).save("fit")
        done = run(command, "fit", *flags, "--csv")
        assert done.status == 0, done.err
        return pd.read_csv(io.StringIO(done.out))

    return ask


QUESTIONS = {
    "part-worths": ("plain", lambda fit: fit.part_worths()),
    "importance --by-class": ("classes", lambda fit: fit.importance(by_class=True)),
    "profiles survey.csv --choice y --variables student,region": (
        "classes",
        lambda fit: fit.class_profiles(["student", "region"]),
    ),
    "shares market.csv --given --by region": (
        "classes",
        lambda fit: fit.shares(read(MARKET), given=DATA, by="region"),
    ),
    "scenario market.csv --change left:price+1 --given survey.csv --choice y": (
        "classes",
        lambda fit: fit.scenario(
            read(MARKET).with_values({"price": 3}, alternatives="left"), read(MARKET), given=DATA
        ),
    ),
    "wtp survey.csv --cost price --by student": (
        "plain",
        lambda fit: fit.willingness_to_pay(cost="price", by="student"),
    ),
    "wtp --cost price --marginal": (
        "plain",
        lambda fit: fit.willingness_to_pay(cost="price", data=DATA),
    ),
    "optimal-price market.csv --products left,right --price price --unit-cost 0.2,0.5": (
        "plain",
        lambda fit: fit.optimal_price(
            ["left", "right"], read(MARKET), price="price", unit_cost=[0.2, 0.5]
        ),
    ),
    "validate survey.csv --choice y": (
        "plain",
        lambda fit: fit.validate(DATA).to_frame("estimate"),
    ),
}


@pytest.mark.parametrize("command", QUESTIONS)
def test_a_command_gives_the_librarys_table(ask, command):
    kind, question = QUESTIONS[command]
    assert_allclose(
        ask(kind, *command.split())["estimate"], question(fitted(kind))["estimate"], atol=1e-9
    )


def test_calibrate_saves_a_fit_that_gives_the_shares(ask, run):
    table = ask(
        "plain",
        "calibrate",
        "market.csv",
        "--share",
        "left=0.5",
        "--share",
        "right=0.3",
        "--save",
        "new",
    )
    assert table["parameter"].tolist() == ["right:Intercept", "none:Intercept"]
    assert_allclose(jm.load("new").shares()["estimate"], [0.5, 0.3, 0.2])
    assert "an input" in run("calibrate", "fit", "--share", "left=0.5", "--save", "fit").err


@pytest.mark.slow
def test_loo(ask):
    assert ask("posterior", "loo")["value"][0] == pytest.approx(fitted("posterior").loo().elpd_loo)


def test_mistakes(ask, run):
    ask("plain", "importance")
    assert "needs a posterior" in run("loo", "fit").err
    assert "held-out" in run("validate", "fit").err
    assert "--choice" in run("validate", "fit", "market.csv").err


def test_folds_cross_validate_in_place_of_the_fit(ask, run):
    flags = ["--kernel", "logit", "--formula", survey.FORMULA, "--choice", "y", *LAYOUT]
    done = run("fit", "survey.csv", *flags, "--folds", "2", "--json")
    expected = jm.cross_validate(jm.Logit(survey.FORMULA), DATA, folds=2)
    assert_allclose(pd.read_json(io.StringIO(done.out))["hit_rate"], expected["hit_rate"])
    assert (
        "no one fit to save" in run("fit", "survey.csv", *flags, "--folds", "2", "--save", "x").err
    )


@pytest.mark.slow
def test_a_location(ask, run):
    flags = ["--kernel", "logit", "--formula", survey.FORMULA, "--choice", "y", *LAYOUT]
    done = run("fit", "survey.csv", *flags, "--random", "hours=normal", "--location", "student")
    assert "location.hours.student" in done.out
    assert "needs --random" in run("fit", "survey.csv", *flags, "--location", "student").err
