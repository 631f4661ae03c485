"""Cases in blocks of equal size, and a differentiable sum over them."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxmnp.runtime.chunks import gather_blocks as gather_blocks
from jaxmnp.runtime.chunks import map_blocks as map_blocks

# With a batch of draws, this many cases fit a CPU's cache and hide the cost of starting a kernel.
BLOCK = 64


def block_positions(order: Int[np.ndarray, " N"]) -> Int[np.ndarray, "blocks B"]:
    """Positions in blocks of equal size; the last position repeats to fill the last block."""
    size = min(BLOCK, len(order))
    return np.pad(order, (0, -len(order) % size), mode="edge").reshape(-1, size)


@eqx.filter_custom_jvp
def sum_blocks(
    shared: PyTree, blocks: PyTree, *, term: Callable[[PyTree, PyTree], Float[Array, ""]]
) -> Float[Array, ""]:
    """Σ term(shared, block). Its gradient is taken inside each block, so nothing else is kept."""
    return lax.map(lambda block: term(shared, block), blocks).sum()


@sum_blocks.def_jvp
def _sum_blocks_jvp(primals: tuple, tangents: tuple, *, term: Callable) -> tuple[Array, Array]:
    moving = jax.tree.map(lambda t: t is not None, tangents, is_leaf=lambda t: t is None)
    (shared, blocks), (still, still_blocks) = eqx.partition(primals, moving)

    def moving_term(inputs: tuple, still_block: PyTree) -> Array:
        return term(*eqx.combine(inputs, (still, still_block)))

    def step(total: PyTree, block: tuple) -> tuple[PyTree, tuple]:
        value, (mine, its) = jax.value_and_grad(moving_term)((shared, block[0]), block[1])
        return jax.tree.map(jnp.add, total, mine), (value, its)

    zeros = jax.tree.map(jnp.zeros_like, shared)
    total, (values, each) = lax.scan(step, zeros, (blocks, still_blocks))
    pairs = zip(jax.tree.leaves((total, each)), jax.tree.leaves(tangents), strict=True)
    return values.sum(), sum(((g * t).sum() for g, t in pairs), jnp.zeros((), values.dtype))
