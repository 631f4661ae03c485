"""An outcome's contrasts hold for just those utilities that give the observation."""

import jax.numpy as jnp
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jaxmnp.models.outcome import Choice

CHOICE = Choice()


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
    assert_array_equal(CHOICE.observe(utility, available), best)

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
