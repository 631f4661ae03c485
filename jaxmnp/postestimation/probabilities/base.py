"""What a predictor is asked, and what it gives."""

import abc
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, UInt32

from jaxmnp.data import Design
from jaxmnp.numerics.qmc import scramble
from jaxmnp.postestimation.fitted import FittedModel
from jaxmnp.postestimation.precision import Request
from jaxmnp.runtime import progress

# Numbers in memory at a time, for one chunk of cases under all the rows of parameters.
_NUMBERS_AT_A_TIME = 2**22
# A finite difference moves a variable by this share of its largest value.
_RELATIVE_STEP = 1e-7

DrawIds = Int[np.ndarray, " N"] | None


class Direction(NamedTuple):
    """The design's derivative as a variable rises.

    Attributes:
        together: Whether the whole tangent is one direction. Otherwise each alternative's part of
            the tangent is a direction of its own.
    """

    tangent: Design
    together: bool

    @property
    def size(self) -> int:
        """K, the number of directions."""
        return 1 if self.together else self.tangent.available.shape[1]

    def take(self, cases: np.ndarray | slice) -> "Direction":
        return self._replace(tangent=self.tangent.take(cases))

    def step(self, design: Design) -> float:
        """A length for finite differences, which suits the variable's units."""
        ratios = []
        for values, slopes in zip(design.variables, self.tangent.variables, strict=True):
            axes = tuple(range(values.ndim - 1))
            sizes, speeds = (np.abs(x).max(axes, initial=0) for x in (values, slopes))
            moves = (speeds > 0) & (sizes > 0)
            ratios += list(sizes[moves] / speeds[moves])
        return _RELATIVE_STEP * min(ratios, default=1.0)

    def moved(self, design: Design, step: float) -> list[Design]:
        """The design after a step in each direction."""

        def after(share: np.ndarray, share_of_case: int) -> Design:
            def of_alternatives(values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
                return values + step * share[:, None] * slopes

            def of_case(values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
                return values + step * share_of_case * slopes

            moves = dict.fromkeys(("generic", "specific", "columns"), of_alternatives)
            moves |= dict.fromkeys(("case", "added"), of_case)
            fields = {
                name: jax.tree.map(move, getattr(design, name), getattr(self.tangent, name))
                for name, move in moves.items()
            }
            return design._replace(**fields)

        alternatives = design.available.shape[1]
        if self.together:
            return [after(np.ones(alternatives), 1)]
        return [after(share, 0) for share in np.eye(alternatives)]


class Prediction(NamedTuple):
    """Some cases under all S rows of parameters.

    Attributes:
        table: For each alternative, the slope of its probability in each of K directions, and last
            the probability itself. Without a `Direction`, K is 0.
    """

    cases: np.ndarray | slice
    table: Float[np.ndarray, "S n J K+1"]


@dataclass(frozen=True, eq=False)
class Predictor(abc.ABC):
    """Gives probabilities. All rows of parameters get the same draws, unless their sets differ."""

    fit: FittedModel

    @abc.abstractmethod
    def chunks(
        self, design: Design, request: Request, direction: Direction | None, draw_ids: DrawIds
    ) -> Iterator[Prediction]:
        """The predictions for all the cases, some cases at a time.

        Cases with different `draw_ids` get independent draws, whose noise averages out. Without
        ids all cases get the same draws, so no case's result depends on the others.
        """

    @abc.abstractmethod
    def cells(self, design: Design) -> int:
        """The number of probabilities simulated for one row of parameters; 0 if all are exact."""

    @property
    def own_rows(self) -> Float[np.ndarray, "S P"] | None:
        """The only rows of parameters that the predictor takes, if it does not take any rows."""
        return None

    def by_case(
        self, design: Design, request: Request, direction: Direction | None, draw_ids: DrawIds
    ) -> Float[np.ndarray, "S N J K+1"]:
        """The `Prediction.table` of every case."""
        width = 1 if direction is None else direction.size + 1
        table = np.zeros((len(request.rows), *design.available.shape, width))
        for chunk in self.chunks(design, request, direction, draw_ids):
            table[:, chunk.cases] = chunk.table
        return table

    def means(
        self, design: Design, request: Request, direction: Direction | None, draw_ids: DrawIds
    ) -> Float[np.ndarray, "S J K+1"]:
        """The weighted mean of the `Prediction.table` over the cases."""
        weight = design.weight / design.weight.sum()
        chunks = self.chunks(design, request, direction, draw_ids)
        parts = (np.einsum("n,snjk->sjk", weight[cases], table) for cases, table in chunks)
        return reduce(np.add, parts)


def case_chunks(cases: int, numbers_per_case: int) -> Iterator[slice]:
    """Slices of the cases that bound the memory, each of which counts toward the progress."""
    size = max(1, _NUMBERS_AT_A_TIME // numbers_per_case)
    for first in range(0, cases, size):
        yield slice(first, min(first + size, cases))
        progress.tick_current()


def numbers_per_case(design: Design) -> int:
    return sum(part[0].size for part in design.arrays)


def as_if_chosen(
    design: Design, cases: Int[np.ndarray, " n"], chosen: Int[np.ndarray, " n"]
) -> Design:
    """The design of these cases, as if they had made these choices."""
    return design.take(cases)._replace(chosen=chosen.astype(np.int32), ranks=None)


def draw_keys(request: Request, draw_ids: DrawIds, cases: slice) -> UInt32[np.ndarray, "S n"]:
    """The number that selects the draws of each case under each row of parameters."""
    ids = np.zeros(cases.stop - cases.start) if draw_ids is None else draw_ids[cases]
    sets = np.broadcast_to(request.draw_set, len(request.rows)).astype(np.uint32)
    return scramble(sets)[:, None] ^ ids.astype(np.uint32)
