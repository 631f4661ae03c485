"""Any model's probabilities, from the likelihood's engine: each alternative as if it were chosen.

Near the estimate, one pass gives the log probabilities and their gradients, and so their values at
all the rows of the delta method. A slope's gradient is the slope of that gradient, which takes one
further pass for each direction, however many parameters there are.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32
from scipy.special import softmax

from jaxmnp import validation
from jaxmnp.data import Design
from jaxmnp.engine.base import Shared, log_probabilities
from jaxmnp.engine.evaluator import Evaluator, choose_simulator
from jaxmnp.engine.packing import Block
from jaxmnp.models.utility import Values
from jaxmnp.numerics.devices import computing
from jaxmnp.numerics.qmc import QMCDraws
from jaxmnp.postestimation.precision import MOST_DRAWS, Request
from jaxmnp.postestimation.probabilities.base import (
    Direction,
    DrawIds,
    Prediction,
    Predictor,
    as_if_chosen,
    case_chunks,
    draw_keys,
)
from jaxmnp.postestimation.probabilities.reduced import Reduced, Tastes
from jaxmnp.runtime.chunks import gather_blocks, share_for
from jaxmnp.simulators.base import ProbabilityMethod

# The fields of a reduced design that hold variables.
_VARIABLES = ("generic", "columns", "added")


class _Gradient(NamedTuple):
    """A log probability's gradient for the reduced design's `_VARIABLES`, and for the values."""

    variables: dict[str, Any]
    values: Values


def _logs(shared: Shared, block: Block) -> tuple[Float[Array, " B"], None]:
    """Each row of the block has its own values, in `extra`."""
    return log_probabilities(shared._replace(values=block.extra), block), None


def _logs_and_gradient(shared: Shared, block: Block) -> tuple[Float[Array, " B"], _Gradient]:
    def logs(variables: dict[str, Any], values: Values) -> Array:
        design = block.design._replace(**variables)
        return _logs(shared, block._replace(design=design, extra=values))[0]

    variables = {name: getattr(block.design, name) for name in _VARIABLES}
    results, pullback = jax.vjp(logs, variables, block.extra)
    of_variables, of_values = pullback(jnp.ones_like(results))
    # A row has a single occasion.
    return results, _Gradient(jax.tree.map(lambda x: x[:, 0], of_variables), of_values)


class _Cells(NamedTuple):
    """The m available alternatives of some cases, with an evaluator that has a row for each."""

    case: Int[np.ndarray, " m"]
    chosen: Int[np.ndarray, " m"]
    evaluator: Evaluator
    points: QMCDraws

    def run(
        self, designs: Design, values: Values, keys: UInt32[np.ndarray, "S n"], with_gradient: bool
    ) -> tuple[Float[np.ndarray, "S m"], Any]:
        """The log probabilities under S designs and values, and perhaps their `_Gradient`."""
        blocks = self.evaluator.blocks
        size = blocks.weight.shape[1]
        shape = (len(keys), len(self.case))
        total = shape[0] * shape[1]
        pair = np.minimum(np.arange(total + -total % size), total - 1).reshape(-1, size)
        row, cell = np.divmod(pair, shape[1])
        case = self.case[cell]

        adaptation = blocks.adaptation._replace(orders=None)
        adaptation = jax.tree.map(lambda x: x[np.divmod(cell, size)], adaptation)
        if (orders := blocks.adaptation.orders) is not None:
            # The orders have the rows on their last axis.
            taken = np.moveaxis(orders, -1, 1)[np.divmod(cell, size)]
            adaptation = adaptation._replace(orders=np.moveaxis(taken, 1, -1))
        design = jax.tree.map(lambda x: x[row, case][:, :, None], designs)
        design = design._replace(chosen=self.chosen[cell][..., None].astype(np.int32))
        ids = keys[row, case].view(np.int32)
        by_row = jax.tree.map(lambda x: x[row], values)
        packed = Block(design, adaptation, np.ones(pair.shape), ids, ids[..., None], extra=by_row)  # type: ignore[arg-type]

        shared = Shared(self.evaluator.engine, None, self.points)  # type: ignore[arg-type]
        share = share_for(sum(part[0].size for part in jax.tree.leaves(packed)))
        with computing():
            term = _logs_and_gradient if with_gradient else _logs
            results = gather_blocks(term, shared, packed, share=share)

        def unpacked(x: np.ndarray) -> np.ndarray:
            return x.reshape(pair.size, *x.shape[2:])[:total].reshape(*shape, *x.shape[2:])

        return jax.tree.map(unpacked, results)

    def slopes(self, gradient: _Gradient, tangents: Design, together: bool) -> np.ndarray:
        """The slopes of the log probabilities, as S × m × K."""

        def through(of_variable: np.ndarray, tangent: np.ndarray) -> np.ndarray:
            # A cell that does not move adds nothing, even where a function has no slope.
            tangent = tangent[: len(of_variable), self.case]
            return (np.where(tangent == 0, 0, of_variable) * tangent).sum(axis=-1)

        of = gradient.variables
        slopes = through(of["generic"], tangents.generic)
        if tangents.columns is not None:
            slopes += through(of["columns"], tangents.columns)
        if together:
            return sum(map(through, of["added"], tangents.added), slopes.sum(axis=2))[..., None]
        return slopes

    def changes(self, gradient: _Gradient, designs: Design, values: Values) -> np.ndarray:
        """To first order, each row's log probabilities less those of the first row, as S × m."""
        offsets = designs.generic[..., 0]
        of_offset = gradient.variables["generic"][0, ..., 0]
        by_cell = np.zeros((*offsets.shape[1:], offsets.shape[2]))
        by_cell[self.case, self.chosen] = of_offset
        by_case = by_cell @ np.moveaxis(offsets - offsets[0], 0, 2)
        changes = by_case[self.case, self.chosen].T
        for of_block, block in zip(gradient.values, values, strict=True):
            steps = (block - block[0]).reshape(len(block), -1)
            moves = steps.any(axis=0)
            changes += steps[:, moves] @ of_block.reshape(len(self.case), -1)[:, moves].T
        return changes


