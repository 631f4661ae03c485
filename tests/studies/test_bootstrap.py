"""Resampling people and clusters, and inference that rests on too few."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmnp as jm
from tests import conjoint
from tests.conjoint import fit, read


@pytest.mark.slow
def test_a_clustered_fit_keeps_its_clusters(tmp_path):
    # Each answer is recorded four times, which doubles the true errors.
    once = conjoint.frame(60, 3)
    table = pd.concat([once.assign(task=once["task"] + 10 * k) for k in range(4)])
    fit("price | 0", read(table, panel=None), cluster="person").save(tmp_path / "fit")
    clustered = jm.load(tmp_path / "fit")
    found = jm.bootstrap(clustered, replications=50, progress=False)
    assert_allclose(found["bse"], clustered.bse, rtol=0.3)
    assert (found["bse"] > 1.5 * fit("price | 0", read(table)).bse).all()
    with pytest.warns(jm.FitWarning, match="leaves out the dependence"):
        jm.bootstrap(clustered, replications=3, resample="choices", progress=False)
    with pytest.raises(jm.ModelError, match="panel="):
        jm.bootstrap(clustered, resample="people")


@pytest.mark.parametrize("kind", ["hessian", "bhhh", "sandwich"])
def test_few_people_are_warned_of_in_fits_and_tests(kind):
    model = jm.Logit("price | 0", random=jm.RandomCoefficients({"price": "normal"}))
    with pytest.warns(jm.FitWarning, match="only 6 people"):
        found = fit(model, read(conjoint.frame(6, 24, spread=0.6)), standard_errors=kind)
    with pytest.warns(jm.FitWarning, match="only 6 people"):
        found.wald_test("price")
    with pytest.warns(jm.FitWarning) as caught:
        found.wald_test(lambda p: p["sd.price"] ** 2)
    assert "boundary" in str(caught[0].message)


@pytest.mark.slow
def test_a_study_reports_the_truth_as_it_does_the_estimates():
    model, data = jm.Logit("price | 0", random=jm.Factors(1)), read(conjoint.frame(200))
    truth = {"none:Intercept": -1, "price": -1, "loading.1.right": -1, "loading.1.none": 1}
    table = jm.study(model, data, truth, jm.LogitKernel(draws=64), replications=10, progress=False)
    assert table["truth"].tolist() == [-1, -1, 1, -1]
    assert table["bias"].abs().max() < 0.2
