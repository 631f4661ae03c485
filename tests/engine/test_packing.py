import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxmnp.engine.packing import people


@given(st.lists(st.integers(1, 300), min_size=1, max_size=60), st.booleans(), st.integers(0, 99))
def test_each_person_has_one_place_in_one_block_with_all_their_cases(counts, one_row, seed):
    rng = np.random.default_rng(seed)
    panel = rng.permutation(np.repeat(np.arange(len(counts)), counts))
    packing = people(rng.permutation(len(panel)), panel, one_row)
    assert sorted(packing.cases[packing.cases >= 0]) == list(range(len(panel)))
    assert packing.is_first.sum() == len(counts)
    assert not (one_row and packing.spans_rows)
    for block, row in zip(*np.nonzero(packing.is_first), strict=True):
        cases = packing.cases[block][packing.draw_id[block] == packing.draw_id[block, row]]
        person = panel[packing.cases[block, row, 0]]
        assert sorted(cases[cases >= 0]) == list(np.flatnonzero(panel == person))


def test_one_long_history_does_not_pad_the_short_ones():
    panel = np.repeat(np.arange(1001), [400] + [4] * 1000)
    assert people(np.arange(len(panel)), panel, False).cases.size < 1.1 * len(panel)