@dataclass(frozen=True, eq=False)
class OneByOne(Predictor):
    """The draws are ordered and tilted for the first row of parameters."""

    simulator: ProbabilityMethod | None = None
    seed: int = 0
    tastes: Tastes | None = None

    def cells(self, design: Design) -> int:
        one_case = design.take(slice(1))._replace(ranks=None)
        return int(design.available.sum()) if self._evaluator(one_case).engine.dimension else 0

    def chunks(
        self, design: Design, request: Request, direction: Direction | None, draw_ids: DrawIds
    ) -> Iterator[Prediction]:
        reduced = Reduced.at(self.fit, request.rows, self.tastes)
        # A user's function may have a kink within any step of a variable.
        linear = request.linear and (direction is None or design.columns is None)
        alternatives = design.available.shape[1]
        width = 1 if direction is None else direction.size + 1
        rows = len(request.rows)
        in_passes = (1 if linear else rows) * reduced.numbers_per_case(design)
        step = 0.0 if direction is None else direction.step(design)
        for cases in case_chunks(len(design.weight), alternatives * max(in_passes, rows * width)):
            designs = reduced.designs(design, cases)
            cells = self._cells(reduced, designs, request.draws)
            keys = draw_keys(request, draw_ids, cases)
            evaluated = slice(1 if linear else None)
            values = jax.tree.map(lambda x, at=evaluated: x[at], reduced.values)
            logs, gradient = cells.run(designs, values, keys[evaluated], linear or width > 1)
            slopes = np.zeros((*logs.shape, 0))
            if direction is not None:
                tangents = reduced.designs(direction.tangent, cases, is_tangent=True)
                slopes = cells.slopes(gradient, tangents, direction.together)
            if linear:
                changes = cells.changes(gradient, designs, reduced.values)
                logs = logs + changes
                slopes = np.repeat(slopes, rows, axis=0)
            if linear and direction is not None:
                for k, moved in enumerate(direction.take(cases).moved(design.take(cases), step)):
                    at_moved = reduced.designs(moved, slice(None))
                    _, gradient = cells.run(at_moved, values, keys[evaluated], True)
                    moved_changes = cells.changes(gradient, at_moved, reduced.values)
                    slopes[..., k] += (moved_changes - changes) / step
            yield Prediction(cases, _table(cells, logs, slopes, designs.available.shape))

    def _cells(self, reduced: Reduced, designs: Design, draws: int) -> _Cells:
        design, values = jax.tree.map(lambda x: x[0], (designs, reduced.values))
        case, chosen = np.nonzero(design.available)
        evaluator = self._evaluator(as_if_chosen(design, case, chosen))
        engine = replace(evaluator.engine, utilities=reduced.reduction.utilities)
        draws = choose_simulator(self.simulator, self.fit.specification).draws or draws
        rng = validation.generator(self.seed, "predict")
        with computing():
            points = evaluator.points(draws, rng, max(draws, MOST_DRAWS))
            return _Cells(case, chosen, replace(evaluator, engine=engine).adapted(values), points)

    def _evaluator(self, design: Design) -> Evaluator:
        # As many alternatives as any case could have, so that the draws don't depend on the data.
        return Evaluator.build(
            self.fit.specification,
            self.fit.encoding.layout,
            design,
            self.simulator,
            most_alternatives=design.available.shape[1],
        )


def _table(
    cells: _Cells,
    logs: Float[np.ndarray, "S m"],
    slopes: Float[np.ndarray, "S m K"],
    shape: tuple[int, ...],
) -> Float[np.ndarray, "S n J K+1"]:
    """The slopes and the probabilities, which are scaled to sum to 1; NaN if all draws missed."""
    by_case = np.full(shape, -np.inf)
    by_case[:, cells.case, cells.chosen] = logs
    with np.errstate(invalid="ignore"):
        p = softmax(by_case, axis=2)[..., None]
    weighted = np.zeros((*shape, slopes.shape[2]))
    weighted[:, cells.case, cells.chosen] = slopes
    weighted = np.where(p > 0, p * weighted, 0)
    return np.concatenate([weighted - p * weighted.sum(axis=2, keepdims=True), p], axis=3)
