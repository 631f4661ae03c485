import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxmnp.runtime.blocks import block_positions, sum_blocks
from jaxmnp.runtime.chunks import gather_blocks


def term(shared, block):
    return (jnp.sin(shared * block[0]) * block[1]).sum()


@given(st.integers(1, 500))
def test_blocks_hold_every_position_in_order(count):
    order = np.arange(count)[::-1]
    positions = block_positions(order)
    assert_array_equal(positions.ravel()[:count], order)
    assert positions.size - count < positions.shape[1]


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("argnums", "at_once"), [(0, 1), (1, 1), ((0, 1), 1), ((0, 1), 2)])
def test_a_blocked_sum_has_the_derivatives_of_the_plain_one(argnums, at_once, monkeypatch):
    monkeypatch.setattr("jaxmnp.runtime.blocks._at_once", lambda *_: at_once)
    shared, x, counts = jnp.array([0.3, -1.0]), jnp.arange(6.0).reshape(3, 2), jnp.arange(3)

    def blocked(shared, x):
        return sum_blocks(shared, (x, counts), term=term)

    def plain(shared, x):
        return term(shared, (x, counts[:, None]))

    for transform in (jax.value_and_grad, jax.hessian):
        found, expected = (
            jax.tree.leaves(transform(f, argnums)(shared, x)) for f in (blocked, plain)
        )
        for a, b in zip(found, expected, strict=True):
            assert_allclose(a, b, atol=1e-12)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("count", [1, 9, 150])
def test_chunks_come_back_in_order_and_in_float64(count):
    blocks = np.arange(2.0 * count).reshape(count, 2)
    assert_array_equal(gather_blocks(jnp.add, np.float64(1e-12), blocks), blocks + 1e-12)
