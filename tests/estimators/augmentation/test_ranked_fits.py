"""Gibbs, MCEM and the hybrid on rankings, against published and separately computed fits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmnp as jm
from tests import datasets

pytestmark = [pytest.mark.slow, pytest.mark.optimized]

JAPAN = jm.Probit("1 | male + education + age")
# Posterior means in the vignette of R's MNP, whose prior is not one of ours.
VIGNETTE = {
    "LDP:age": 0.0136,
    "NFP:age": 0.0070,
    "SKG:age": 0.0097,
    "cov.NFP.NFP": 1.42,
    "cov.SKG.SKG": 0.70,
}


def japan():
    frame = pd.read_csv(datasets.shared_file("japan.csv"))
    frame["male"] = 1 * (frame["gender"] == "male")
    return jm.read_wide(frame, score="{}", alternatives=["JCP", "LDP", "NFP", "SKG"])


def test_gibbs_agrees_with_mnp():
    posterior = jm.fit(JAPAN, japan(), jm.Gibbs())
    assert posterior.converged
    for name, mean in VIGNETTE.items():
        assert abs(posterior.params[name] - mean) < 0.5 * posterior.bse[name]


@pytest.mark.parametrize(
    ("method", "kind"), [(jm.MCEM(), "louis"), (jm.Hybrid(), "hessian")], ids=["MCEM", "Hybrid"]
)
def test_em_finds_the_maximum_and_its_information(method, kind):
    wanted = datasets.reference("japan_rank_ordered_probit", "references_more_models.json")
    params, errors = pd.Series(wanted["params"]), pd.Series(wanted["bse"])
    fit = jm.fit(JAPAN, japan(), method, standard_errors=kind)
    assert fit.converged
    assert ((fit.params[params.index] - params).abs() < 0.15 * errors).all()
    assert_allclose(fit.bse[errors.index], errors, rtol=0.1)


def design(people, tasks):
    """Full, partial, tied and best-worst rankings of four, with some alternatives missing."""
    rng = np.random.default_rng(0)
    cases = people * tasks
    frame = pd.DataFrame({"case": np.arange(cases).repeat(4), "x": rng.normal(size=4 * cases)})
    frame["person"] = frame["case"] // tasks
    frame["open"] = frame.index % 23 > 0
    data = jm.read_long(frame, case="case", panel="person", available="open")
    patterns = np.array([[1, 2, 3, 4], [1, 2, 3, 3], [1, 1, 2, 2], [1, 2, 2, 3]])
    return data.with_ranks(patterns[np.arange(cases) % 4])


def test_the_methods_agree_on_a_panel():
    random = [jm.RandomCoefficients({"x": "normal"})]
    model = jm.Probit("x | 0", covariance=jm.Independent(), random=random)
    data = jm.simulate(model, design(100, 5), {"x": 1, "sd.x": 0.6})
    wanted = jm.fit(model, data)
    for method, distance in ((jm.MCEM(), 0.2), (jm.Gibbs(), 0.5)):
        fit = jm.fit(model, data, method)
        assert ((fit.params - wanted.params).abs() < distance * wanted.bse).all()
        assert_allclose(fit.bse, wanted.bse, rtol=0.15)


def test_a_study_fits_each_replications_rankings():
    model = jm.Probit("x | 0", covariance=jm.Independent())
    methods = {"SML": jm.SML(), "Gibbs": jm.Gibbs(draws=400, chains=2), "MCEM": jm.MCEM()}
    table = jm.study(model, design(150, 1), {"x": 1}, methods, replications=3, estimates=True)
    found = table.pivot(index="replication", columns="method", values="estimate")
    for method in ("Gibbs", "MCEM"):
        assert_allclose(found[method], found["SML"], atol=0.3 * table["bse"].mean())
