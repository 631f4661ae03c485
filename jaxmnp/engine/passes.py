"""A pass over the reduced model's blocks, chunk by chunk, on all cores or devices.

Each chunk goes through three steps: Xβ, a compiled function of each block, and a summary. On a CPU
the first and the last are NumPy's, so a new formula compiles nothing. On an accelerator they are
compiled too, so that the data stay there and only the summary comes back.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from jaxmnp.engine import mixed_precision
from jaxmnp.engine.base import Engine, Shared
from jaxmnp.engine.block_likelihood import BlockLikelihood
from jaxmnp.engine.packing import Block
from jaxmnp.engine.scores import Data, whole_block
from jaxmnp.models.reduced import Slopes
from jaxmnp.models.utility import Values
from jaxmnp.numerics import devices
from jaxmnp.numerics.qmc import QMCDraws
from jaxmnp.runtime import chunks as chunking
from jaxmnp.runtime.chunks import Chunk, Term
from jaxmnp.runtime.compilation import compiled

T = TypeVar("T")


class Kernel(NamedTuple):
    """The compiled step of a pass.

    Attributes:
        term: From a `Shared`, and a block with its offset, to the block's results.
        rounds: The step may run in float32, wherever `mixed_precision` allows.
        share: Of the usual number of blocks in a chunk. Large results need a small one.
    """

    term: Term
    use: str
    rounds: bool = True
    share: float = 1.0


def _offset(rounded: bool, data: Data, slopes: Slopes) -> Float[Any, "n B S J"]:
    offset = data.columns.utility(slopes)
    if not rounded:
        return offset
    # Only differences count, and a level that all alternatives share would cost float32 its digits.
    xp = offset.__array_namespace__()
    return (offset - xp.take_along_axis(offset, data.chosen[..., None], axis=-1)).astype(np.float32)


def _computing(rounded: bool) -> AbstractContextManager:
    return devices.computing("float32") if rounded else nullcontext()


def _added_variance(shared: Shared, data: tuple) -> Any:
    return mixed_precision.added_variance(shared, whole_block(*data))


_compiled_offset = compiled(_offset, "warm", static=1)
_compiled_needs_float64 = compiled(mixed_precision.needs_float64, "warm", static=1)


@dataclass(frozen=True)
class Passes(BlockLikelihood):
    """A likelihood whose blocks Python hands to the cores or devices.

    Attributes:
        float32_draws: The work on the draws is in float32, wherever `mixed_precision` allows.
        order: Regroups the rows into other blocks, by their numbers across all blocks. A row
            whose number is written as ~number is padding, and has no weight.
        runs_once: Only one pass is made, so no copy of the chunks is kept.
    """

    float32_draws: bool
    order: Int[np.ndarray, "blocks B"] | None
    runs_once: bool = field(default=False, kw_only=True)
    _chunks: dict[Kernel, list[Chunk]] = field(default_factory=dict, init=False)
    _kept: dict[tuple, Any] = field(default_factory=dict, init=False)

    def run(
        self,
        kernel: Kernel,
        summarize: Callable[[Data, PyTree], T],
        values: Values,
        points: QMCDraws,
        directions: PyTree = None,
    ) -> Iterator[tuple[Int[np.ndarray, " n"], T]]:
        """For each chunk, the numbers of its rows, and `summarize` of its data and results.

        On a CPU the results are NumPy's arrays. On an accelerator they stay there, and may be
        followed by blocks of no weight.
        """
        exact, shared, spare = self._shared(kernel, values, points, directions)
        rounded = spare > 0
        slopes = self.reduction.slopes(values.coefficients)

        @np.errstate(all="ignore")  # a trial step may overflow, which its caller finds
        def of_chunk(chunk: Chunk) -> tuple[Int[np.ndarray, " n"], T]:
            data = self.data(chunk)
            inputs = (self._on_device(chunk, rounded), self._offset(chunk, data, slopes, rounded))
            excess = None
            with _computing(rounded):
                results = self._results(chunk, kernel.term, shared, inputs, kernel.use)
                if rounded and self.engine.roles.in_covariance:
                    bare = shared._replace(directions=None)
                    excess = self._results(chunk, _added_variance, bare, inputs, "warm") - spare
            if rounded:
                unsafe = self._needs_float64(data, results, excess)
                if unsafe.any():
                    again = self._in_float64(chunk, kernel, exact, slopes, unsafe)
                    results = mixed_precision.replaced(results, unsafe, again)
            return self.rows(chunk), summarize(data, results)

        return chunking.map_chunks(of_chunk, self._cut(kernel, exact), compile_first=False)

    def prepare(
        self, kernel: Kernel, values: Values, points: QMCDraws, directions: PyTree = None
    ) -> None:
        """Begin to compile what `run` would."""
        exact, shared, spare = self._shared(kernel, values, points, directions)
        rounded = spare > 0
        chunk = self._cut(kernel, exact)[0]
        slopes = self.reduction.slopes(values.coefficients)
        offset = self._offset(chunk, self.data(chunk), slopes, rounded)
        inputs = (self._on_device(chunk, rounded), offset)
        with _computing(rounded):
            chunk.prepare(kernel.term, shared, inputs, kernel.use)

    def _shared(
        self, kernel: Kernel, values: Values, points: QMCDraws, directions: PyTree
    ) -> tuple[Shared, Shared, float]:
        """As given, and as the kernel first takes them; and the `spare_variance` of float32."""
        exact = Shared(self.engine, self.reduction.values(values).as_row(), points, directions)
        spare = -np.inf
        if self.float32_draws and kernel.rounds:
            spare = mixed_precision.spare_variance(self.engine, values)
        shared = exact
        if spare > 0:
            shared = devices.in_float32(exact._replace(engine=None, points=None))  # type: ignore[arg-type]
            shared = shared._replace(engine=self._engine_in_float32, points=points)
        # A call moves NumPy's arrays to a CPU sooner than `placed` does.
        return exact, shared if devices.on_cpu() else devices.placed(shared), spare

    def rows(self, chunk: Chunk) -> Int[np.ndarray, " n"]:
        """The numbers of a chunk's rows."""
        if self.order is not None:
            return self.order[chunk.first : chunk.first + chunk.count].ravel()
        size = self.blocks.weight.shape[1]
        return np.arange(chunk.first * size, (chunk.first + chunk.count) * size)

    def data(self, chunk: Chunk) -> Data:
        blocks = self.blocks
        whole = Data(self.columns, blocks.design.chosen, blocks.weight, blocks.draw_id)

        def taken() -> Data:
            if devices.on_cpu():
                return self._taken(chunk, whole, padded=False)
            data = self._taken(chunk, whole)
            is_used = np.arange(chunk.room) < chunk.count
            return chunk.put(data._replace(weight=data.weight * is_used[:, None]))

        return self._remembered((chunk, "data"), taken)

    def _cut(self, kernel: Kernel, shared: Shared) -> list[Chunk]:
        if kernel not in self._chunks:
            total = len(self.blocks.weight if self.order is None else self.order)
            offset = np.broadcast_to(0.0, self.blocks.design.available.shape)
            shapes = jax.tree.map(
                lambda x: np.broadcast_to(x[:1], (total, *x.shape[1:])), (self.blocks, offset)
            )
            self._chunks[kernel] = chunking.chunks_for(kernel.term, shared, shapes, kernel.share)
        return self._chunks[kernel]

    def _taken(self, chunk: Chunk, whole: Any, padded: bool = True) -> Any:
        """A chunk's part of the blocks, or of their `Data`."""
        if self.order is None:
            return chunk.take(whole, padded)
        order = chunk.take(self.order, padded)
        rows = np.where(order < 0, ~order, order)
        part = jax.tree.map(lambda x: x[np.divmod(rows, order.shape[1])], whole)
        return part._replace(weight=part.weight * (order >= 0))

    @cached_property
    def _engine_in_float32(self) -> Engine:
        return devices.placed(devices.in_float32(self.engine))

    @cached_property
    def _keeps_data(self) -> bool:
        return not self.runs_once and chunking.fits_on_devices((self.columns, self.blocks))

    def _remembered(self, key: tuple, make: Callable[[], T]) -> T:
        if key in self._kept:
            return self._kept[key]
        made = make()
        if self._keeps_data:
            self._kept[key] = made
        return made

    def _on_device(self, chunk: Chunk, rounded: bool) -> Block:
        def taken() -> Block:
            blocks = self._taken(chunk, self.blocks)
            blocks = devices.in_float32(blocks) if rounded else devices.in_precision(blocks)
            return chunk.put(blocks) if self._keeps_data or not devices.on_cpu() else blocks

        return self._remembered((chunk, rounded), taken)

    def _offset(self, chunk: Chunk, data: Data, slopes: Slopes, rounded: bool) -> Any:
        if not devices.on_cpu():
            return _compiled_offset(rounded, data, slopes)
        offset = _offset(rounded, data, slopes)
        dtype = np.float32 if rounded else devices.precision()
        padded = np.zeros((chunk.room, *offset.shape[1:]), dtype)
        padded[: len(offset)] = offset
        return padded

    def _results(self, chunk: Chunk, term: Term, shared: Shared, inputs: tuple, use: str) -> Any:
        results = chunk.run(term, shared, inputs, use)
        return chunk.fetch(results) if devices.on_cpu() else results

    def _needs_float64(self, data: Data, results: PyTree, excess: Any) -> Bool[np.ndarray, " n"]:
        choices = mixed_precision.choices_in_a_row(self.engine, data.chosen.shape[-1])
        draw_id = data.draw_id if self.engine.spans_rows else None
        rule = mixed_precision.needs_float64 if devices.on_cpu() else _compiled_needs_float64
        return np.asarray(rule(choices, results, draw_id, excess))

    def _in_float64(
        self,
        chunk: Chunk,
        kernel: Kernel,
        shared: Shared,
        slopes: Slopes,
        marked: Bool[np.ndarray, " n"],
    ) -> PyTree:
        """The results of a chunk's marked blocks, in turn."""
        blocks = devices.in_precision(self._taken(chunk, self.blocks))
        offset = np.asarray(self._offset(chunk, self.data(chunk), slopes, rounded=False))
        taken = np.resize(np.flatnonzero(marked), chunk.room)
        inputs = jax.tree.map(lambda x: x[taken], (blocks, offset))
        fewer = chunk._replace(count=int(marked.sum()))
        return self._results(fewer, kernel.term, shared, inputs, kernel.use)
