"""False maxima on the boundary. Noise grows toward a singular Σ, and can lure a climb there."""

from dataclasses import dataclass, replace

import numpy as np

from jaxmnp.estimators.evaluation import Vector
from jaxmnp.estimators.objective import MOST_DRAWS, Objective
from jaxmnp.estimators.optimum import Optimum

MANY_DRAWS = 1024
# The share of the way back to neutral values at which a climb begins again.
_PULL = 0.15

# An optimum, and the objectives that gave its fresh evaluations.
Confirmed = tuple[Optimum, list[Objective]]


@dataclass
class Guard:
    """Believes a maximum on the boundary only on many draws, and if none inside is higher.

    Attributes:
        automatic: The fit may raise the draws.
        inside: The last optimum that was confirmed away from the boundary.
        unchallenged: No climb has left that for the boundary yet.
    """

    automatic: bool
    inside: Confirmed | None = None
    unchallenged: bool = False

    def doubts(self, draws: int) -> bool:
        """Whether a climb on so many draws would have to be repeated if it met the boundary."""
        return self.automatic and draws < MOST_DRAWS and (draws < MANY_DRAWS or self.unchallenged)

    def retreat(
        self, objective: Objective, draws: int, start: Vector, end: Vector
    ) -> tuple[int, Vector] | None:
        """The draws and the start for another climb, if this one's end is not to be believed."""
        if not (self.doubts(draws) and objective.problem.space.near_boundary(end)):
            return None
        theta = start if self.unchallenged else off_boundary(objective, end)
        self.unchallenged = False
        return MANY_DRAWS if draws < MANY_DRAWS else 2 * draws, theta

    def overrule(self, optimum: Optimum, fine: list[Objective]) -> Confirmed | None:
        """The optimum inside, if this one is on the boundary and its fresh draws prefer that."""
        self.unchallenged = not optimum.objective.problem.space.near_boundary(optimum.own.theta)
        if self.unchallenged:
            self.inside = optimum, fine
        elif self.inside and (other := self.inside[0]).draws >= MANY_DRAWS:
            judges = (replace(judge, planned=other.objective.planned) for judge in fine)
            height = sum(judge.evaluate(other.own.theta).value for judge in judges)
            if height > sum(at.value for at in optimum.fresh):
                return self.inside
        return None


def off_boundary(objective: Objective, theta: Vector) -> Vector:
    """Few draws can drive a variance to zero, where it has no slope. Give it a way back."""
    space, specification = objective.problem.space, objective.problem.specification
    if not space.near_boundary(theta):
        return theta
    params = objective.report(theta)[0]
    fixed = objective.problem.fixed
    neutral = np.nan_to_num(specification.complete(fixed, "fixed"))
    bounded = np.append(
        [True] * len(specification.entries), [p.limit < np.inf for p in specification.parameters]
    )
    pulled = len(specification.coefficients) + np.flatnonzero(bounded)
    params[pulled] += _PULL * (neutral - params)[pulled]
    return space.invert(specification, params) * ~objective.held
