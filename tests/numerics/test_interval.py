"""The normal distribution between two bounds, against SciPy's."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxmnp.numerics import interval

INF = np.inf
BOUNDS = [(-INF, INF), (-INF, -3), (2, INF), (-1, 2), (-2, 1), (8, 8.01), (-30, -29), (200, 201)]
LOWER, UPPER = np.array(BOUNDS).T
EXACT = stats.truncnorm(LOWER, UPPER)


@pytest.mark.parametrize("double", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_draws_are_the_quantiles(double):
    uniform = np.linspace(0.01, 0.99, 9)[:, None]
    with jax.enable_x64(double):
        drawn = jax.jit(interval.draw)(LOWER, UPPER, uniform)
    assert_allclose(np.sort(drawn, axis=0), EXACT.ppf(uniform), atol=1e-9 if double else 2e-5)


def test_the_probability_and_the_densities_at_the_bounds(x64):
    found = jax.jit(interval.probability)(LOWER, UPPER)
    inside = EXACT.median()
    assert_allclose(found.log, stats.norm.logpdf(inside) - EXACT.logpdf(inside), atol=1e-9)
    assert_allclose(found.at_lower, EXACT.pdf(LOWER), rtol=1e-9, atol=1e-200)
    assert_allclose(found.at_upper, EXACT.pdf(UPPER), rtol=1e-9, atol=1e-200)
