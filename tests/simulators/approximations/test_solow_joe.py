"""Bhat's eq. 4, against the formula as it is written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxmnp.simulators.approximations.gumbel_mixture import Marginals
from jaxmnp.simulators.approximations.solow_joe import solow_joe
from tests import exact

pytestmark = pytest.mark.usefixtures("x64")


def normal_marginals(upper, correlation):
    p = stats.norm.cdf(upper)
    both = exact.bivariate(upper[:, None], upper, correlation * (1 - np.eye(len(p))))
    return p, np.maximum(both, 1e-300), both - np.outer(p, p)


@jax.jit
def ours(p, both, gamma):
    marginals = Marginals(jnp.log(p)[:, None], jnp.log(both)[..., None], gamma[..., None])
    return solow_joe(marginals)[0]


def test_it_is_solow_and_joes_formula():
    p, both, gamma = normal_marginals(np.array([0.1, -0.3, 0.5, 0.2]), 0.3)
    np.fill_diagonal(gamma, p * (1 - p))
    factors = [p[i] + gamma[i, :i] @ np.linalg.solve(gamma[:i, :i], 1 - p[:i]) for i in (2, 3)]
    assert np.exp(ours(p, both, gamma)) == pytest.approx(both[0, 1] * np.prod(factors), rel=1e-4)


@given(st.integers(0, 10**6), st.floats(0.1, 3))
def test_it_stays_a_probability_with_a_finite_gradient(seed, largest_bound):
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=(4, 4)) * [1, 1, 0.1, 0.1]
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    marginals = normal_marginals(rng.uniform(-largest_bound, largest_bound, 4), factor @ factor.T)
    value, gradient = jax.value_and_grad(ours, (0, 2))(*marginals)
    assert -np.inf < value <= np.log(marginals[1][0, 1]) + 1e-12
    assert all(np.isfinite(part).all() for part in gradient)
