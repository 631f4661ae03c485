"""A pass over the reduced model's blocks, chunk by chunk, on all cores or devices.

Each chunk goes through three steps: Xβ, a compiled function of each block, and a summary. On a CPU
the first and the last are NumPy's, so a new formula compiles nothing. An accelerator's pass is in
`accelerator_pass.py`.
"""

from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Int, PyTree

from jaxmnp.engine import mixed_precision, pass_steps
from jaxmnp.engine.accelerator_pass import AcceleratorPass
from jaxmnp.engine.base import Engine, Shared
from jaxmnp.engine.block_likelihood import BlockLikelihood
from jaxmnp.engine.packing import Block
from jaxmnp.engine.pass_steps import Inputs, Kernel
from jaxmnp.engine.scores import Data
from jaxmnp.models.reduced import Slopes
from jaxmnp.models.utility import Values, as_row
from jaxmnp.numerics import devices
from jaxmnp.numerics.qmc import QMCDraws
from jaxmnp.runtime import chunks as chunking
from jaxmnp.runtime.chunks import Chunk

T = TypeVar("T")


@dataclass(frozen=True)
class Passes(BlockLikelihood):
    """A likelihood whose blocks Python hands to the cores or devices.

    Attributes:
        whole_blocks: The number of blocks in the whole sample, of which these may be a part. An
            accelerator's chunks are sized for the whole sample, so that one program serves both.
        float32_draws: The work on the draws is in float32, wherever `mixed_precision` allows.
        order: Regroups the rows into other blocks, by their numbers across all blocks. A row
            whose number is written as ~number is padding, and has no weight.
        runs_once: Only one pass is made, so a CPU keeps no copy of the chunks.
    """

    _: KW_ONLY
    whole_blocks: int
    float32_draws: bool = False
    order: Int[np.ndarray, "blocks B"] | None = None
    runs_once: bool = False
    _chunks: dict[float, list[Chunk]] = field(default_factory=dict, init=False)
    _kept: dict[tuple, Any] = field(default_factory=dict, init=False)

    def run(
        self,
        kernel: Kernel,
        summarize: Callable[[Data, PyTree], T],
        values: Values,
        points: QMCDraws,
        directions: PyTree = None,
        given: PyTree = None,
    ) -> Iterator[tuple[Int[np.ndarray, " n"], T]]:
        """For each chunk, the numbers of its rows, and `summarize` of its data and results.

        On a CPU the results are NumPy's arrays. On an accelerator the results stay there, and
        may be followed by blocks of no weight. `given` is for the kernel's `sums`.
        """
        inputs = self._inputs(kernel, values, points, directions)
        if not devices.on_cpu():
            return self._on_accelerator.run(kernel, summarize, inputs, given)

        @np.errstate(all="ignore")  # a trial step may overflow, which its caller finds
        def of_chunk(chunk: Chunk) -> tuple[Int[np.ndarray, " n"], T]:
            data = self.data(chunk)
            blocks = self._with_offset(chunk, data, inputs)
            with pass_steps.computing(inputs.rounded):
                results = chunk.fetch(chunk.run(kernel.term, inputs.first, blocks, kernel.use))
            if inputs.rounded:
                unsafe = pass_steps.unsafe_blocks(chunk, inputs, data, blocks, results)
                if len(marked := np.flatnonzero(unsafe)):
                    results = self._in_float64(chunk, kernel, inputs, results, marked)
            return self.rows(chunk), summarize(data, results)

        return chunking.map_chunks(of_chunk, self._cut(kernel), compile_first=False)

    def prepare(
        self,
        kernel: Kernel,
        values: Values,
        points: QMCDraws,
        directions: PyTree = None,
        given: PyTree = None,
    ) -> None:
        """Begin to compile the kernel as `run` would."""
        inputs = self._inputs(kernel, values, points, directions)
        if not devices.on_cpu():
            self._on_accelerator.prepare(kernel, inputs, given)
            return
        chunk = self._cut(kernel)[0]
        blocks = self._with_offset(chunk, self.data(chunk), inputs)
        with pass_steps.computing(inputs.rounded):
            chunk.prepare(kernel.term, inputs.first, blocks, kernel.use)

    def _inputs(
        self, kernel: Kernel, values: Values, points: QMCDraws, directions: PyTree
    ) -> Inputs:
        exact = Shared(self.engine, as_row(self.reduction.values(values)), points, directions)
        spare = -np.inf
        if self.float32_draws and kernel.rounds:
            spare = mixed_precision.spare_variance(self.engine, values)
        first = exact
        if spare > 0:
            first = devices.in_float32(exact._replace(engine=None, points=None))  # type: ignore[arg-type]
            first = first._replace(engine=self._engine_in_float32, points=points)
        return Inputs(exact, first, spare, self.reduction.slopes(values.coefficients))

    @cached_property
    def _on_accelerator(self) -> AcceleratorPass:
        return AcceleratorPass(
            self.engine, self.blocks, self.columns, self.order, self.whole_blocks
        )

    def rows(self, chunk: Chunk) -> Int[np.ndarray, " n"]:
        """The numbers of a chunk's rows."""
        if self.order is not None:
            return self.order[chunk.first : chunk.first + chunk.count].ravel()
        size = self.blocks.weight.shape[1]
        return np.arange(chunk.first * size, (chunk.first + chunk.count) * size)

    def data(self, chunk: Chunk) -> Data:
        blocks = self.blocks
        whole = Data(self.columns, blocks.design.chosen, blocks.weight, blocks.draw_id)
        return self._remembered((chunk, "data"), lambda: self._taken(chunk, whole, padded=False))

    def _cut(self, kernel: Kernel) -> list[Chunk]:
        if kernel.share not in self._chunks:
            total = len(self.blocks.weight if self.order is None else self.order)
            self._chunks[kernel.share] = chunking.cut_for_cores(total, kernel.share)
        return self._chunks[kernel.share]

    def _taken(self, chunk: Chunk, whole: Any, padded: bool = True) -> Any:
        """A chunk's part of the blocks, or of their `Data`."""
        if self.order is None:
            return chunk.take(whole, padded)
        return pass_steps.regrouped(whole, chunk.take(self.order, padded))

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

    def _with_offset(self, chunk: Chunk, data: Data, inputs: Inputs) -> tuple[Block, Any]:
        """A chunk's blocks and their offset, as the kernel first takes them."""
        rounded = inputs.rounded

        def taken() -> Block:
            blocks = self._taken(chunk, self.blocks)
            blocks = devices.in_float32(blocks) if rounded else devices.in_precision(blocks)
            return chunk.put(blocks) if self._keeps_data else blocks

        blocks = self._remembered((chunk, rounded), taken)
        return blocks, self._offset(chunk, data, inputs.slopes, rounded)

    def _offset(self, chunk: Chunk, data: Data, slopes: Slopes, rounded: bool) -> Any:
        offset = pass_steps.offset(rounded, data, slopes)
        dtype = np.float32 if rounded else devices.precision()
        padded = np.zeros((chunk.room, *offset.shape[1:]), dtype)
        padded[: len(offset)] = offset
        return padded

    def _in_float64(
        self, chunk: Chunk, kernel: Kernel, inputs: Inputs, results: PyTree, marked: np.ndarray
    ) -> PyTree:
        """The `results`, with the blocks at the `marked` positions computed again."""
        blocks = devices.in_precision(self._taken(chunk, self.blocks))
        offset = self._offset(chunk, self.data(chunk), inputs.slopes, rounded=False)
        taken = jax.tree.map(lambda x: x[np.resize(marked, chunk.room)], (blocks, offset))
        fewer = chunk._replace(count=len(marked))
        exact = fewer.fetch(fewer.run(kernel.term, inputs.exact, taken, kernel.use))
        return mixed_precision.replaced(results, marked, exact)
