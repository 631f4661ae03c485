"""Probabilities for people whose past choices are known: P(j | past) = E[ P(j | η) | past ]."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxmnp import validation
from jaxmnp.data import Design
from jaxmnp.engine.evaluator import Evaluator
from jaxmnp.engine.mixed import Integrand, MixedEngine
from jaxmnp.engine.packing import Block, Packing
from jaxmnp.models.utility import Values
from jaxmnp.numerics.devices import computing
from jaxmnp.numerics.qmc import WIDE_BATCH, QMCDraws, make_points
from jaxmnp.postestimation.past import Past
from jaxmnp.postestimation.precision import Request
from jaxmnp.postestimation.probabilities.base import (
    Direction,
    DrawIds,
    Prediction,
    Predictor,
    as_if_chosen,
    case_chunks,
    numbers_per_case,
)

# A slope and its standard error are both finite differences here, so the step is longer.
_LONGER_STEP = 10


@dataclass(frozen=True, eq=False)
class GivenPast(Predictor):
    """`person_of_case` has each case's number in the `past`, or -1 if `for_newcomers` takes it."""

    past: Past
    person_of_case: Int[np.ndarray, " N"]
    for_newcomers: Predictor

    def cells(self, design: Design) -> int:
        if not (self.past.is_simulated or self._engine.dimension):
            return 0
        return int(design.available.sum()) + len(self.past.design.weight)

    @cached_property
    def _engine(self) -> MixedEngine:
        """The engine for one new case, given the person's terms."""
        one_case = self.past.design.take(slice(1))._replace(ranks=None)
        evaluator = Evaluator.build(
            self.fit.specification.for_predictions,
            self.fit.encoding.layout,
            one_case,
            self.past.simulator,
            panel=np.zeros(1, int),
            most_alternatives=one_case.available.shape[1],
        )
        return MixedEngine(**evaluator.engine.settings)

    def chunks(
        self, design: Design, request: Request, direction: Direction | None, draw_ids: DrawIds
    ) -> Iterator[Prediction]:
        if len(new := np.flatnonzero(self.person_of_case < 0)):
            of_new = None if direction is None else direction.take(new)
            ids = None if draw_ids is None else draw_ids[new]
            for cases, table in self.for_newcomers.chunks(design.take(new), request, of_new, ids):
                yield Prediction(new[cases], table)
        known = np.argsort(self.person_of_case, kind="stable")[len(new) :]
        width = 1 if direction is None else direction.size + 1
        size = width * design.available.shape[1] * (numbers_per_case(design) + len(request.rows))
        step = 1.0 if direction is None else _LONGER_STEP * direction.step(design)
        for chunk in case_chunks(len(known), size):
            cases = known[chunk]
            some = design.take(cases)._replace(ranks=None)
            moved = [] if direction is None else direction.take(cases).moved(some, step)
            stacked = jax.tree.map(lambda *parts: np.concatenate(parts), *moved, some)
            people = np.tile(self.person_of_case[cases], width)
            p = self._probabilities(stacked, people, request)
            table = np.moveaxis(p.reshape(len(p), width, len(cases), -1), 1, 3)
            table[..., :-1] = (table[..., :-1] - table[..., -1:]) / step
            yield Prediction(cases, table)

    def _probabilities(self, design: Design, people: np.ndarray, request: Request) -> np.ndarray:
        engine = self._engine
        case, chosen = np.nonzero(design.available)
        seats = self.past.seat(people[case])
        packing = Packing(seats.items[..., None], seats.draw_ids, seats.items >= 0)
        # The past's occasions have ids from 0, and the new ones must get other draws.
        packing = packing._replace(occasion_id=-1 - seats.draw_ids[..., None])
        blocks = packing.blocks(
            as_if_chosen(design, case, chosen), engine.outcome, engine.max_contrasts
        )
        rng = validation.generator(self.past.seed, "new cases")
        with computing():
            points = make_points(engine.simulator.points, engine.dimension, WIDE_BATCH, rng)
        table = np.zeros((len(request.rows), *design.available.shape))
        table[:, case, chosen] = self.past.means(
            _given_terms, engine, points, blocks, seats, request, engine.dimension > 0
        )
        with np.errstate(invalid="ignore"):
            return table / table.sum(axis=2, keepdims=True)


def _given_terms(engine: MixedEngine, points: QMCDraws, block: Block, values: Values) -> Callable:
    """A function from draws of each item's η to the probabilities of its alternative."""
    integrand = Integrand.of(engine, values, block)

    def probabilities(eta: Array, batch: Array) -> Array:
        return jnp.exp(integrand.log_choices(points, batch, eta))

    return probabilities
