"""Default fits against maxima that a separate program computed."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmnp as jm
from tests import datasets

NAMES = ["travelmode", "mode", "detergent", "swissmetro"]
SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2))]


# The curvature along detergent's weak direction is noisy, of which a fit rightly warns.
@pytest.mark.filterwarnings("ignore:The likelihood's curvature")
@pytest.mark.as_shipped
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("name", NAMES)
def test_default_fit_matches_the_reference(name, seed):
    reference = datasets.reference(name)
    fit = jm.fit(*getattr(datasets, name)(), seed=seed, progress=False)
    params, bse = pd.Series(reference["params"]), pd.Series(reference["bse"])
    assert fit.converged
    assert fit.llf == pytest.approx(reference["llf"], abs=0.1)
    assert fit.simulation_error < 0.03
    assert_allclose((fit.params[params.index] - params) / bse, 0, atol=0.15)
    assert_allclose(fit.bse[bse.index], bse, rtol=0.15)
    assert_allclose(fit.error_covariance, reference["covariance"], rtol=0.1, atol=0.05)
