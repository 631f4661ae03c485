import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxmnp.data import Design, canonical_order, canonical_ranks, dense_blocks, fingerprint


@pytest.mark.parametrize("formula", ["cost + seat | income | time + cost", "0", "0 | 0"])
def test_blocks_give_the_utilities_of_the_layout(trips, read, encode, monkeypatch, formula):
    encoding, design = encode(formula, read(trips), "air")
    count, layout = len(encoding.names), encoding.layout
    monkeypatch.setattr("jaxmnp.data.design._BLOCK_BYTES", 2 * 3 * 8 * max(count, 1))
    rows, blocks = zip(*dense_blocks(design, layout), strict=True)
    assert rows == (slice(0, 2), slice(2, 3))
    b = np.append(np.random.default_rng(0).normal(size=count), 0)
    utility = (
        design.generic @ b[layout.generic]
        + design.case @ b[layout.case].T
        + (design.specific * b[layout.specific]).sum(-1)
    )
    assert_allclose(np.concatenate(blocks) @ b[:-1], utility * design.available)


def test_blocks_with_adjacent_cases_hold_the_same_numbers(trips, read, encode, monkeypatch):
    encoding, design = encode("cost + seat | income | time", read(trips))
    monkeypatch.setattr("jaxmnp.data.design._CACHED_CASES", 2)
    ((_, whole),) = dense_blocks(design, encoding.layout)
    blocks = [block for _, block in dense_blocks(design, encoding.layout, cases_adjacent=True)]
    assert [len(block) for block in blocks] == [2, 1]
    assert_array_equal(np.concatenate(blocks), whole)


def random_design(cases, values):
    """A design whose cells take this many values, so that few values give many equal cases."""
    rng = np.random.default_rng(cases)
    return Design(
        generic=rng.integers(-values, values, (cases, 2, 2)) / 7,
        case=np.ones((cases, 1)),
        specific=np.zeros((cases, 2, 0)),
        available=np.ones((cases, 2), dtype=bool),
        chosen=rng.integers(2, size=cases),
        weight=rng.integers(1, 3, cases) / 2,
    )


@pytest.mark.parametrize("values", [1, 5, 10**6])
@pytest.mark.parametrize("cases", [1, 2047, 2048, 2049, 5000])
def test_fingerprints_and_ranks_follow_their_definitions(cases, values):
    design = random_design(cases, values)
    rng = np.random.default_rng(0)
    wanted = np.zeros(cases)
    for part in (design.available, design.generic, design.case):
        for column in part.reshape(cases, -1).T:
            wanted += column * (rng.random() / (np.abs(column).max() or 1.0))
    key = fingerprint(design)
    assert_array_equal(key, wanted)

    order = np.lexsort([design.weight, design.chosen, key])
    assert_array_equal(canonical_ranks(design, None, key), np.argsort(order))
    assert_array_equal(canonical_order(design, None), order)
    panel = np.arange(cases) // 2
    person = np.bincount(panel[order], (key + np.sqrt(2 + design.chosen))[order] ** 2)
    order = np.lexsort([design.chosen, key, design.weight, person[panel]])
    assert_array_equal(canonical_order(design, panel), order)
