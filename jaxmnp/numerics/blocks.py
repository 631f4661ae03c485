"""Cases in blocks: the one place that pads them, sums over them and spreads them over cores."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

T = TypeVar("T")

# With a batch of draws, this many cases fit a CPU's cache and hide the cost of starting a kernel.
BLOCK = 64
# Blocks handed to a core at a time.
_CHUNK = 8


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


def _chunk(term: Callable, shared: PyTree, blocks: PyTree, first: Array, count: Array) -> PyTree:
    @jax.jit  # traced once for both uses below
    def one(k: Array) -> PyTree:
        return term(shared, jax.tree.map(lambda x: x[first + k], blocks))

    def fill(k: Array, out: PyTree) -> PyTree:
        return jax.tree.map(lambda whole, part: whole.at[k].set(part), out, one(k))

    start = jnp.zeros_like(count)
    shapes = jax.eval_shape(one, start)
    empty = jax.tree.map(lambda x: jnp.zeros((_CHUNK, *x.shape), x.dtype), shapes)
    return lax.fori_loop(start, count, fill, empty)


_chunk_anywhere = jax.jit(_chunk, static_argnums=0)
# XLA leaves AVX-512 unused unless asked; other processors ignore the request.
_chunk_on_cpu = jax.jit(
    _chunk, static_argnums=0, compiler_options={"xla_cpu_prefer_vector_width": 512}
)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def map_blocks(
    term: Callable[[PyTree, PyTree], PyTree],
    shared: PyTree,
    blocks: PyTree,
    digest: Callable[[slice, PyTree], T],
) -> Iterator[T]:
    """Compile `term(shared, block)`, run it on every block, and yield a digest of each chunk.

    `digest` gets a chunk's slice of the blocks and its outputs, as NumPy arrays. Chunks run on all
    cores but come back in order, so the result does not depend on how many there are.
    """
    on_cpu, x64 = jax.default_backend() == "cpu", jax.enable_x64.value
    compiled = _chunk_on_cpu if on_cpu else _chunk_anywhere
    total = len(jax.tree.leaves(blocks)[0])
    size = min(_CHUNK, -(-total // 8) + 1)
    shared, blocks = jax.device_put((shared, blocks))
    # Compiling here keeps the threads from each doing it, and lets Ctrl-C through.
    compiled(term, shared, blocks, np.int32(0), np.int32(0))

    def run(first: int) -> T:
        count = min(size, total - first)
        with jax.enable_x64(x64):  # the setting is local to a thread
            out = compiled(term, shared, blocks, np.int32(first), np.int32(count))
            out = jax.tree.map(lambda x: np.asarray(x)[:count], out)
        return digest(slice(first, first + count), out)

    pool = ThreadPoolExecutor(_cores() if on_cpu else 1)
    try:
        yield from pool.map(run, range(0, total, size))
    finally:
        pool.shutdown(cancel_futures=True)


def gather_blocks(term: Callable[[PyTree, PyTree], Any], shared: PyTree, blocks: PyTree) -> Any:
    """The outputs of `term` for every block, stacked, as NumPy arrays."""
    chunks = map_blocks(term, shared, blocks, lambda _, out: out)
    return jax.tree.map(lambda *parts: np.concatenate(parts), *chunks)
