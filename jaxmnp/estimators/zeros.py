"""Standard deviations whose maximum is at zero.

Simulation noise gives the likelihood a slope at zero, so a climb ends near it and never on it.
"""

from dataclasses import replace

import numpy as np

from jaxmnp.estimators.evaluation import Evaluation, Vector
from jaxmnp.estimators.objective import Objective
from jaxmnp.estimators.optimizers import inverse_root
from jaxmnp.estimators.search import Search

# A standard deviation within this many standard errors of zero is tried there.
_SUSPECT = 0.75
# It stays if fresh draws say that this costs less than a move of a tenth of a standard error.
COST = 0.005
# Where one that was held starts again, when there are more draws to judge it by.
_RELEASE = 0.3


def held_at_zero(
    search: Search, objective: Objective, judge: Objective, at: Evaluation, tolerance: float
) -> tuple[Objective, Vector] | None:
    """The objective and θ with more standard deviations held at zero, if any belong there.

    `at` is `judge`'s evaluation of the top of `objective`, with its outer product.
    """
    theta, value, found = at.theta, at.value, None
    errors = np.linalg.norm(inverse_root(at.outer, theta), axis=1)
    ratios = np.where(
        objective.problem.space.is_sd(theta) & ~objective.held, np.abs(theta) / errors, np.inf
    )
    for k in np.argsort(ratios)[: np.count_nonzero(ratios < _SUSPECT)]:
        if search.exhausted:
            break
        held = objective.held | (np.arange(len(theta)) == k)
        trial, top = search.climb(replace(objective, held=held), theta * ~held, tolerance)
        seen = replace(judge, planned=trial.planned).evaluate(top.theta).value
        if seen > value - COST:
            objective, theta, value = trial, top.theta, seen
            found = objective, theta
    return found


def released(objective: Objective, theta: Vector) -> tuple[Objective, Vector]:
    """Free what is held, and move every standard deviation off zero, where it has no slope."""
    stuck = objective.problem.space.is_sd(theta) & (np.abs(theta) < _RELEASE / 10)
    return replace(objective, held=np.zeros(len(theta), bool)), np.where(stuck, _RELEASE, theta)
