import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmnp.data import dense_blocks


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
