"""The samplers on rankings: the draw of the utilities, and Geweke's test of whole sweeps."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax
from numpy.testing import assert_array_equal
from scipy import stats

import jaxmnp as jm
from jaxmnp.estimators.augmentation import latent_utilities
from jaxmnp.estimators.augmentation.regression import regression_data
from jaxmnp.estimators.gibbs.setup import make_target
from jaxmnp.estimators.problem import prepare
from jaxmnp.numerics.random import Stream
from tests import rankings
from tests.estimators.gibbs import geweke
from tests.estimators.gibbs import test_steps as for_choices

pytestmark = pytest.mark.usefixtures("x64")

SIGMA = np.array([[1, 0.6, -0.3], [0.6, 2, 0.2], [-0.3, 0.2, 0.7]])
# Full, partial, best and worst, tied at the top, without the base, and all tied. The base is 1.
RANKS = np.array(
    [[0, 2, 3, 1], [1, 2, 2, 0], [1, 1, 0, 2], [0, 0, 1, 1], [1, -1, 2, 0], [0, 0, -1, 0]]
)
COPIES = 3000


@pytest.fixture(scope="module")
def data():
    frame = pd.DataFrame(np.argwhere(RANKS >= 0), columns=["n", "j"])
    frame = frame.assign(rank=RANKS[RANKS >= 0] + 1, x=frame["n"] * frame["j"] % 3)
    read = jm.read_long(frame, case="n", alternative="j", rank="rank")
    problem = prepare(jm.Probit("x | 0", base=1, covariance=jm.Independent()), read)
    problem = replace(problem, rank=np.arange(len(RANKS)))
    with jax.enable_x64(True):
        return regression_data(problem, np.zeros((len(RANKS), 4, 0)), copies=COPIES)


@jax.jit
def sweeps(data, mean):
    mean = jnp.tile(mean[:, None], len(data.weight))
    stream = Stream.of(np.random.default_rng(0))
    precision = data.precision(SIGMA)

    def sweep(k, utilities):
        forked = stream.fork(k)
        return latent_utilities.draw_all(data, utilities, mean, precision, forked, draw_base=True)

    return lax.fori_loop(0, 50, sweep, latent_utilities.first_utilities(data))


def test_the_utilities_are_those_of_free_draws_that_agree_with_the_ranking(data):
    mean = np.array([0.3, 0, -0.5, 0.1])
    drawn = np.asarray(sweeps(data, mean)).reshape(4, COPIES, len(RANKS))
    errors = np.random.default_rng(1).multivariate_normal(np.zeros(3), SIGMA, 100_000)
    free = mean + np.insert(errors, 1, 0, axis=1)
    for n, ranks in enumerate(RANKS):
        kept = free[rankings.agrees(free, ranks)]
        for weights in [*np.eye(4)[[0, 2, 3]], np.array([1, 0, -1, 1])]:
            assert stats.ks_2samp(weights @ drawn[..., n], kept @ weights).pvalue > 5e-4


@pytest.mark.parametrize("distance", [100.0, 1e6])
def test_a_ranking_against_all_odds_is_still_obeyed(data, distance):
    utilities = sweeps(data, np.array([-distance, 0, distance, 0]))
    assert np.isfinite(utilities).all()
    assert not jax.jit(latent_utilities.contradict_choices)(data, utilities).any()


def test_contradictions_are_found_and_mended(data):
    utilities = np.random.default_rng(0).normal(size=data.available.shape)
    ranks = np.asarray(data.ranks).T
    found = jax.jit(latent_utilities.contradict_choices)(data, utilities)
    assert_array_equal(found, ~rankings.agrees(utilities.T, ranks))
    mended = np.asarray(jax.jit(latent_utilities.made_to_agree)(data, utilities))
    assert rankings.agrees(mended.T, ranks).all()


def test_a_study_can_put_in_other_rankings(data):
    other = np.where(RANKS < 0, -1, RANKS.max(axis=1, keepdims=True) - RANKS).astype(np.int32)
    changed = jax.jit(type(data).with_choices)(data, np.arange(len(RANKS)), other)
    assert_array_equal(changed.ranks.T, np.tile(other, (COPIES, 1)))
    assert_array_equal(changed.chosen[: len(RANKS)], [2, 1, 3, 2, 2, 0])


def with_rankings(target, utilities):
    """They have the data's pattern of ties."""
    data = target.data
    pattern = jnp.sort(jnp.where(data.available, data.ranks, len(data.ranks)), axis=0)
    better = ((utilities > utilities[:, None]) & data.available).sum(1)
    ranks = jnp.where(data.available, jnp.take_along_axis(pattern, better, axis=0), -1)
    return eqx.tree_at(lambda t: t.data.ranks, target, ranks)


SAMPLERS = {
    "default": (for_choices.PLAIN, for_choices.normalized(), True),
    "as published": (for_choices.PLAIN, for_choices.identified(**for_choices.IDENTIFIED), False),
    "panel": (for_choices.PANEL, for_choices.unidentified(**for_choices.HALF_T), True),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLERS)
@pytest.mark.optimized
def test_a_sampler_keeps_the_joint_distribution(name):
    model, prior, accelerate = SAMPLERS[name]
    choices = geweke.small_data()
    # These give strict rankings, ties at every level, and alternatives that are not ranked.
    places = np.random.default_rng(0).choice([1, 2, 3, 4, 5, np.nan], choices.available.shape)
    problem = prepare(model, choices.with_ranks(places))
    target = make_target(problem, prior, accelerate)
    starts = for_choices.draw_prior(problem, prior, target, np.random.default_rng(1))
    keys = jax.random.split(jax.random.key(2), geweke.REPLICATES)
    ends = jax.tree.map(np.asarray, for_choices.alternate(with_rankings, target, starts, keys))
    assert geweke.drift(starts, ends) < for_choices.LIMIT
