"""The two sides of a scenario, matched case by case and weighted alike."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int, Shaped

from jaxmnp.data import ChoiceData, Design, canonical_order
from jaxmnp.data.alignment import reordering
from jaxmnp.data.choice_data import sizes, variables_of
from jaxmnp.errors import warn
from jaxmnp.postestimation.fitted import FittedModel
from jaxmnp.postestimation.other_data import check_changes
from jaxmnp.postestimation.prediction import Predictor


class Side(NamedTuple):
    """Data and their design. `draw_ids` select each case's draws, in any order of the rows."""

    data: ChoiceData
    design: Design
    draw_ids: Int[np.ndarray, " N"]

    @classmethod
    def of(cls, fit: FittedModel, data: ChoiceData | None) -> "Side":
        data, design = fit.encode(data)
        if not _needs_draws(fit, design):
            return cls(data, design, np.arange(len(data)))
        variables_only = design.without_outcome()._replace(weight=np.zeros_like(design.weight))
        return cls(data, design, np.argsort(canonical_order(variables_only, None)))

    @property
    def sampled(self) -> bool:
        """Whether each case has its own sample of the alternatives."""
        return variables_of(self.data).sampled is not None

    def alternative_ids(self, fit: FittedModel) -> Shaped[np.ndarray, "N J"]:
        """The label of the alternative in each cell of the design."""
        ids = np.full(self.design.available.shape, None)
        ids[:, fit.encoding.order(self.data)] = variables_of(self.data).cell_labels
        return ids


class Sides(NamedTuple):
    """If `matched`, both have the same cases in one order, with the same weights and draws."""

    baseline: Side
    scenario: Side
    matched: bool


def _needs_draws(fit: FittedModel, design: Design) -> bool:
    """Whether the expected maximum utility or the probabilities must be simulated."""
    specification = fit.specification
    if specification.random or specification.kernel.normals_needed(design.available.shape[1]):
        return True
    return Predictor(fit).cells(design) > 0


def both_sides(fit: FittedModel, data: ChoiceData, baseline: ChoiceData | None) -> Sides:
    """The baseline, by default the data of the fit, and the scenario."""
    old = Side.of(fit, baseline)
    sides = _beside(fit, old, data)
    check_changes(fit.encoding, old.data, data)
    return sides


def _beside(fit: FittedModel, old: Side, data: ChoiceData) -> Sides:
    """Put the scenario beside the baseline, case by case if they have the same cases."""
    variables = variables_of(data)
    weights = sizes(data)
    baseline_is_weighted = sizes(old.data) is not None
    order = reordering(old.data.cases, data.cases)
    if order is None:
        if (weights is not None) != baseline_is_weighted and min(len(data), len(old.data)) > 1:
            warn(
                "The scenario and the baseline have different cases, and only one of them has "
                "weights, so part of the change is only that. Read both with weight=, or neither."
            )
        return Sides(old, Side.of(fit, data), matched=False)

    if (np.diff(order) != 1).any():
        data = ChoiceData(variables.take(order, old.data.cases), None)
    _, design = fit.encode(data)
    common = old.design.weight
    if weights is not None:
        if not baseline_is_weighted:
            common = weights[order]
        elif not np.allclose(weights[order] / weights.sum(), common / common.sum(), atol=0):
            warn(
                "The scenario and the baseline have different weights, and both sides use the "
                "baseline's. For the effect of other weights, compare the shares() of each."
            )
    return Sides(
        baseline=old._replace(design=old.design._replace(weight=common)),
        scenario=Side(data, design._replace(weight=common), old.draw_ids),
        matched=True,
    )
