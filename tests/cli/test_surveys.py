"""Conjoint and market files on the command line."""

import io

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmnp as jm
from jaxmnp.cli.run import main
from tests import conjoint

FIT = ["--kernel", "logit", "--formula", "price + brand | 0", "--case", "person,task", "--no-cache"]


@pytest.mark.parametrize(
    "flags",
    [
        "--alternative alt --outside none --choice y",
        "--alternative alt --outside none --count y",
        "--unlabelled --outside 3 --choice y",
    ],
)
def test_a_survey_is_fitted_saved_and_asked(flags, tmp_path, capsys):
    table, saved = str(tmp_path / "survey.csv"), str(tmp_path / "fit")
    conjoint.frame().to_csv(table, index=False)
    wanted = conjoint.fit("price + brand | 0", conjoint.read(conjoint.frame()))
    assert main(["fit", table, *FIT, *flags.split(), "--save", saved]) == 0
    assert jm.load(saved).llf == pytest.approx(wanted.llf)
    capsys.readouterr()
    assert main(["scenario", saved, table, "--change", "brand=core", "--csv", "--no-cache"]) == 0
    found = pd.read_csv(io.StringIO(capsys.readouterr().out))
    change = wanted.scenario(wanted.data.with_values({"brand": "core"}))
    assert_allclose(found["estimate"], change["estimate"], rtol=1e-5)
