"""Probabilities from the tastes that a Gibbs sampler drew for each person.

Given those tastes, the model has no random term. An interval then covers what is unknown about the
people's own tastes, as well as about the parameters.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxmnp.data import Design
from jaxmnp.numerics.devices import computing
from jaxmnp.postestimation.fitted import FittedModel
from jaxmnp.postestimation.person_draws import PersonDraws
from jaxmnp.postestimation.precision import Request
from jaxmnp.postestimation.probabilities.base import Direction, DrawIds, Prediction, Predictor
from jaxmnp.postestimation.probabilities.reduced import Tastes


@dataclass(frozen=True, eq=False)
class OwnDraws(Predictor):
    """Takes the first rows of `own_rows`, or all of them.

    Attributes:
        person_of_case: Each case's position among the people of the `draws`.
        choose: Gives the predictor for a model without random terms, to which tastes are added.
        by_weighing: Gives the predictor that weighs the past in place of using the draws.
    """

    draws: PersonDraws
    person_of_case: Int[np.ndarray, " N"]
    choose: Callable[[FittedModel, Tastes], Predictor]
    by_weighing: Callable[[], Predictor]

    @property
    def own_rows(self) -> Float[np.ndarray, "S P"]:
        return self.draws.rows

    def cells(self, design: Design) -> int:
        return self._without_terms.cells(design)

    def chunks(
        self, design: Design, request: Request, direction: Direction | None, draw_ids: DrawIds
    ) -> Iterator[Prediction]:
        return self._without_terms.chunks(design, self._plain(request), direction, draw_ids)

    def means(
        self, design: Design, request: Request, direction: Direction | None, draw_ids: DrawIds
    ) -> Float[np.ndarray, "S J K+1"]:
        return self._without_terms.means(design, self._plain(request), direction, draw_ids)

    def utilities(
        self, design: Design, cases: slice, is_tangent: bool = False
    ) -> Float[np.ndarray, "n J S"]:
        """The utilities of some cases under all the `own_rows`, but for the kernel's errors."""
        some = design.take(cases)
        layout = self.fit.encoding.layout
        rows = self._plain(Request(self.own_rows, 0)).rows
        columns = [layout.column(k, some) for k in range(layout.coefficient_count)]
        fixed_part = np.stack(columns, axis=-1) @ rows[:, : len(columns)].T
        return fixed_part + self._tastes(some, cases, len(rows), is_tangent)

    @cached_property
    def _without_terms(self) -> Predictor:
        specification = replace(self.fit.specification, random=())
        return self.choose(replace(self.fit, specification=specification), self._tastes)

    def _plain(self, request: Request) -> Request:
        """The parameters of the model without terms. The tastes include the random coefficients."""
        count = len(self._without_terms.fit.specification.names)
        rows = request.rows[:, :count].copy()
        rows[:, self.fit.specification.varied] = 0
        return request._replace(rows=rows, linear=False)

    def _tastes(self, design: Design, cases: slice, rows: int, is_tangent: bool) -> np.ndarray:
        columns = self.draws.coefficients
        incidence = np.zeros((*design.available.shape, len(columns)))
        if not is_tangent and min(columns) < 0:
            incidence += self._of_effects
        for m, k in enumerate(columns):
            if k >= 0:
                incidence[..., m] = self.fit.encoding.layout.column(k, design)
        effects = self.draws.effects(self.person_of_case[cases], rows)
        return incidence @ effects.transpose(1, 2, 0)

    @cached_property
    def _of_effects(self) -> Float[np.ndarray, "J M"]:
        """The alternatives to which each effect without a coefficient is added."""
        one_case = self.fit.encode(None)[1].take(slice(1))
        blank = jax.tree.map(np.zeros_like, one_case)
        blank = blank._replace(available=np.ones_like(one_case.available))
        utilities = self.fit.specification.utilities(self.fit.encoding.layout)
        with computing():
            return np.asarray(_incidence(utilities, blank))[0]


_incidence = jax.jit(lambda utilities, design: utilities.incidence(design))
