"""A pass over the blocks on an accelerator, where Xβ and the sums are compiled too.

Data that fit stay on the device in their own order, once for all the adaptations and weights of a
fit, and each chunk is gathered there. Larger data go over a chunk at a time.

A GPU takes seconds to compile a kernel, and milliseconds to run it. So each kernel of a fit has one
size of chunk and one width of batch, for the whole sample and a subsample, and for any draws.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from jaxmnp.engine import mixed_precision, pass_steps
from jaxmnp.engine.base import Engine, Shared
from jaxmnp.engine.packing import Block
from jaxmnp.engine.pass_steps import Inputs, Kernel
from jaxmnp.engine.scores import Data
from jaxmnp.models.reduced import Columns, Slopes
from jaxmnp.numerics import devices
from jaxmnp.runtime import chunks as chunking
from jaxmnp.runtime.chunks import Chunk, Term
from jaxmnp.runtime.compilation import compiled
from jaxmnp.runtime.copies import Copies
from jaxmnp.runtime.empty_arrays import without_empty_results

T = TypeVar("T")
# The numbers of a chunk's blocks, or of the rows of each. Padding is written as ~number.
Index = Int[Any, "room *B"]

# A fit keeps up to this many adaptations of the draws, besides the blocks' own.
_ADAPTATIONS = 3
# A batch of this many contrasts times draws keeps a GPU busy. A small sample takes wider batches.
_BUSY = 2**23
# The least and the most that a batch is wider than a CPU's.
_WIDENINGS = (2, 16)


class _Sample(NamedTuple):
    """All the blocks with their columns, or one chunk's."""

    blocks: Block
    columns: Columns

    @property
    def data(self) -> Data:
        blocks = self.blocks
        return Data(self.columns, blocks.design.chosen, blocks.weight, blocks.draw_id)

    def taken(self, index: Index) -> "_Sample":
        """The blocks or rows at this index, in NumPy or in JAX. Padding has no weight."""
        if index.ndim == 2:
            data = pass_steps.regrouped(self.data, index)
            return _Sample(pass_steps.regrouped(self.blocks, index), data.columns)
        numbers = index.__array_namespace__().where(index < 0, ~index, index)
        blocks, columns = jax.tree.map(lambda x: x[numbers], self)
        return _Sample(blocks._replace(weight=blocks.weight * (index >= 0)[:, None]), columns)


def _with_offset(
    rounded: bool, sample: _Sample, index: Index | None, slopes: Slopes
) -> tuple[Data, tuple[Block, Array]]:
    """A chunk's data for the sums, and its blocks and their offset for the kernel."""
    part = sample if index is None else sample.taken(index)
    blocks = devices.in_float32(part.blocks) if rounded else devices.in_precision(part.blocks)
    return part.data, (blocks, pass_steps.offset(rounded, part.data, slopes))


_compiled_with_offset = without_empty_results(_with_offset, "warm", static=1)
_replaced = compiled(mixed_precision.replaced, "warm")


@cache
def _all_steps(term: Term, sums: Callable | None) -> Term:
    """All the work of a pass on one block, which is traced only to measure its memory."""

    def steps(common: tuple[Shared, PyTree], part: _Sample) -> PyTree:
        shared, given = common
        blocks = part.blocks
        offset = jnp.zeros(blocks.design.available.shape)
        results = chunking.traced_once(term)(shared, (blocks, offset))
        as_chunk = jax.tree.map(lambda x: x[None], (part.data, results))
        # The kernel takes a copy of the blocks, which lasts as long as the results do.
        copy = jax.tree.map(jnp.copy, part)
        return copy, results, None if sums is None else sums(*as_chunk, given)

    return steps


class _Group(NamedTuple):
    """A chunk, the numbers of its blocks, and the largest multiple of the draws among them."""

    chunk: Chunk
    blocks: Int[np.ndarray, " n"]
    multiple: int


