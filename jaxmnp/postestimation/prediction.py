"""The probability of every alternative in every case, and its slopes, at many parameter values."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import softmax

from jaxmnp import validation
from jaxmnp.data import Design, Layout
from jaxmnp.engine.base import Shared, log_probabilities
from jaxmnp.engine.evaluator import Evaluator, choose_simulator
from jaxmnp.engine.packing import Block
from jaxmnp.models.specification import Specification
from jaxmnp.numerics.devices import computing
from jaxmnp.postestimation.precision import MOST_DRAWS
from jaxmnp.runtime.blocks import gather_blocks
from jaxmnp.simulators.base import ProbabilityMethod

DRAWS = 1024
# Cells of the design to hold at a time, with each case repeated for each of its alternatives.
_CELLS = 2**22


class Prediction(NamedTuple):
    """For some cases, under one row of parameters.

    `slopes[n, j, k]` is that of log P(j) as alternative k's columns move along the tangent; in the
    last place, as the case's own do.
    """

    cases: slice
    row: int
    logs: Float[np.ndarray, "n J"]
    slopes: Float[np.ndarray, "n J J+1"] | None

    @property
    def probabilities(self) -> Float[np.ndarray, "n J"]:
        """Scaled to sum to 1 in each case; NaN if the draws missed every alternative."""
        with np.errstate(invalid="ignore"):
            return softmax(self.logs, axis=1)

    @property
    def changes(self) -> Float[np.ndarray, "n J J+1"]:
        """The slopes of the scaled probabilities themselves."""
        assert self.slopes is not None
        p = self.probabilities[..., None]
        weighted = np.where(p > 0, p * self.slopes, 0)
        return weighted - p * weighted.sum(axis=1, keepdims=True)


def _logs(shared: Shared, block: tuple[Block, None]) -> tuple[Float[Array, " B"], None]:
    return log_probabilities(shared, block[0]), None


def _slopes(shared: Shared, both: tuple[Block, tuple]) -> tuple[Array, Float[Array, "B J+1"]]:
    block, tangents = both

    def logs(generic: Array, case: Array, specific: Array) -> Array:
        design = block.design._replace(generic=generic, case=case, specific=specific)  # type: ignore
        return log_probabilities(shared, block._replace(design=design))

    values, pull = jax.vjp(logs, *block.design[:3])
    parts = zip(pull(jnp.ones_like(values)), tangents, strict=True)
    generic, case, specific = ((slope * tangent).sum(-1)[:, 0] for slope, tangent in parts)
    return values, jnp.column_stack([generic + specific, case])


@dataclass(frozen=True)
class Predictor:
    """Simulated probabilities over the whole population.

    All rows of parameters get the same draws, so their differences have little noise.
    """

    specification: Specification
    layout: Layout
    simulator: ProbabilityMethod | None = None
    seed: int = 0

    def __call__(
        self,
        design: Design,
        rows: Float[np.ndarray, "S P"],
        draws: int,
        tangent: Design | None = None,
        sets: Sequence[int] | int = 0,
        places: Int[np.ndarray, " N"] | None = None,
    ) -> Iterator[Prediction]:
        """The draws are adapted to the first row.

        Args:
            sets: Which of the independent sets of draws to use: for all rows, or for each.
            places: Cases of different places get independent draws, whose noise averages out. By
                default all get the same, so a case's probabilities do not depend on the others.
        """
        specification = self.specification
        simulator, count = (
            choose_simulator(self.simulator, specification),
            design.available.shape[1],
        )
        rng, draws = validation.generator(self.seed, "predict"), simulator.draws or draws
        values = [specification.values(row) for row in rows]
        step, points = max(1, _CELLS // (count * (count + sum(x[0].size for x in design)))), None
        numbers = np.broadcast_to(sets, len(rows)).tolist()
        places = np.zeros(len(design.chosen), int) if places is None else places
        for first in range(0, len(design.chosen), step):
            cases = slice(first, first + step)
            case, chosen = np.nonzero(design.available[cases])
            choices = Design(*(x[first + case] for x in design))._replace(
                chosen=chosen.astype(np.int32)
            )
            evaluator = self._evaluator(choices, places[first + case])
            packed = evaluator.packing.cases
            moves = tangent and tuple(x[first + case][packed] for x in tangent[:3])
            with computing():
                if points is None:
                    room = DRAWS if draws <= DRAWS else max(draws, MOST_DRAWS)
                    table = evaluator.points(draws, rng, room)
                    points = {number: table.reshifted(number) for number in set(numbers)}
                blocks = evaluator.adapted(values[0]).blocks
            for k, own in enumerate(values):
                shared = evaluator.shared(own, points[numbers[k]])
                term = _slopes if moves else _logs
                with computing():
                    found = gather_blocks(term, shared, (blocks, moves))
                logs, slopes = np.full(design.available[cases].shape, -np.inf), None
                logs[case, chosen] = found[0].ravel()[: len(case)]
                if moves:
                    slopes = np.zeros((*logs.shape, count + 1))
                    slopes[case, chosen] = found[1].reshape(-1, count + 1)[: len(case)]
                yield Prediction(cases, k, logs, slopes)

    def _evaluator(self, design: Design, draw_ids: np.ndarray | None = None) -> Evaluator:
        # As many alternatives as any case could have, so that the draws don't depend on the data.
        return Evaluator.build(
            self.specification,
            self.layout,
            design,
            self.simulator,
            draw_ids=draw_ids,
            most_alternatives=design.available.shape[1],
        )

    def cells(self, design: Design) -> int:
        """How many probabilities are simulated for one row of parameters; 0 if all are exact."""
        one_case = Design(*(part[:1] for part in design))
        simulated = self._evaluator(one_case).engine.dimension > 0
        return int(design.available.sum()) if simulated else 0

    def mean(
        self, design: Design, rows: Float[np.ndarray, "S P"], draws: int, number: int
    ) -> Float[np.ndarray, "N J"]:
        """The probabilities, averaged over the rows, which share out that set of draws."""
        logs = np.full(design.available.shape, -np.inf)
        sets = range(number * len(rows), (number + 1) * len(rows))
        for part in self(design, rows, max(draws // len(rows), draws // 32), sets=sets):
            logs[part.cases] = np.logaddexp(logs[part.cases], part.logs)
        return Prediction(slice(None), 0, logs, None).probabilities
