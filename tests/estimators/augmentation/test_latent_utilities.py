"""The sweep, against draws of the untruncated utilities that happen to agree with the choice."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax
from scipy import stats

import jaxmnp as jm
from jaxmnp.estimators.augmentation import latent_utilities
from jaxmnp.estimators.augmentation.regression import regression_data
from jaxmnp.estimators.problem import prepare
from jaxmnp.numerics.random import Stream

pytestmark = pytest.mark.usefixtures("x64")

SIGMA = np.array([[1, 0.6, -0.3], [0.6, 2, 0.2], [-0.3, 0.2, 0.7]])
# The available alternatives and the choice. The base is 1.
CASES = [((0, 1, 2, 3), 1), ((0, 1, 2, 3), 3), ((0, 2, 3), 0), ((1, 2), 2), ((0, 1, 3), 1)]
COPIES = 4000


@pytest.fixture(scope="module")
def data():
    rows = [(n, j, j == c, n * j % 3) for n, (offered, c) in enumerate(CASES) for j in offered]
    frame = pd.DataFrame(rows, columns=["n", "j", "c", "x"])
    read = jm.read_long(frame, case="n", alternative="j", choice="c")
    problem = prepare(jm.Probit("x | 0", base=1, covariance=jm.Independent()), read)
    # The samplers order cases by their content. Keep the order of CASES instead.
    problem = replace(problem, rank=np.arange(len(CASES)))
    with jax.enable_x64(True):
        return regression_data(problem, np.zeros((len(CASES), 4, 0)), copies=COPIES)


@jax.jit(static_argnums=2)
def sweeps(data, mean, draw_base):
    mean = jnp.tile(mean[:, None], len(data.weight))
    stream = Stream.of(np.random.default_rng(0))
    precision = data.precision(SIGMA)

    def sweep(k, utilities):
        return latent_utilities.draw_all(
            data, utilities, mean, precision, stream.fork(k), draw_base=draw_base
        )

    return lax.fori_loop(0, 60, sweep, jnp.zeros_like(mean))


@pytest.mark.parametrize("draw_base", [False, True])
def test_it_draws_from_the_truncated_normal(data, draw_base):
    mean = np.array([0.3, 0, -0.5, 0.1])
    drawn = np.asarray(sweeps(data, mean, draw_base)).reshape(4, COPIES, len(CASES))
    errors = np.random.default_rng(1).multivariate_normal(np.zeros(3), SIGMA, 60_000)
    free = mean + np.insert(errors, 1, 0, axis=1)
    assert not drawn[1].any()
    for n, (offered, choice) in enumerate(CASES):
        kept = free[free[:, offered].max(1) == free[:, choice]]
        for weights in [*np.eye(4)[[0, 2, 3]], np.array([1, 0, -1, 1])]:
            assert stats.ks_2samp(weights @ drawn[..., n], kept @ weights).pvalue > 5e-4


@pytest.mark.parametrize("distance", [100.0, 1e3, 1e6])
def test_a_choice_against_all_odds_leaves_an_exponential_margin(data, distance):
    utilities = sweeps(data, np.array([0, 0, -distance, 0]), True)
    assert np.isfinite(utilities).all()
    assert not latent_utilities.contradict_choices(data, utilities).any()
    margin = np.asarray(utilities).reshape(4, COPIES, len(CASES))[2, :, 3]
    assert stats.kstest(margin * distance / SIGMA[1, 1], "expon").pvalue > 0.005
