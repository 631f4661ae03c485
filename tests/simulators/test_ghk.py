"""GHK for contrasts other than those of a choice, against SciPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmnp as jm
from jaxmnp.simulators.base import Contrasts
from jaxmnp.simulators.ghk import Choices

pytestmark = pytest.mark.usefixtures("x64")


# Up to 8 alternatives the contrasts are taken by a matrix of signs, and past that by indexing.
@pytest.mark.parametrize("alternatives", [5, 8, 9])
def test_the_probability_of_a_ranking_matches_scipy(alternatives):
    rng = np.random.default_rng(alternatives)
    mean = rng.normal(size=(3, alternatives))
    factors = rng.normal(size=(3, alternatives, alternatives + 2))
    covariance = factors @ factors.swapaxes(1, 2) / alternatives
    rankings = np.array([rng.permutation(alternatives)[:5] for _ in mean])
    # The second case ranks only three alternatives, and the third only two. The rest is padding.
    rankings[1, 3:] = rankings[1, 2]
    rankings[2, 2:] = rankings[2, 1]
    chain = Contrasts(higher=jnp.asarray(rankings[:, :-1]), lower=jnp.asarray(rankings[:, 1:]))

    orthant = Choices(jnp.asarray(mean), jnp.asarray(covariance), chain).orthant()
    found = jm.mvn_cdf(orthant.upper.T, jnp.moveaxis(orthant.covariance, -1, 0))

    expected = []
    for n, ranked in enumerate([5, 3, 2]):
        steps = np.diff(np.eye(alternatives)[rankings[n, :ranked]], axis=0)
        differences = stats.multivariate_normal(
            steps @ mean[n], steps @ covariance[n] @ steps.T, seed=0, abseps=1e-8
        )
        expected.append(differences.cdf(np.zeros(ranked - 1)))
    assert_allclose(found, expected, rtol=2e-3)
