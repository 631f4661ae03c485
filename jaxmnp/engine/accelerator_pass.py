"""A pass over the blocks on an accelerator, where Xβ and the sums are compiled too.

Data that fit stay on the device in their own order, once for all the adaptations and weights of a
fit, and each chunk is gathered there. Larger data go over a chunk at a time. The host waits for the
device once in each chunk, after it has queued all of the chunk's work.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from jaxmnp.engine import accelerator_chunks, mixed_precision, pass_steps
from jaxmnp.engine.accelerator_chunks import Group
from jaxmnp.engine.base import Engine, Shared
from jaxmnp.engine.packing import Block
from jaxmnp.engine.pass_steps import Inputs, Kernel
from jaxmnp.engine.scores import Data
from jaxmnp.models.reduced import Columns, Slopes
from jaxmnp.numerics import devices
from jaxmnp.runtime import chunks as chunking
from jaxmnp.runtime.chunks import Term
from jaxmnp.runtime.compilation import compiled
from jaxmnp.runtime.copies import Copies

T = TypeVar("T")
# The numbers of a chunk's blocks, or of the rows of each. Padding is written as ~number.
Index = Int[Any, "room *B"]

# A fit keeps up to this many adaptations of the draws, besides the blocks' own.
_ADAPTATIONS = 3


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


@partial(compiled, use="warm", static=1)
def _with_offset(
    rounded: bool, sample: _Sample, index: Index | None, slopes: Slopes
) -> tuple[Data, tuple[Block, Array]]:
    """A chunk's data for the sums, and its blocks and their offset for the kernel."""
    part = sample if index is None else sample.taken(index)
    blocks = devices.in_float32(part.blocks) if rounded else devices.in_precision(part.blocks)
    return part.data, (blocks, pass_steps.offset(rounded, part.data, slopes))


_replaced = compiled(mixed_precision.replaced, "warm")


@cache
def _all_steps(term: Term, sums: Callable | None) -> Term:
    """All the work of a pass on one block, which is traced only to measure its memory."""

    def steps(common: tuple[Shared, PyTree], part: _Sample) -> PyTree:
        shared, given = common
        blocks = part.blocks
        results = term(shared, (blocks, jnp.zeros(blocks.design.available.shape)))
        as_chunk = jax.tree.map(lambda x: x[None], (part.data, results))
        # The kernel takes a copy of the blocks, which lasts as long as the results do.
        copy = jax.tree.map(jnp.copy, part)
        return copy, results, None if sums is None else sums(*as_chunk, given)

    return steps


class _Plan(NamedTuple):
    """A kernel's chunks, and how many blocks fit the memory in batches of the least width."""

    groups: list[Group]
    room: int
    fitting: int


