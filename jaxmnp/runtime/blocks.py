"""Cases in blocks: the one place that pads them, sums over them and hands them to devices."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxmnp.numerics.devices import compiled, local_devices, on_cpu, parallel_map, workers
from jaxmnp.numerics.linalg import row, with_row

T = TypeVar("T")

# With a batch of draws, this many cases fit a CPU's cache and hide the cost of starting a kernel.
BLOCK = 64
# Blocks handed to a core at a time.
_CHUNK = 16
# Of an accelerator's memory, for one chunk.
_MEMORY_SHARE = 0.25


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


def _in_turn(term: Callable, shared: PyTree, blocks: PyTree, count: Array) -> PyTree:
    @jax.jit  # traced once for both uses below
    def one(k: Array) -> PyTree:
        return term(shared, jax.tree.map(lambda x: row(x, k), blocks))

    def fill(k: Array, out: PyTree) -> PyTree:
        return jax.tree.map(lambda whole, part: with_row(whole, k, part), out, one(k))

    start = jnp.zeros_like(count)
    shapes = jax.eval_shape(one, start)
    empty = jax.tree.map(lambda x: jnp.zeros((_CHUNK, *x.shape), x.dtype), shapes)
    return lax.fori_loop(start, count, fill, empty)


def _at_once(term: Callable, shared: PyTree, blocks: PyTree, count: Array) -> PyTree:
    return jax.vmap(lambda block: term(shared, block))(blocks)


@functools.cache
def _chunk(in_turn: bool, use: str) -> Callable:
    return compiled(_in_turn if in_turn else _at_once, use, static_argnums=0)


def _chunk_sizes(term: Callable, shared: PyTree, blocks: PyTree, total: int) -> tuple[int, int]:
    """How many blocks a chunk has room for, and how many it takes."""
    share = -(-total // len(workers()))
    if on_cpu():
        # Few chunks, since each call costs as much as a block or two, and of equal size.
        return _CHUNK, -(-share // -(-share // _CHUNK))
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct((1, *x.shape[1:]), x.dtype), blocks)
    leaves, structure = jax.tree.flatten((jax.eval_shape(lambda x: x, shared), one))
    free = (local_devices()[0].memory_stats() or {}).get("bytes_limit", 2**32)
    fitting = max(1, int(_MEMORY_SHARE * free / _working_set(term, structure, tuple(leaves))))
    room = min(2 ** (fitting.bit_length() - 1), 2 ** (share - 1).bit_length())
    return room, room


@functools.lru_cache(maxsize=64)
def _working_set(term: Callable, structure: Any, leaves: tuple) -> int:
    """The bytes that one block takes, as the compiler counts them."""
    arguments = (*jax.tree.unflatten(structure, leaves), np.int32(1))
    use: Any = (
        jax.jit(_at_once, static_argnums=0).lower(term, *arguments).compile().memory_analysis()
    )
    return use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes + 1


def map_blocks(
    term: Callable[[PyTree, PyTree], PyTree],
    shared: PyTree,
    blocks: PyTree,
    digest: Callable[[slice, PyTree], T],
    use: str = "hot",
    order: Int[np.ndarray, "blocks B"] | None = None,
) -> Iterator[T]:
    """Compile `term(shared, block)`, run it on every block, and yield a digest of each chunk.

    The blocks stay in the host's memory, and go to the devices a chunk at a time: in turn on each
    core of a CPU, whose cache holds one, and all at once on an accelerator. `digest` gets a chunk's
    slice of the blocks and its outputs, as NumPy arrays. `use` is as for `compiled`. With an
    `order`, the blocks are made of those slots, numbered across all blocks.
    """
    blocks, shared = jax.tree.map(np.asarray, blocks), jax.device_put(shared)
    total, chunk = len(jax.tree.leaves(blocks)[0]), _chunk(on_cpu(), use)
    room, size = _chunk_sizes(term, shared, blocks, total)

    def outputs(first: int, count: int) -> PyTree:
        rows = np.minimum(np.arange(first, first + room), total - 1)
        taken = rows if order is None else np.divmod(order[rows], order.shape[1])
        return chunk(term, shared, jax.tree.map(lambda x: x[taken], blocks), np.int32(count))

    def run(first: int) -> T:
        count = min(size, total - first)
        found = jax.tree.map(lambda x: np.asarray(x)[:count], outputs(first, count))
        return digest(slice(first, first + count), found)

    return parallel_map(run, range(0, total, size), lambda: outputs(0, 0))


def gather_blocks(
    term: Callable[[PyTree, PyTree], Any], shared: PyTree, blocks: PyTree, use: str = "hot"
) -> Any:
    """The outputs of `term` for every block, stacked, as NumPy arrays."""
    total, whole = len(jax.tree.leaves(blocks)[0]), None
    for rows, part in map_blocks(term, shared, blocks, lambda *found: found, use):
        if whole is None:
            whole = jax.tree.map(lambda x: np.empty((total, *x.shape[1:]), x.dtype), part)
        for into, x in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
            into[rows] = x
    return whole
