import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxmnp.engine import packing
from jaxmnp.estimators.maximize import allocation
from jaxmnp.runtime.hosts import ALONE


def test_only_poorly_sampled_people_get_more_draws():
    shares = np.array([[0.9, 0.8, 0.8, 0.75, 0.7, 0.4, 0.01]])
    multiples = allocation.multiples(shares, np.ones(shares.shape, bool), ALONE)
    assert multiples.tolist() == [[1, 1, 1, 1, 1, 4, allocation.MOST_MULTIPLE]]


@given(st.lists(st.integers(1, 80), min_size=2, max_size=60), st.integers(0, 100))
def test_regrouping_keeps_every_slot_and_each_person_in_one_block(lengths, seed):
    panel = np.repeat(np.arange(len(lengths)), lengths)
    laid = packing.people(np.arange(len(panel)), panel, one_row=False)
    multiples = 2 ** np.random.default_rng(seed).integers(4, size=laid.draw_id.size)[laid.draw_id]
    order = allocation.grouped(multiples, laid.draw_id, laid.is_first)
    assert sorted(order.ravel()) == list(range(order.size))
    blocks = [set(block) for block in laid.draw_id.ravel()[order]]
    assert sum(map(len, blocks)) == len(set.union(*blocks))
