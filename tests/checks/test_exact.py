"""The known answers of `jaxmnp check`, against other ways to compute them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from jaxmnp.checks import exact

UTILITY = np.random.default_rng(0).normal(size=(4, 4))


def test_the_probit_has_scipys_normal_probabilities():
    covariance = np.array([[0, 0, 0, 0], [0, 1, 0.3, 0.6], [0, 0.3, 1.2, 0.4], [0, 0.6, 0.4, 0.9]])
    found = exact.probit(UTILITY, covariance, np.arange(4))
    for j in range(4):
        contrasts = np.delete(np.eye(4), j, axis=0) - np.eye(4)[j]
        normal = stats.multivariate_normal(cov=contrasts @ covariance @ contrasts.T, seed=0)
        assert found[j] == pytest.approx(normal.cdf(-contrasts @ UTILITY[j]), abs=3e-5)


def test_the_mixed_logit_is_the_mean_over_tastes():
    loadings = np.random.default_rng(1).normal(0, 0.7, (4, 4, 2))
    chosen = np.array([0, 3, 1, 1])
    tastes = special.ndtri(stats.qmc.Sobol(2, rng=0).random(2**14))
    given = special.softmax(UTILITY[..., None] + loadings @ tastes.T, axis=1)[range(4), chosen]
    found = exact.mixed_logit(UTILITY[None], loadings[None], chosen[None])
    assert_allclose(found, given.prod(axis=0).mean(), rtol=1e-3)


def test_the_maximum_of_a_normal_likelihood_is_the_sample_mean_and_deviation():
    sample = np.random.default_rng(0).normal(1, 2, 500)
    found = exact.maximize(lambda x: stats.norm.logpdf(sample, *x), np.array([1.0, 2.0]))
    assert_allclose(found.params, [sample.mean(), sample.std()], atol=1e-4)
    assert_allclose(found.errors, sample.std() / np.sqrt([500, 1000]), rtol=1e-3)
