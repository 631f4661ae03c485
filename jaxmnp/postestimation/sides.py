"""The two sides of a scenario, matched case by case and weighted alike."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Int, Shaped

from jaxmnp.data import ChoiceData, Design, canonical_order
from jaxmnp.data.alignment import locate
from jaxmnp.data.choice_data import sizes, variables_of
from jaxmnp.errors import warn_of

if TYPE_CHECKING:
    from jaxmnp.results.result import Result


class Side(NamedTuple):
    """Data and their design. `places` select each case's draws, whatever the order of the rows."""

    data: ChoiceData
    design: Design
    places: Int[np.ndarray, " N"]

    @classmethod
    def of(cls, fit: "Result", data: ChoiceData | None) -> "Side":
        data, design = fit._encoded(data)
        plain = design._replace(chosen=0 * design.chosen, weight=0 * design.weight)
        return cls(data, design, np.argsort(canonical_order(plain, None)))

    @property
    def sampled(self) -> bool:
        return variables_of(self.data).sampled is not None

    def own_ids(self, fit: "Result") -> Shaped[np.ndarray, "N J"]:
        """The label of each cell of the design."""
        ids = np.full(self.design.available.shape, None)
        ids[:, fit._encoding.order(self.data)] = variables_of(self.data).own_ids
        return ids


def both_sides(fit: "Result", data: ChoiceData, baseline: ChoiceData | None) -> tuple[Side, Side]:
    """The baseline and the scenario. If they have the same cases, those are in one order."""
    old, variables = Side.of(fit, baseline), variables_of(data)
    order = locate(old.data.cases, data.cases) if len(data) == len(old.data) else np.array([-1])
    if (order < 0).any():
        if (sizes(data) is None) != (sizes(old.data) is None) and min(len(data), len(old.data)) > 1:
            message = (
                "The scenario and the baseline have different cases, and only one of them has "
                "weights, so part of the change is only that. Read both with weight=, or neither."
            )
            warn_of([message], stacklevel=3)
        return old, Side.of(fit, data)
    weights = sizes(data)
    if (np.diff(order) != 1).any():
        data = ChoiceData(variables.take(order, old.data.cases), None)
    design, weight = fit._encoded(data)[1], old.design.weight
    if weights is not None and sizes(old.data) is None:
        weight = weights[order]
    elif weights is not None and not np.allclose(
        weights[order] / weights.sum(), weight / weight.sum(), atol=0
    ):
        message = (
            "The scenario and the baseline have different weights, and both sides use the "
            "baseline's. For the effect of other weights, compare the shares() of each."
        )
        warn_of([message], stacklevel=3)
    old = old._replace(design=old.design._replace(weight=weight))
    return old, Side(data, design._replace(weight=weight), old.places)