@dataclass(frozen=True)
class AcceleratorPass:
    """The passes of one `Passes` on an accelerator. The fields are as in that class."""

    engine: Engine
    blocks: Block
    columns: Columns
    order: Int[np.ndarray, "blocks B"] | None
    whole_blocks: int
    _copies: Copies = field(default_factory=Copies, init=False)
    _plans: dict[Kernel, list[_Group]] = field(default_factory=dict, init=False)
    _indices: dict[tuple, Array] = field(default_factory=dict, init=False)

    def run(
        self, kernel: Kernel, summarize: Callable[[Data, PyTree], T], inputs: Inputs, given: PyTree
    ) -> Iterator[tuple[Int[np.ndarray, " n"], T]]:
        """For each chunk, the numbers of its rows, and `summarize` of its data and results."""
        groups = self._groups(kernel, inputs, given)

        def of_group(number: int) -> tuple[Int[np.ndarray, " n"], T]:
            group = groups[number]
            chunk = group.chunk
            key = (kernel, number)
            data, blocks = self._chunk(group, inputs.rounded, inputs.slopes, key)
            with pass_steps.computing(inputs.rounded):
                results = self._results(kernel, group, inputs.first, blocks)
            if not inputs.rounded:
                return self._rows(group), summarize(data, results)
            unsafe = pass_steps.unsafe_blocks(chunk, inputs, data, blocks, results)
            # The summary is queued before the host waits to see which blocks are unsafe.
            summary = summarize(data, results)
            if (unsafe := np.asarray(unsafe))[: chunk.count].any():
                _, blocks = self._chunk(group, False, inputs.slopes, key)
                exact = self._results(kernel, group, inputs.exact, blocks)
                positions = np.where(unsafe, np.arange(chunk.room), chunk.room)
                summary = summarize(data, _replaced(results, positions, exact))
            return self._rows(group), summary

        return devices.parallel_map(of_group, range(len(groups)), lambda: None)

    def prepare(self, kernel: Kernel, inputs: Inputs, given: PyTree) -> None:
        """Begin to compile the kernel. No data go to the device."""
        group = self._groups(kernel, inputs, given)[0]
        arguments = (self._sample, self._index(group), inputs.slopes)
        _, blocks = jax.eval_shape(partial(_with_offset, inputs.rounded), *arguments)
        with pass_steps.computing(inputs.rounded):
            shared = self._in_batches(inputs.first, group.multiple)
            group.chunk.prepare(kernel.term, shared, blocks, kernel.use)

    def _groups(self, kernel: Kernel, inputs: Inputs, given: PyTree) -> list[_Group]:
        """A chunk takes as many draws as its neediest person, so like needs go together."""
        if kernel not in self._plans:
            multiples = self._multiples()
            by_need = np.argsort(multiples, kind="stable")
            groups = []
            for chunk in chunking.cut(len(by_need), self._room(kernel, inputs, given)):
                blocks = by_need[chunk.first : chunk.first + chunk.count]
                groups.append(_Group(chunk, blocks, int(multiples[blocks[-1]])))
            self._plans[kernel] = groups
        return self._plans[kernel]

    def _room(self, kernel: Kernel, inputs: Inputs, given: PyTree) -> int:
        with pass_steps.computing(inputs.rounded):
            common = (self._in_batches(inputs.first, 1), given)
            one = devices.in_precision(jax.tree.map(lambda x: x[:1], self._sample))
            fitting = chunking.blocks_in_a_chunk(_all_steps(kernel.term, kernel.sums), common, one)
        return chunking.equal_room(self.whole_blocks, fitting)

    def _multiples(self) -> Int[np.ndarray, " blocks"]:
        """The largest multiple of the draws in each block."""
        multiples = self.blocks.adaptation.draw_multiple
        if multiples is None:
            return np.ones(len(self.blocks.weight if self.order is None else self.order), int)
        if self.order is not None:
            multiples = multiples.ravel()[np.where(self.order < 0, ~self.order, self.order)]
        return np.asarray(multiples).max(axis=1)

    @cached_property
    def _widening(self) -> int | None:
        """How many times wider than a CPU's a batch of draws is. None if nothing is drawn."""
        engine = self.engine
        if engine.dimension == 0:
            return None
        contrasts = self.whole_blocks * self.blocks.occasion_id[0].size * engine.max_contrasts
        usual = contrasts * engine.batch_size * engine.inner_draws * engine.net_size
        return int(np.clip(2 ** np.floor(np.log2(_BUSY / usual)), *_WIDENINGS))

    def _in_batches(self, shared: Shared, multiple: int) -> Shared:
        """`shared`, with the points of a chunk in which nobody takes a larger `multiple`."""
        if self._widening is None:
            return shared
        assert shared.points is not None
        limit = min(multiple * int(shared.points.draws), shared.points.capacity)
        return shared._replace(points=shared.points.widened(self._widening, np.int32(limit)))

    def _results(self, kernel: Kernel, group: _Group, shared: Shared, blocks: tuple) -> PyTree:
        shared = self._in_batches(shared, group.multiple)
        return group.chunk.run(kernel.term, shared, blocks, kernel.use)

    @property
    def _sample(self) -> _Sample:
        return _Sample(self.blocks, self.columns)

    @cached_property
    def _keeps_data(self) -> bool:
        arrays = {id(array): array for array in jax.tree.leaves(self._sample)}
        adaptations = [self.blocks.adaptation] * (_ADAPTATIONS if self.engine.adapts else 0)
        return chunking.fits_on_devices((arrays, adaptations))

    def _chunk(
        self, group: _Group, rounded: bool, slopes: Slopes, key: tuple
    ) -> tuple[Data, tuple[Block, Array]]:
        """A chunk's `_with_offset`. The chunk's index stays on the device, under the `key`."""
        chunk = group.chunk
        if not self._keeps_data:
            part = chunk.put(self._sample.taken(self._index(group)))
            return _compiled_with_offset(rounded, part, None, slopes)
        if key not in self._indices:
            self._indices[key] = chunk.put(self._index(group))
        sample = self._copies.of(self._sample, chunk.device)
        return _compiled_with_offset(rounded, sample, self._indices[key], slopes)

    def _index(self, group: _Group) -> Index:
        used = group.blocks if self.order is None else self.order[group.blocks]
        last = used[-1:]
        padding = np.minimum(last, ~last).repeat(group.chunk.room - len(used), axis=0)
        return np.concatenate([used, padding]).astype(np.int32)

    def _rows(self, group: _Group) -> Int[np.ndarray, " n"]:
        if self.order is not None:
            return self.order[group.blocks].ravel()
        size = self.blocks.weight.shape[1]
        return (size * group.blocks[:, None] + np.arange(size)).ravel()
