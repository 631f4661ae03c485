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
from jaxmnp.runtime import memory, progress
from jaxmnp.runtime.compilation import CompiledFunction, compiled

T = TypeVar("T")
Term = Callable[[PyTree, PyTree], PyTree]

# Blocks handed to a core at a time. A call costs about as much as one block on few draws.
_CPU_BLOCKS = 16
# The `share` that gives a core one block at a time, for slow blocks: Ctrl-C waits for a chunk.
ONE_BLOCK = 1 / _CPU_BLOCKS
# Quick blocks go in chunks of about this many numbers, so that Python's part of each is small.
_QUICK_NUMBERS = 2**17
# The share of an accelerator's memory for the work on one chunk. On an H100 a batch of such a
# chunk takes a few milliseconds, and larger chunks are no faster.
_WORKING_SHARE = 1 / 32
# An accelerator's share of memory for one data set. A fit may keep two sets, and a subsample.
_DATA_SHARE = 0.3
# The most bytes of data that are kept on a CPU device. With more, copying takes little of the time,
# and a third copy of the data would take much memory.
_CPU_DATA = 2**27
# The bytes of memory to assume for a device that does not state its memory.
_USUAL_MEMORY = 2**32
# The number of chunk sizes that an accelerator may use between two powers of two.
_SIZES_PER_DOUBLING = 4


class Chunk(NamedTuple):
    """`count` blocks from the `first`, padded to `room`. `device` is None with only one device."""

    first: int
    count: int  # type: ignore[assignment]
    room: int
    device: Any = None

    def take(self, blocks: PyTree, padded: bool = True) -> PyTree:
        """This chunk's part of all the blocks."""
        total = len(jax.tree.leaves(blocks)[0])
        last = self.first + (self.room if padded else self.count)
        index: Any = slice(self.first, last)
        if last > total:
            index = np.minimum(np.arange(self.first, last), total - 1)
        return jax.tree.map(lambda x: x[index], blocks)

    def put(self, tree: PyTree) -> PyTree:
        return jax.device_put(tree, self.device)

    def run(self, term: Term, shared: PyTree, blocks: PyTree, use: str) -> PyTree:
        """`term(shared, block)` for each block of the chunk. `use` is as for `compiled`."""
        return _compiled(devices.on_cpu(), use)(term, shared, blocks, np.int32(self.count))

    def prepare(self, term: Term, shared: PyTree, blocks: PyTree, use: str) -> None:
        """Start compiling the program that `run` needs, in the background."""
        _compiled(devices.on_cpu(), use).prepare(term, shared, blocks, np.int32(self.count))

    def fetch(self, outputs: PyTree) -> PyTree:
        """The chunk's outputs as NumPy arrays, without the padding."""
        return jax.tree.map(lambda x: np.asarray(x)[: self.count], outputs)


def _in_turn(term: Term, shared: PyTree, blocks: PyTree, count: Array) -> PyTree:
    @jax.jit  # so that it is traced once for both uses below
    def block_outputs(k: Array) -> PyTree:
        return term(shared, jax.tree.map(lambda x: row(x, k), blocks))

    def fill(k: Array, outputs: PyTree) -> PyTree:
        return jax.tree.map(lambda whole, part: with_row(whole, k, part), outputs, block_outputs(k))

    start = jnp.zeros_like(count)
    shapes = jax.eval_shape(block_outputs, start)
    room = len(jax.tree.leaves(blocks)[0])
    empty = jax.tree.map(lambda x: jnp.zeros((room, *x.shape), x.dtype), shapes)
    return lax.fori_loop(start, count, fill, empty)


def _at_once(term: Term, shared: PyTree, blocks: PyTree, count: Array) -> PyTree:
    return jax.vmap(traced_once(term), (None, 0))(shared, blocks)


@functools.lru_cache(maxsize=64)
def traced_once(term: Term) -> Term:
    """The term under `jit`, so that measuring its memory and compiling it share one trace."""
    return jax.jit(term)


@functools.cache
def _compiled(in_turn: bool, use: str) -> CompiledFunction:
    return compiled(_in_turn if in_turn else _at_once, use, static=1)


