"""GHK for contrasts other than those of a choice, and its written-out gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmnp as jm
from jaxmnp.numerics.qmc import make_points
from jaxmnp.simulators import ghk
from jaxmnp.simulators.base import Contrasts
from jaxmnp.simulators.ghk import Choices

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("alternatives", [5, 9])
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


def test_the_written_out_gradient_is_that_of_autodiff():
    rng = np.random.default_rng(0)
    mean = rng.normal(size=(3, 6))
    factors = rng.normal(size=(3, 6, 8))
    # The second case has two alternatives unavailable, and the third is a ranking.
    higher = np.array([[2] * 5, [0] * 5, [5, 1, 3, 0, 2]])
    lower = np.array([[0, 1, 3, 4, 5], [4, 1, 5, 0, 0], [1, 3, 0, 2, 4]])
    tilt = rng.normal(0, 0.3, (5, 3))
    draws = (make_points("sobol", 4, 32, rng), np.arange(3))

    def choices(mean, factors):
        return Choices(mean, factors @ factors.swapaxes(1, 2), Contrasts(higher, lower))

    def written_out(*inputs):
        return ghk._log_probability(choices(*inputs), tilt, *draws).sum()

    def by_autodiff(*inputs):
        return ghk.simulated(choices(*inputs).orthant().standardized()[0], tilt, *draws).sum()

    found, wanted = (
        jax.jit(jax.grad(f, (0, 1)))(mean, factors) for f in (written_out, by_autodiff)
    )
    for part, wanted_part in zip(found, wanted, strict=True):
        assert_allclose(part, wanted_part, atol=1e-10)