@dataclass(frozen=True)
class AcceleratorPass:
    """The passes of one `Passes` on an accelerator. The fields are as in that class."""

    engine: Engine
    blocks: Block
    columns: Columns
    order: Int[np.ndarray, "blocks B"] | None
    _copies: Copies = field(default_factory=Copies, init=False)
    _plans: dict[Kernel, _Plan] = field(default_factory=dict, init=False)
    _indices: dict[tuple, Array] = field(default_factory=dict, init=False)

    def run(
        self, kernel: Kernel, summarize: Callable[[Data, PyTree], T], inputs: Inputs, given: PyTree
    ) -> Iterator[tuple[Int[np.ndarray, " n"], T]]:
        """For each chunk, the numbers of its rows, and `summarize` of its data and results."""
        plan = self._plan(kernel, inputs.exact, given)
        first, slopes = devices.placed((inputs.first, inputs.slopes))
        inputs = inputs._replace(first=first, slopes=slopes)

        def of_group(number: int) -> tuple[Int[np.ndarray, " n"], T]:
            group = plan.groups[number]
            data, blocks = self._chunk(group, inputs.rounded, slopes, key=(kernel, number))
            with pass_steps.computing(inputs.rounded):
                results = self._results(kernel, plan, group, first, blocks)
            if not inputs.rounded:
                return self._rows(group), summarize(data, results)
            unsafe = pass_steps.unsafe_blocks(group.chunk, inputs, data, blocks, results)
            # The summary is queued before the host waits to see which blocks are unsafe.
            summary = summarize(data, results)
            if len(marked := np.flatnonzero(np.asarray(unsafe)[: group.chunk.count])):
                results = self._in_float64(kernel, plan, group, inputs, results, marked)
                summary = summarize(data, results)
            return self._rows(group), summary

        return devices.parallel_map(of_group, range(len(plan.groups)), lambda: None)

    def _plan(self, kernel: Kernel, shared: Shared, given: PyTree) -> _Plan:
        if kernel not in self._plans:
            common = (self._with_known_length(shared, 1, 1), given)
            one = devices.in_precision(jax.tree.map(lambda x: x[:1], self._sample))
            fitting = chunking.blocks_in_a_chunk(_all_steps(kernel.term, kernel.sums), common, one)
            multiples = self._multiples(kernel)
            room = chunking.equal_room(len(multiples), fitting)
            self._plans[kernel] = _Plan(accelerator_chunks.groups(multiples, room), room, fitting)
        return self._plans[kernel]

    def _multiples(self, kernel: Kernel) -> Int[np.ndarray, " blocks"]:
        """The largest multiple of the draws in each block."""
        multiples = self.blocks.adaptation.draw_multiple
        if multiples is None or kernel.most_draws is not None:
            return np.ones(len(self.blocks.weight if self.order is None else self.order), int)
        if self.order is not None:
            multiples = multiples.ravel()[np.where(self.order < 0, ~self.order, self.order)]
        return np.asarray(multiples).max(axis=1)

    def _with_known_length(self, shared: Shared, draws: int, spare: float) -> Shared:
        if self.engine.dimension == 0:
            return shared
        assert shared.points is not None
        usual = self.engine.batch_size
        points = accelerator_chunks.with_known_length(shared.points, draws, usual, spare)
        return shared._replace(points=points)

    def _results(
        self, kernel: Kernel, plan: _Plan, group: Group, shared: Shared, blocks: tuple
    ) -> PyTree:
        assert shared.points is not None
        draws = kernel.most_draws or group.multiple * int(shared.points.draws)
        shared = self._with_known_length(shared, draws, plan.fitting / group.chunk.room)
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
        self, group: Group, rounded: bool, slopes: Slopes, key: tuple | None = None
    ) -> tuple[Data, tuple[Block, Array]]:
        """A chunk's `_with_offset`. Under a `key`, the chunk's index stays on the device too."""
        chunk = group.chunk
        if not self._keeps_data:
            part = chunk.put(self._sample.taken(self._index(group)))
            return _with_offset(rounded, part, None, slopes)
        index = None if key is None else self._indices.get(key)
        if index is None:
            index = chunk.put(self._index(group))
            if key is not None:
                self._indices[key] = index
        return _with_offset(rounded, self._copies.of(self._sample, chunk.device), index, slopes)

    def _index(self, group: Group) -> Index:
        used = group.blocks if self.order is None else self.order[group.blocks]
        last = used[-1:]
        padding = np.minimum(last, ~last).repeat(group.chunk.room - len(used), axis=0)
        return np.concatenate([used, padding]).astype(np.int32)

    def _rows(self, group: Group) -> Int[np.ndarray, " n"]:
        if self.order is not None:
            return self.order[group.blocks].ravel()
        size = self.blocks.weight.shape[1]
        return (size * group.blocks[:, None] + np.arange(size)).ravel()

    def _in_float64(
        self,
        kernel: Kernel,
        plan: _Plan,
        group: Group,
        inputs: Inputs,
        results: PyTree,
        marked: Int[np.ndarray, " n"],
    ) -> PyTree:
        """The `results`, with the `marked` blocks computed again in small chunks."""
        room = accelerator_chunks.small_room(plan.room)
        for first in range(0, len(marked), room):
            positions = marked[first : first + room]
            chunk = group.chunk._replace(count=len(positions), room=room)
            few = Group(chunk, group.blocks[positions], group.multiple)
            _, blocks = self._chunk(few, False, inputs.slopes)
            exact = self._results(kernel, plan, few, inputs.exact, blocks)
            padded = np.append(positions, np.full(room - len(positions), group.chunk.room))
            results = _replaced(results, padded, exact)
        return results
