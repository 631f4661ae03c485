"""All of a likelihood that depends on its data: blocks, draws, and where everything is."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int, PRNGKeyArray

from jaxmnp.engine.block_likelihood import BlockLikelihood
from jaxmnp.engine.evaluator import Evaluator
from jaxmnp.engine.single_cases import SingleCases
from jaxmnp.estimators.likelihood.coding import Cases, Coding
from jaxmnp.estimators.likelihood.people import People
from jaxmnp.estimators.problem import first_ranks
from jaxmnp.numerics.qmc import QMCDraws
from jaxmnp.simulators.base import ProbabilityMethod


class Packed(eqx.Module):
    """Data in blocks, with their draws.

    Attributes:
        occasions: For each case, its occasion's number among all the rows' occasions; or -1 if
            its counts are all zero. A sample of people whose numbers of cases differ has None.
        alternatives: The model's position of each of the data's alternatives.
        has_counts: Some case stands for several choosers.
    """

    likelihood: BlockLikelihood
    points: QMCDraws
    people: People
    single_cases: SingleCases
    occasions: Int[Any, " N"] | None
    alternatives: Int[Any, " J"]
    has_counts: bool = eqx.field(static=True)

    @classmethod
    def build(
        cls,
        coding: Coding,
        cases: Cases,
        simulator: ProbabilityMethod | None,
        draws: int,
        rng: np.random.Generator,
    ) -> "Packed":
        """On the default device, with draws that are not adapted."""
        specification, layout = coding.specification, coding.encoding.layout
        evaluator = Evaluator.build(
            specification,
            layout,
            cases.design,
            simulator,
            order=np.argsort(cases.rank),
            panel=cases.panel,
            draw_ids=first_ranks(cases.rank, cases.panel),
            occasion_ids=cases.rank,
        )
        points = evaluator.points(draws, rng)
        packed_cases = evaluator.packing.cases.ravel()
        used = np.flatnonzero(packed_cases >= 0)
        packed = cls(
            likelihood=BlockLikelihood.reduced(evaluator, specification),
            points=points,
            people=People.of(evaluator.packing, cases.panel),
            single_cases=SingleCases.build(
                specification, layout, cases.design, simulator, draws, rng
            ),
            occasions=np.append(used[np.argsort(packed_cases[used])], -1)[cases.shown],
            alternatives=cases.alternatives,
            has_counts=bool((cases.repeats > 1).any()),
        )
        return jax.device_put(packed)

    def with_points_of(self, other: "Packed") -> "Packed":
        """With the other's points, wherever those have the right dimension."""

        def chosen(own: QMCDraws, others: QMCDraws) -> QMCDraws:
            return others if others.table.shape == own.table.shape else own

        of_cases = chosen(self.single_cases.points, other.single_cases.points)
        return self._with_points(chosen(self.points, other.points), of_cases)

    def redrawn(self, key: PRNGKeyArray) -> "Packed":
        first, second = jax.random.split(key)
        return self._with_points(
            self.points.redrawn(first), self.single_cases.points.redrawn(second)
        )

    def _with_points(self, points: QMCDraws, of_cases: QMCDraws) -> "Packed":
        return replace(
            self, points=points, single_cases=replace(self.single_cases, points=of_cases)
        )

    def sample(self, key: PRNGKeyArray, size: int) -> "Packed":
        people, likelihood = self.people.sample(self.likelihood, key, size)
        occasions = None
        if people.cases_each is not None:
            row_length = likelihood.blocks.occasion_id.shape[-1]
            first = people.first_rows[:, None] * row_length
            occasions = (first + jnp.arange(people.cases_each)).ravel()
        return replace(self, likelihood=likelihood, people=people, occasions=occasions)