def cut(total: int, room: int) -> list[Chunk]:
    """Cut `total` blocks into the fewest chunks of similar size that the workers share evenly."""
    workers = devices.workers()
    rounds = -(-total // (room * len(workers)))
    size = -(-total // (rounds * len(workers)))
    return [
        Chunk(first, min(size, total - first), room, workers[k % len(workers)])
        for k, first in enumerate(range(0, total, size))
    ]


def chunks_for(term: Term, shared: PyTree, blocks: PyTree, share: float = 1.0) -> list[Chunk]:
    """The chunks for these blocks: small ones on a CPU, and on an accelerator as large as fit.

    On a CPU, `share` multiplies the usual number of blocks in a chunk.
    """
    total = len(jax.tree.leaves(blocks)[0])
    if devices.on_cpu():
        return cut_for_cores(total, share)
    return cut(total, equal_room(total, blocks_in_a_chunk(term, shared, blocks)))


def share_for(numbers: int) -> float:
    """The `share` for blocks that take few draws, and that each hold this many numbers."""
    return max(1, _QUICK_NUMBERS // (_CPU_BLOCKS * numbers))


def cut_for_cores(total: int, share: float) -> list[Chunk]:
    """A CPU's chunks, with a `share` of the usual number of blocks in each."""
    return cut(total, math.ceil(share * _CPU_BLOCKS))


def room_for(count: int) -> int:
    """`count` rounded up by under a quarter, to one of few sizes, since each size is compiled."""
    step = max(1, 2 ** (count.bit_length() - 1) // _SIZES_PER_DOUBLING)
    return count + -count % step


def equal_room(total: int, fitting: int) -> int:
    """The padded size, at most `fitting`, of the fewest equal chunks for an accelerator."""
    per_device = -(-total // len(devices.workers()))
    rounds = -(-per_device // fitting)
    return min(room_for(-(-per_device // rounds)), fitting)


def blocks_in_a_chunk(term: Term, shared: PyTree, blocks: PyTree) -> int:
    """The most blocks that a chunk may have on an accelerator."""
    size = memory.working_set(term, shared, blocks, on_disk=True)
    return max(1, int(_WORKING_SHARE * _memory() / size))


def blocks_that_fit(term: Term, shared: PyTree, blocks: PyTree, share: float) -> int:
    """The number of blocks that an accelerator can work on at once, in this share of its memory."""
    return max(1, int(share * _memory() / memory.working_set(term, shared, blocks)))


def _memory() -> int:
    return memory.stated_bytes() or _USUAL_MEMORY


def fits_on_devices(data: PyTree) -> bool:
    """Whether these arrays may stay on each device between evaluations."""
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(data))
    return size <= (_CPU_DATA if devices.on_cpu() else _DATA_SHARE * _memory())


def map_chunks(task: Callable[[Chunk], T], chunks: list[Chunk], compile_first: bool) -> Iterator[T]:
    """`map(task, chunks)` on all workers.

    With `compile_first`, the task first runs once on a chunk of zero blocks, so that the threads
    of a CPU do not each compile it.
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
    share: float = 1.0,
) -> Iterator[T]:
    """Compile `term(shared, block)`, run it on every block, and yield a digest of each chunk.

    `digest` gets a chunk's slice of the blocks and its outputs, as NumPy arrays. `use` is as for
    `compiled`. On a CPU, `share` multiplies the usual number of blocks in a chunk.
    """
    blocks = jax.tree.map(np.asarray, blocks)
    shared = jax.device_put(shared)

    def task(chunk: Chunk) -> Any:
        outputs = chunk.run(term, shared, chunk.take(blocks), use)
        if not chunk.count:
            return None
        return digest(slice(chunk.first, chunk.first + chunk.count), chunk.fetch(outputs))

    return map_chunks(task, chunks_for(term, shared, blocks, share), compile_first=True)


def gather_blocks(
    term: Term, shared: PyTree, blocks: PyTree, use: str = "hot", share: float = 1.0
) -> Any:
    """The outputs of `term` for every block, stacked, as NumPy arrays."""
    total = len(jax.tree.leaves(blocks)[0])
    whole = None
    for positions, part in map_blocks(term, shared, blocks, lambda *both: both, use, share):
        progress.tick_current()
        if whole is None:
            whole = jax.tree.map(lambda x: np.empty((total, *x.shape[1:]), x.dtype), part)
        for into, x in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
            into[positions] = x
    return whole
