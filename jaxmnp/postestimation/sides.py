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
        normals = fit.specification.kernel.normals_needed(design.available.shape[1])
        # Either the expected maximum utility or the probabilities may need draws.
        if not (fit.specification.random or normals or Predictor(fit).cells(design)):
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


def both_sides(
    fit: FittedModel, data: ChoiceData, baseline: ChoiceData | None
) -> tuple[Side, Side, bool]:
    """The baseline, by default the data of the fit; the scenario; and whether they are matched.

    Matched sides have the same cases in one order, with the same weights and draws.
    """
    old = Side.of(fit, baseline)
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
        new = Side.of(fit, data)
        check_changes(fit.encoding, old.data, data)
        return old, new, False

    reordered = data
    if (np.diff(order) != 1).any():
        reordered = ChoiceData(variables.take(order, old.data.cases), None)
    _, design = fit.encode(reordered)
    common = old.design.weight
    if weights is not None:
        if not baseline_is_weighted:
            common = weights[order]
        elif not np.allclose(weights[order] / weights.sum(), common / common.sum(), atol=0):
            warn(
                "The scenario and the baseline have different weights, and both sides use the "
                "baseline's. For the effect of other weights, compare the shares() of each."
            )
    check_changes(fit.encoding, old.data, data)
    new = Side(reordered, design._replace(weight=common), old.draw_ids)
    return old._replace(design=old.design._replace(weight=common)), new, True
