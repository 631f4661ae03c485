"""A fit says so wherever BHHH's matrix has taken the Hessian's place in its standard errors."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmnp as jm
from jaxmnp.estimators.maximize import tolerances
from jaxmnp.postestimation.details import STAND_IN
from tests import exact
from tests.postestimation import fits

BHHH = "Standard errors BHHH (outer product of scores)"
# As older versions wrote them.
OLD_WARNINGS = [
    "at a point that is not a maximum (standard errors use BHHH's matrix for the Hessian)",
    "BHHH's matrix stands in for the Hessian, and a saddle point would go unnoticed",
]


def words(fit):
    return " ".join(fit.summary().split())


def reloaded(fit, folder):
    fit.save(folder / "fit")
    return jm.load(folder / "fit")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "named"),
    [("hessian", BHHH), ("sandwich", "sandwich (robust), on BHHH's matrix"), ("bhhh", BHHH)],
)
def test_a_hessian_too_noisy_to_use_is_warned_of_and_named(kind, named, monkeypatch, tmp_path):
    for limit in ("USELESS_STANDARD_ERROR", "HARMFUL_STANDARD_ERROR"):
        monkeypatch.setattr(tolerances, limit, 0)
    table = exact.frame()
    with pytest.warns(jm.FitWarning, match="BHHH's matrix stands in"):
        fit = jm.fit(exact.MODEL, exact.read(table), standard_errors=kind, progress=False)
    scores = exact.maximize(table)[2]
    assert_allclose(fit.bse, np.sqrt(np.diag(np.linalg.inv(scores.T @ scores))), rtol=0.02)
    assert named in words(fit)
    assert ("may be far too small" in " ".join(fit.warnings)) == (kind != "bhhh")
    assert ("Hessian BHHH's matrix stands in" in words(fit)) == (kind != "bhhh")
    assert reloaded(fit, tmp_path).summary() == fit.summary()


@pytest.mark.parametrize("warning", [*OLD_WARNINGS, "The fit did not converge."])
@pytest.mark.parametrize("kind", ["hessian", "bhhh"])
def test_an_older_file_gets_the_fact_from_its_warning(logit_fit, tmp_path, warning, kind):
    details = replace(logit_fit._fitted.details, errors=kind)
    loaded = reloaded(fits.altered(logit_fit, details=details, warnings=(warning,)), tmp_path)
    stands_in = warning in OLD_WARNINGS and kind != "bhhh"
    assert (BHHH in words(loaded)) == (stands_in or kind == "bhhh")
    # Saving it again must not repeat the fact.
    for each in (loaded, reloaded(loaded, tmp_path)):
        assert list(each._fitted.details.facts).count(STAND_IN) == stands_in
