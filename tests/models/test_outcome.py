"""An outcome's contrasts hold for just those utilities that give the observation."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jaxmnp.models.outcomes.base import Outcome
from jaxmnp.models.outcomes.ranking import Ranking
from tests import rankings

CHOICE = Outcome()


def full_ranking(utility, available):
    return Ranking().like(available.cumsum(axis=1) - 1, utility, available)


def random_cases(seed, alternatives, cases=30):
    """Utilities, which alternatives are available, and one available alternative of each case."""
    rng = np.random.default_rng(seed)
    available = rng.random((cases, alternatives)) < rng.random((cases, 1))
    candidate = rng.integers(alternatives, size=cases)
    available[np.arange(cases), candidate] = True
    return rng.normal(size=available.shape), available, candidate


@given(st.integers(0, 10**6), st.integers(1, 12))
def test_the_contrasts_hold_just_when_the_alternative_is_the_best_available(seed, alternatives):
    utility, available, candidate = random_cases(seed, alternatives)
    best = [
        max(np.flatnonzero(row), key=u.__getitem__)
        for u, row in zip(utility, available, strict=True)
    ]
    assert_array_equal(CHOICE.like(best, utility, available), best)

    contrasts = CHOICE.contrasts(candidate, available, CHOICE.max_contrasts(alternatives))
    lower = np.take_along_axis(utility, contrasts.lower, axis=1)
    higher = np.take_along_axis(utility, contrasts.higher, axis=1)
    assert_array_equal(((lower < higher) | ~contrasts.active).all(axis=1), candidate == best)


@given(st.integers(0, 10**6), st.integers(1, 12))
def test_each_unchosen_alternative_comes_once_and_the_padding_last(seed, alternatives):
    _, available, chosen = random_cases(seed, alternatives)
    count = CHOICE.max_contrasts(available.sum(axis=1).max())
    contrasts = CHOICE.contrasts(chosen, available, count)
    assert contrasts.lower.shape == (len(chosen), count)
    for n, row in enumerate(available):
        unchosen = [j for j in np.flatnonzero(row) if j != chosen[n]]
        assert contrasts.lower[n].tolist() == unchosen + [chosen[n]] * (count - len(unchosen))


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_jax_arrays_with_more_leading_axes_give_the_same_contrasts(seed):
    _, available, chosen = random_cases(seed, 5)
    expected = CHOICE.contrasts(chosen, available, 4)
    found = CHOICE.contrasts(jnp.reshape(chosen, (6, 5)), jnp.reshape(available, (6, 5, 5)), 4)
    assert_array_equal(found.lower, expected.lower.reshape(6, 5, 4))
    assert_array_equal(found.higher, expected.higher.reshape(6, 5, 1))


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(2, 7))
def test_a_ranking_is_dealt_out_again_with_the_same_ties(seed, alternatives):
    rng = np.random.default_rng(seed)
    ranks = rankings.random_ranks(rng, alternatives, 20)
    utility = rng.normal(size=ranks.shape)
    dealt = Ranking().like(ranks, utility, ranks >= 0)
    assert rankings.agrees(utility, dealt).all()
    assert_array_equal(np.sort(dealt), np.sort(ranks))
    assert_array_equal(dealt < 0, ranks < 0)
    full = full_ranking(utility, ranks >= 0)
    assert rankings.agrees(utility, full).all()
    assert_array_equal(full.max(axis=1) + 1, (ranks >= 0).sum(axis=1))

    ties = [[len(g) for g in rankings.groups(row)[:-1] if len(g) > 1] for row in ranks]
    largest = max(max(sizes, default=1) for sizes in ties)
    assert Ranking.of(ranks) == Ranking(max(map(len, ties)), largest)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(2, 7))
def test_a_ranking_lists_the_others_by_rank_with_the_padding_last(seed, alternatives):
    ranks = rankings.random_ranks(np.random.default_rng(seed), alternatives, 20)
    contrasts = Ranking.of(ranks).contrasts(ranks, ranks >= 0, alternatives - 1)
    for n, row in enumerate(ranks):
        best, *others = np.concatenate(rankings.groups(row))
        others = others if row.max() else []
        padding = alternatives - 1 - len(others)
        assert contrasts.higher[n].tolist() == [best]
        assert contrasts.lower[n].tolist() == others + [best] * padding
        assert contrasts.levels[n].tolist() == row[others].tolist() + [-1] * padding


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(2, 5))
def test_a_chain_holds_just_when_the_utilities_agree_with_a_partial_ranking(seed, alternatives):
    rng = np.random.default_rng(seed)
    utility, available, _ = random_cases(seed, alternatives, 200)
    full = full_ranking(utility + rng.normal(size=utility.shape), available)
    ranks = np.minimum(full, rng.integers(alternatives, size=(200, 1)))
    contrasts = Ranking(chained=True).contrasts(ranks, available, alternatives - 1)
    lower = np.take_along_axis(utility, contrasts.lower, axis=1)
    higher = np.take_along_axis(utility, contrasts.higher, axis=1)
    holds = ((lower < higher) | ~contrasts.active).all(axis=1)
    assert_array_equal(holds, rankings.agrees(utility, ranks))
    assert (np.diff(contrasts.active.astype(int)) <= 0).all()


@pytest.mark.parametrize("chained", [False, True])
def test_rankings_in_jax_arrays_with_a_row_of_padding(chained):
    ranks = np.array([[[1, 0, 2, 2], [0, -1, 1, 2], [3, 2, 1, 0]]])
    available = (ranks >= 0) & np.array([True, True, False])[:, None]
    found = Ranking(chained=chained).contrasts(jnp.array(ranks), jnp.array(available), 3)
    assert found.lower.tolist() == [[[0, 2, 3], [2, 3, 0], [0, 0, 0]]]
    assert found.active.tolist() == [[[True] * 3, [True, True, False], [False] * 3]]
    backwards = found.ordered(jnp.tile(jnp.array([2, 1, 0]), (1, 3, 1)))
    if chained:
        assert backwards.higher[0, 0].tolist() == [0, 0, 1]
    else:
        assert backwards.levels[0, 0].tolist() == [2, 2, 1]
