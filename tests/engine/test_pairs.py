"""The pairs of a composite likelihood."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxmnp.engine.pairs import choose_pairs, pack_pairs


@given(
    st.lists(st.integers(1, 30), min_size=1, max_size=8),
    st.sampled_from(["all", "adjacent", None, 3, 40]),
)
def test_pairs_are_distinct_weighted_and_all_placed(counts, which):
    rng = np.random.default_rng(0)
    panel = rng.permutation(np.repeat(np.arange(len(counts)), counts))
    pairs = choose_pairs(rng.permutation(len(panel)), panel, which, rng.random(len(panel)))
    person, counts = panel[pairs.cases[:, 0]], np.array(counts)
    assert (panel[pairs.cases[:, 1]] == person).all()
    assert len(np.unique(np.sort(pairs.cases), axis=0)) == len(person)
    every = counts * (counts - 1) // 2
    limit = {"all": every, "adjacent": counts - 1, None: 6 * counts}.get(which, which)
    assert (np.bincount(person) == np.maximum(np.minimum(every, limit), 1)).all()
    assert_allclose(np.bincount(person, pairs.weight), np.maximum(counts / 2, 1))
    if which != 3:
        assert len(np.unique(pairs.cases)) == len(panel)

    packing = pack_pairs(pairs, 16)
    (members, weight), cases = packing.pairs, packing.first_cases
    placed = np.take_along_axis(cases[:, None], members, 2).swapaxes(1, 2)[weight > 0]
    np.testing.assert_array_equal(placed, pairs.cases)
