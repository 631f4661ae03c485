"""Monte Carlo EM followed by simulated likelihood."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmnp as jm
from jaxmnp.runtime.progress import Progress
from tests import datasets, exact

pytestmark = pytest.mark.optimized


def fit(method, model=exact.MODEL, **options):
    return jm.fit(model, exact.read(exact.frame()), method, progress=False, **options)


def test_it_finds_the_exact_maximum_and_keeps_the_path():
    found = fit(jm.Hybrid())
    maximum, llf, _, inverse = exact.maximize(exact.frame())
    errors = np.sqrt(np.diag(inverse))
    assert found.converged
    assert_allclose((found.params - maximum) / errors, 0, atol=0.02)
    assert_allclose(found.bse, errors, rtol=0.02)
    assert found.llf == pytest.approx(llf, abs=0.01)
    assert_allclose((found.path.iloc[-1] - maximum) / errors, 0, atol=1)
    assert "Monte Carlo EM, then simulated maximum likelihood" in found.summary()


def test_both_parts_take_their_options_and_sml_starts_where_em_ends():
    method = jm.Hybrid(jm.MCEM(iterations=5), jm.SML(max_iterations=0))
    with pytest.warns(jm.FitWarning, match="did not converge"):
        found = fit(method, start={"x": -0.3})
    assert (len(found.path), found.iterations) == (6, 0)
    assert_allclose(found.params, found.path.iloc[-1])


def test_ctrl_c_in_the_second_part_keeps_the_first(monkeypatch):
    def say(self, text):
        if text.startswith("Computing standard errors"):
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "say", say)
    with pytest.warns(jm.FitWarning, match="interrupted"):
        found = fit(jm.Hybrid(jm.MCEM(iterations=50)))
    assert (found.converged, found.iterations) == (False, 50)


def test_what_either_part_cannot_do_is_refused():
    with pytest.raises(jm.ModelError, match="first part"):
        jm.Hybrid(jm.SML())
    with pytest.raises(jm.ModelError, match="second part"):
        jm.Hybrid(sml=jm.GHK())
    with pytest.raises(jm.ModelError, match="Logit"):
        fit(jm.Hybrid(), jm.Logit("x"))
    with pytest.raises(jm.ModelError, match="louis"):
        fit(jm.Hybrid(), standard_errors="louis")


# The curvature along detergent's weak direction is noisy, of which a fit rightly warns.
@pytest.mark.filterwarnings("ignore:The likelihood's curvature")
@pytest.mark.slow
@pytest.mark.as_shipped
@pytest.mark.parametrize(
    ("name", "seed"), [("travelmode", 1), ("mode", 2), ("detergent", 0), ("swissmetro", 0)]
)
def test_default_fit_matches_the_reference(name, seed):
    reference = datasets.reference(name)
    found = jm.fit(*getattr(datasets, name)(), jm.Hybrid(), seed=seed, progress=False)
    params = pd.Series(reference["params"])
    bse = pd.Series(reference["bse"])
    assert found.converged
    assert found.llf == pytest.approx(reference["llf"], abs=0.1)
    assert found.simulation_error < 0.03
    assert_allclose((found.params[params.index] - params) / bse, 0, atol=0.15)
    assert_allclose(found.bse[bse.index], bse, rtol=0.15)
    assert_allclose(found.error_covariance, reference["covariance"], rtol=0.1, atol=0.05)
