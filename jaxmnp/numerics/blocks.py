"""Cases in blocks: the one place that pads them, sums over them and spreads them over cores."""

import os
from collections.abc import Callable, Iterable, Iterator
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
_CPU_OPTIONS = {
    # XLA leaves AVX-512 unused unless asked; other processors ignore the request.
    "xla_cpu_prefer_vector_width": 512,
    # Splitting kernels this small over threads costs several times what it saves.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}


def block_positions(order: Int[np.ndarray, " N"], size: int = BLOCK) -> Int[np.ndarray, "blocks B"]:
    """Positions in blocks of equal size; the last position repeats to fill the last block."""
    size = min(size, len(order))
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


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def compiled(function: Callable, **settings: Any) -> Callable:
    """`jax.jit`, for a function that runs on one core of a CPU, or on an accelerator."""
    anywhere = jax.jit(function, **settings)
    on_cpu = jax.jit(function, compiler_options=_CPU_OPTIONS, **settings)
    return lambda *args: (on_cpu if jax.default_backend() == "cpu" else anywhere)(*args)


_compiled_chunk = compiled(_chunk, static_argnums=0)


def _in_this_precision(task: Callable[..., T]) -> Callable[..., T]:
    x64 = jax.enable_x64.value

    def run(*arguments: Any) -> T:
        with jax.enable_x64(x64):  # the setting is local to a thread
            return task(*arguments)

    return run


def in_background(task: Callable[[], T]) -> Callable[[], T]:
    """Start a task, such as a compilation, on another core. What is returned waits for it."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(_in_this_precision(task))
    pool.shutdown(wait=False)
    return future.result


def on_cores(task: Callable[[Any], T], items: Iterable) -> Iterator[T]:
    """`map(task, items)`, run on all cores, and yielded in order."""
    pool = ThreadPoolExecutor(_cores() if jax.default_backend() == "cpu" else 1)
    try:
        yield from pool.map(_in_this_precision(task), items)
    finally:
        pool.shutdown(cancel_futures=True)


def map_blocks(
    term: Callable[[PyTree, PyTree], PyTree],
    shared: PyTree,
    blocks: PyTree,
    digest: Callable[[slice, PyTree], T],
    used: int | None = None,
) -> Iterator[T]:
    """Compile `term(shared, block)`, run it on every block, and yield a digest of each chunk.

    `digest` gets a chunk's slice of the blocks and its outputs, as NumPy arrays. Chunks run on all
    cores but come back in order, so the result does not depend on how many there are. If only
    so many blocks are `used`, the rest are padding.
    """
    total = used or len(jax.tree.leaves(blocks)[0])
    size = min(_CHUNK, -(-total // 8) + 1)
    shared, blocks = jax.device_put((shared, blocks))
    # Compiling here keeps the threads from each doing it, and lets Ctrl-C through.
    _compiled_chunk(term, shared, blocks, np.int32(0), np.int32(0))

    def run(first: int) -> T:
        count = min(size, total - first)
        out = _compiled_chunk(term, shared, blocks, np.int32(first), np.int32(count))
        return digest(
            slice(first, first + count), jax.tree.map(lambda x: np.asarray(x)[:count], out)
        )

    return on_cores(run, range(0, total, size))


def gather_blocks(
    term: Callable[[PyTree, PyTree], Any], shared: PyTree, blocks: PyTree, used: int | None = None
) -> Any:
    """The outputs of `term` for every block, stacked, as NumPy arrays. Padding gets zeros."""
    total = len(jax.tree.leaves(blocks)[0])

    def joined(*parts: np.ndarray) -> np.ndarray:
        padding = np.zeros((total - (used or total), *parts[0].shape[1:]), parts[0].dtype)
        return np.concatenate([*parts, padding])

    return jax.tree.map(joined, *map_blocks(term, shared, blocks, lambda _, out: out, used))
