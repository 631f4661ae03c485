"""Blocks go to the devices a chunk at a time.

A core of a CPU takes a chunk's blocks in turn, since its cache holds one. An accelerator takes them
all at once. Chunks have a fixed shape, so the compiled code does not depend on the number of cases.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxmnp.numerics import devices
from jaxmnp.numerics.linalg import row, with_row
from jaxmnp.runtime.compilation import CompiledFunction, compiled

T = TypeVar("T")
Term = Callable[[PyTree, PyTree], PyTree]

# Blocks handed to a core at a time. A call costs about as much as one block on few draws.
_CPU_BLOCKS = 16
# Of an accelerator's memory, for the work on one chunk.
_WORKING_SHARE = 0.25
# Of its memory, for data that stay there. A fit keeps up to three adaptations of them.
_DATA_SHARE = 0.2
# The same on a CPU, in bytes. Beyond this, copying takes little of the time and a third copy of
# the data would be felt.
_CPU_DATA = 2**27
# Assumed for a device that does not state its memory, in bytes.
_USUAL_MEMORY = 2**32


class Chunk(NamedTuple):
    """`count` blocks from the `first`, padded to `room` blocks, and its device among several."""

    first: int
    count: int  # type: ignore[assignment]
    room: int
    device: Any = None

    def take(self, blocks: PyTree, padded: bool = True) -> PyTree:
        """Its part of all the blocks."""
        total = len(jax.tree.leaves(blocks)[0])
        last = self.first + (self.room if padded else self.count)
        index: Any = slice(self.first, last)
        if last > total:
            index = np.minimum(np.arange(self.first, last), total - 1)
        return jax.tree.map(lambda x: x[index], blocks)

    def put(self, tree: PyTree) -> PyTree:
        return jax.device_put(tree, self.device)

    def run(self, term: Term, shared: PyTree, blocks: PyTree, use: str) -> PyTree:
        """`term(shared, block)` for each of its blocks, compiled for that `use`."""
        return _compiled(devices.on_cpu(), use)(term, shared, blocks, np.int32(self.count))

    def prepare(self, term: Term, shared: PyTree, blocks: PyTree, use: str) -> None:
        """Begin to compile what `run` would."""
        _compiled(devices.on_cpu(), use).prepare(term, shared, blocks, np.int32(self.count))

    def fetch(self, outputs: PyTree) -> PyTree:
        """As NumPy arrays, without the padding."""
        return jax.tree.map(lambda x: np.asarray(x)[: self.count], outputs)


def _in_turn(term: Term, shared: PyTree, blocks: PyTree, count: Array) -> PyTree:
    @jax.jit  # traced once for both uses below
    def one(k: Array) -> PyTree:
        return term(shared, jax.tree.map(lambda x: row(x, k), blocks))

    def fill(k: Array, outputs: PyTree) -> PyTree:
        return jax.tree.map(lambda whole, part: with_row(whole, k, part), outputs, one(k))

    start = jnp.zeros_like(count)
    shapes = jax.eval_shape(one, start)
    room = len(jax.tree.leaves(blocks)[0])
    empty = jax.tree.map(lambda x: jnp.zeros((room, *x.shape), x.dtype), shapes)
    return lax.fori_loop(start, count, fill, empty)


def _at_once(term: Term, shared: PyTree, blocks: PyTree, count: Array) -> PyTree:
    return jax.vmap(lambda block: term(shared, block))(blocks)


@functools.cache
def _compiled(in_turn: bool, use: str) -> CompiledFunction:
    return compiled(_in_turn if in_turn else _at_once, use, static=1)


def cut(total: int, room: int) -> list[Chunk]:
    """As few chunks as give every worker the same number, and of about equal size."""
    workers = devices.workers()
    rounds = -(-total // (room * len(workers)))
    size = -(-total // (rounds * len(workers)))
    return [
        Chunk(first, min(size, total - first), room, workers[k % len(workers)])
        for k, first in enumerate(range(0, total, size))
    ]


def chunks_for(term: Term, shared: PyTree, blocks: PyTree, share: float = 1.0) -> list[Chunk]:
    """For a CPU's cores, or as large as fit an accelerator's memory.

    A `share` multiplies their usual size. On an accelerator it can only make them smaller.
    """
    total = len(jax.tree.leaves(blocks)[0])
    if devices.on_cpu():
        return cut(total, math.ceil(share * _CPU_BLOCKS))
    fitting = blocks_that_fit(term, shared, blocks, min(share, 1) * _WORKING_SHARE)
    per_device = -(-total // len(devices.workers()))
    # Powers of two keep down the number of shapes to compile.
    return cut(total, min(2 ** (fitting.bit_length() - 1), 2 ** (per_device - 1).bit_length()))


def blocks_that_fit(term: Term, shared: PyTree, blocks: PyTree, share: float) -> int:
    """How many an accelerator can work on at once, in that share of its memory."""
    one = jax.eval_shape(lambda whole: jax.tree.map(lambda x: x[:1], whole), blocks)
    leaves, structure = jax.tree.flatten((jax.eval_shape(lambda x: x, shared), one))
    return max(1, int(share * _memory() / _working_set(term, structure, tuple(leaves))))


def _memory() -> int:
    return (devices.local_devices()[0].memory_stats() or {}).get("bytes_limit", _USUAL_MEMORY)


def fits_on_devices(data: PyTree) -> bool:
    """Whether these arrays may stay on the devices between evaluations."""
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(data))
    if devices.on_cpu():
        return size <= _CPU_DATA
    return size <= _DATA_SHARE * _memory() * len(devices.workers())


@functools.lru_cache(maxsize=64)
def _working_set(term: Term, structure: Any, leaves: tuple) -> int:
    """The bytes that one block takes, as the compiler counts them."""
    arguments = (*jax.tree.unflatten(structure, leaves), np.int32(1))
    lowered = jax.jit(_at_once, static_argnums=0).lower(term, *arguments)
    use: Any = lowered.compile().memory_analysis()
    return use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes + 1


def map_chunks(task: Callable[[Chunk], T], chunks: list[Chunk], compile_first: bool) -> Iterator[T]:
    """`map(task, chunks)` on all workers.

    With `compile_first`, the threads of a CPU do not each compile the task. It is run once before
    them, with a count of zero, which takes no block.
    """

    def compile_task() -> None:
        if compile_first and len(chunks) > 1:
            task(chunks[0]._replace(count=0))

    return devices.parallel_map(task, chunks, compile_task)


def map_blocks(
    term: Term,
    shared: PyTree,
    blocks: PyTree,
    digest: Callable[[slice, PyTree], T],
    use: str = "hot",
    slow: bool = False,
) -> Iterator[T]:
    """Compile `term(shared, block)`, run it on every block, and yield a digest of each chunk.

    `digest` gets a chunk's slice of the blocks and its outputs, as NumPy arrays. `use` is as for
    `compiled`. A core takes `slow` blocks one to a chunk, since Ctrl-C waits for a chunk to end.
    """
    share = 1 / _CPU_BLOCKS if slow and devices.on_cpu() else 1
    blocks = jax.tree.map(np.asarray, blocks)
    shared = jax.device_put(shared)

    def task(chunk: Chunk) -> Any:
        outputs = chunk.run(term, shared, chunk.take(blocks), use)
        if not chunk.count:
            return None
        return digest(slice(chunk.first, chunk.first + chunk.count), chunk.fetch(outputs))

    return map_chunks(task, chunks_for(term, shared, blocks, share), compile_first=True)


def gather_blocks(term: Term, shared: PyTree, blocks: PyTree, use: str = "hot") -> Any:
    """The outputs of `term` for every block, stacked, as NumPy arrays."""
    total = len(jax.tree.leaves(blocks)[0])
    whole = None
    for positions, part in map_blocks(term, shared, blocks, lambda *found: found, use):
        if whole is None:
            whole = jax.tree.map(lambda x: np.empty((total, *x.shape[1:]), x.dtype), part)
        for into, x in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
            into[positions] = x
    return whole
