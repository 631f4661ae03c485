"""The probability of every alternative in every case, and its slopes, at many parameter values."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import softmax

from jaxmnp import validation
from jaxmnp.data import Design
from jaxmnp.engine.base import Shared, log_probabilities
from jaxmnp.engine.evaluator import Evaluator, choose_simulator
from jaxmnp.engine.packing import Block
from jaxmnp.models.reduced import Reduction
from jaxmnp.models.utility import Values
from jaxmnp.numerics.devices import computing
from jaxmnp.postestimation.fitted import FittedModel
from jaxmnp.postestimation.precision import MOST_DRAWS
from jaxmnp.runtime.chunks import gather_blocks
from jaxmnp.simulators.base import ProbabilityMethod

# The draws for each case with which a prediction starts.
DRAWS = 1024
# A posterior's rows share out the draws, but in no more than this number of parts.
_MOST_SHARES = 32
# Cells of the design in memory at a time, with each case repeated for each of its alternatives.
_CELLS_AT_A_TIME = 2**22
# The fields of a reduced design that hold variables.
_VARIABLES = ("generic", "columns", "added")


class Prediction(NamedTuple):
    """The probabilities of some cases, under one row of parameters.

    Attributes:
        slopes: `slopes[n, j, k]` is the slope of log P(j) as alternative k's columns move along
            the tangent. The last k stands for the columns of the case itself.
    """

    cases: slice
    row: int
    logs: Float[np.ndarray, "n J"]
    slopes: Float[np.ndarray, "n J J+1"] | None

    @property
    def probabilities(self) -> Float[np.ndarray, "n J"]:
        """The probabilities, scaled to sum to 1 in a case; NaN if the draws missed them all."""
        with np.errstate(invalid="ignore"):
            return softmax(self.logs, axis=1)

    @property
    def changes(self) -> Float[np.ndarray, "n J J+1"]:
        """The slopes of the scaled probabilities themselves."""
        assert self.slopes is not None
        p = self.probabilities[..., None]
        weighted = np.where(p > 0, p * self.slopes, 0)
        return weighted - p * weighted.sum(axis=1, keepdims=True)


def as_if_chosen(
    design: Design, cases: Int[np.ndarray, " n"], chosen: Int[np.ndarray, " n"]
) -> Design:
    """The design of these cases, as if they had made these choices."""
    return design.take(cases)._replace(chosen=chosen.astype(np.int32), ranks=None)


def cells_per_case(design: Design) -> int:
    return sum(part[0].size for part in design.arrays)


def _logs(shared: Shared, block: Block) -> tuple[Float[Array, " B"], None]:
    return log_probabilities(shared, block), None


def _logs_and_gradient(shared: Shared, block: Block) -> tuple[Float[Array, " B"], dict[str, Any]]:
    """The log probabilities, and their gradient in each of a reduced design's `_VARIABLES`."""

    def logs(variables: dict[str, Any]) -> Array:
        return log_probabilities(shared, block._replace(design=block.design._replace(**variables)))

    values, pullback = jax.vjp(logs, {name: getattr(block.design, name) for name in _VARIABLES})
    return values, pullback(jnp.ones_like(values))[0]


def _unpacked(array: Float[np.ndarray, "blocks B 1 *_"], count: int) -> Float[np.ndarray, "n *_"]:
    return array.reshape(array.shape[0] * array.shape[1], *array.shape[3:])[:count]


def _with_reduced_design(evaluator: Evaluator, reduction: Reduction, values: Values) -> Evaluator:
    """The evaluator with its design reduced at these values."""
    design = reduction.whole_design(evaluator.blocks.design, values)
    return replace(evaluator, blocks=evaluator.blocks._replace(design=design))


def _slopes(
    reduction: Reduction, values: Values, gradients: dict[str, Any], tangent: Design
) -> Float[np.ndarray, "n J+1"]:
    """The slopes as each alternative's columns move, and last as the case's own columns move."""

    def along(part: Design) -> Float[np.ndarray, "n J"]:
        return (gradients["generic"] * reduction.whole_design(part, values).generic).sum(axis=-1)

    of_alternatives = tangent._replace(case=np.zeros_like(tangent.case))
    of_case = tangent._replace(
        generic=np.zeros_like(tangent.generic), specific=np.zeros_like(tangent.specific)
    )

    def through(gradient: np.ndarray, direction: np.ndarray) -> np.ndarray:
        # A cell that does not move adds nothing, even where a function has no slope.
        return (np.where(direction == 0, 0, gradient) * direction).sum(axis=-1)

    by_alternative = along(of_alternatives)
    if tangent.columns is not None:
        by_alternative += through(gradients["columns"], tangent.columns)
    by_case = along(of_case).sum(axis=1) + sum(map(through, gradients["added"], tangent.added))
    return np.column_stack([by_alternative, by_case])


