"""Cases in blocks of equal size, and a map and a sum over them that JAX can trace."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxmnp.numerics import devices
from jaxmnp.runtime.chunks import Term, blocks_that_fit

# With a batch of draws, this many cases fit a CPU's cache and hide the cost of starting a kernel.
BLOCK = 64
# The share of an accelerator's memory that a traced map may take for its values alone. The rest is
# for what the caller's `grad`, `vmap` or `hessian` adds, which cannot be known here.
_TRACED_SHARE = 1 / 32


def block_positions(order: Int[np.ndarray, " N"]) -> Int[np.ndarray, "blocks B"]:
    """Positions in blocks of equal size; the last position repeats to fill the last block."""
    size = min(BLOCK, len(order))
    return np.pad(order, (0, -len(order) % size), mode="edge").reshape(-1, size)


def map_traced(term: Term, shared: PyTree, blocks: PyTree) -> PyTree:
    """`term(shared, block)` for every block: in turn on a CPU, and else as many at once as fit."""
    return _map(lambda block: term(shared, block), blocks, _at_once(term, shared, blocks))


def _at_once(term: Term, shared: PyTree, blocks: PyTree) -> int:
    return 1 if devices.on_cpu() else blocks_that_fit(term, shared, blocks, _TRACED_SHARE)


def _map(function: Callable, blocks: PyTree, at_once: int) -> PyTree:
    """The function's results for every block, computed `at_once` blocks at a time."""
    if at_once == 1:
        return lax.map(function, blocks)
    # `lax.map` with a `batch_size` would fail on empty results, and trace a remainder twice.
    total = len(jax.tree.leaves(blocks)[0])
    trips = math.ceil(total / at_once)
    size = math.ceil(total / trips)

    def by_trip(x: Array) -> Array:
        padding = [(0, trips * size - total)] + [(0, 0)] * (x.ndim - 1)
        padded = jnp.pad(x, padding, mode="edge") if x.size else x
        return padded.reshape(trips, size, *x.shape[1:])

    results = lax.map(jax.vmap(function), jax.tree.map(by_trip, blocks))
    return jax.tree.map(lambda x: x.reshape(trips * size, *x.shape[2:])[:total], results)


@eqx.filter_custom_jvp
def sum_blocks(
    shared: PyTree, blocks: PyTree, *, term: Callable[[PyTree, PyTree], Float[Array, ""]]
) -> Float[Array, ""]:
    """Σ term(shared, block). The gradient is taken block by block, so nothing else is stored."""
    return map_traced(term, shared, blocks).sum()


@sum_blocks.def_jvp
@devices.unrounded_products()
def _sum_blocks_jvp(primals: tuple, tangents: tuple, *, term: Callable) -> tuple[Array, Array]:
    moving = jax.tree.map(lambda t: t is not None, tangents, is_leaf=lambda t: t is None)
    (shared, blocks), (still, still_blocks) = eqx.partition(primals, moving)

    def moving_term(inputs: tuple, still_block: PyTree) -> Array:
        return term(*eqx.combine(inputs, (still, still_block)))

    def with_gradient(parts: tuple) -> tuple[Array, tuple]:
        block, still_block = parts
        return jax.value_and_grad(moving_term)((shared, block), still_block)

    at_once = _at_once(term, *primals)
    values, (wrt_shared, wrt_blocks) = _map(with_gradient, (blocks, still_blocks), at_once)
    gradient = (jax.tree.map(lambda x: x.sum(0), wrt_shared), wrt_blocks)
    pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(tangents), strict=True)
    return values.sum(), sum(((g * t).sum() for g, t in pairs), jnp.zeros((), values.dtype))