@dataclass(frozen=True)
class Predictor:
    """Simulated probabilities over the whole population.

    By default all rows of parameters get the same draws, so their differences have little noise.
    """

    fit: FittedModel
    simulator: ProbabilityMethod | None = None
    seed: int = 0

    def __call__(
        self,
        design: Design,
        rows: Float[np.ndarray, "S P"],
        draws: int,
        *,
        tangent: Design | None = None,
        draw_sets: Sequence[int] | int = 0,
        draw_ids: Int[np.ndarray, " N"] | None = None,
    ) -> Iterator[Prediction]:
        """A prediction for each chunk of cases and each row, with draws adapted to the first row.

        Args:
            tangent: The direction in which the design moves, if slopes are wanted.
            draw_sets: Which of the independent sets of draws to use: for all rows, or for each.
            draw_ids: Cases with different ids get independent draws, whose noise averages out. By
                default all cases get the same draws, so no case's result depends on the others.
        """
        specification = self.fit.specification
        count, alternatives = design.available.shape
        draws = choose_simulator(self.simulator, specification).draws or draws
        rng = validation.generator(self.seed, "predict")
        values = [specification.values(row) for row in rows]
        set_of_row = np.broadcast_to(draw_sets, len(rows)).tolist()
        if draw_ids is None:
            draw_ids = np.zeros(count, int)
        chunk = max(1, _CELLS_AT_A_TIME // (alternatives * (alternatives + cells_per_case(design))))
        term = _logs if tangent is None else _logs_and_gradient
        # The compiled code sees only the reduced model, and so serves any formula.
        reduction = Reduction.of(specification, self.fit.encoding.layout)
        points = None
        for first in range(0, count, chunk):
            cases = slice(first, first + chunk)
            # Each case is repeated for each available alternative, as if it had chosen that one.
            case, chosen = np.nonzero(design.available[cases])
            repeated = first + case
            evaluator = self._evaluator(as_if_chosen(design, repeated, chosen), draw_ids[repeated])
            engine = replace(evaluator.engine, utilities=reduction.utilities)
            reduced = replace(evaluator, engine=engine)
            with computing():
                if points is None:
                    capacity = DRAWS if draws <= DRAWS else max(draws, MOST_DRAWS)
                    table = evaluator.points(draws, rng, capacity)
                    points = {draw_set: table.reshifted(draw_set) for draw_set in set(set_of_row)}
                at_first_row = _with_reduced_design(reduced, reduction, values[0])
                adapted = at_first_row.adapted(reduction.values(values[0]))
            for row, draw_set in enumerate(set_of_row):
                blocks = _with_reduced_design(reduced, reduction, values[row]).blocks
                blocks = blocks._replace(adaptation=adapted.blocks.adaptation)
                shared = reduced.shared(reduction.values(values[row]), points[draw_set])
                with computing():
                    packed_logs, gradient = gather_blocks(term, shared, blocks)
                logs = np.full(design.available[cases].shape, -np.inf)
                logs[case, chosen] = packed_logs.ravel()[: len(case)]
                slopes = None
                if tangent is not None:
                    slopes = np.zeros((*logs.shape, alternatives + 1))
                    gradient = jax.tree.map(partial(_unpacked, count=len(case)), gradient)
                    direction = tangent.take(repeated)
                    slopes[case, chosen] = _slopes(reduction, values[row], gradient, direction)
                yield Prediction(cases, row, logs, slopes)

    def _evaluator(self, design: Design, draw_ids: np.ndarray | None = None) -> Evaluator:
        # As many alternatives as any case could have, so that the draws don't depend on the data.
        return Evaluator.build(
            self.fit.specification,
            self.fit.encoding.layout,
            design,
            self.simulator,
            draw_ids=draw_ids,
            most_alternatives=design.available.shape[1],
        )

    def cells(self, design: Design) -> int:
        """The number of probabilities simulated for one row of parameters; 0 if all are exact."""
        one_case = design.take(slice(1))._replace(ranks=None)
        simulated = self._evaluator(one_case).engine.dimension > 0
        return int(design.available.sum()) if simulated else 0

    def mean(
        self, design: Design, rows: Float[np.ndarray, "S P"], draws: int, draw_set: int
    ) -> Float[np.ndarray, "N J"]:
        """The probabilities, averaged over the rows, which share out one set of draws."""
        logs = np.full(design.available.shape, -np.inf)
        draw_sets = range(draw_set * len(rows), (draw_set + 1) * len(rows))
        draws_per_row = draws // min(len(rows), _MOST_SHARES)
        for part in self(design, rows, draws_per_row, draw_sets=draw_sets):
            logs[part.cases] = np.logaddexp(logs[part.cases], part.logs)
        return Prediction(slice(None), 0, logs, None).probabilities
