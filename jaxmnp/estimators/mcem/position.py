"""How far EM's estimate is from the maximum, by the simulated likelihood.

EM's own steps cannot tell: they can be a thousandth of that distance.
"""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float

from jaxmnp.estimators.maximize.evaluation import Matrix, Vector
from jaxmnp.estimators.maximize.hessian import Hessian
from jaxmnp.estimators.maximize.objective import Objective
from jaxmnp.estimators.maximize.optimum import Optimum
from jaxmnp.estimators.maximize.tolerances import (
    LEAST_DRAWS,
    NEGLIGIBLE_LOSS,
    USELESS_STANDARD_ERROR,
)
from jaxmnp.estimators.sml import SML, maximize
from jaxmnp.runtime.progress import Progress

_MOST_DRAWS = 2048
# What a simulator's draw and its gradient cost, in Gibbs draws.
_DEARER = 3
# An element of θ this near the boundary is tried on it.
_NEAR = 0.3


@dataclass(frozen=True)
class Position:
    """An estimate as fresh draws see it. Distances are in standard errors.

    Attributes:
        measured: Whether the information is the Hessian at this point, and no stand-in.
        out_of_reach: The maximum is known to lie at a singular Σ.
    """

    optimum: Optimum
    measured: bool
    out_of_reach: bool = False

    @property
    def _gradient(self) -> Vector:
        return self.optimum.validation.gradient

    @property
    def value(self) -> float:
        return self.optimum.validation.value

    @property
    def shortfall(self) -> float:
        """What a Newton step would add to the log-likelihood."""
        return 0.5 * float(np.sum((self._gradient @ self.optimum.curvature.inverse_factor) ** 2))

    @property
    def distance(self) -> float:
        """The most that a Newton step moves a parameter, or if more, a typical direction."""
        curvature = self.optimum.curvature
        typical = np.sqrt(2 * self.shortfall / max(1, curvature.inverse_factor.shape[1]))
        return max(curvature.shift(self._gradient[None], self.optimum.jacobian), float(typical))

    @property
    def noise(self) -> float:
        """The simulation error of `distance`, whose draws are four times the optimum's own."""
        return self.optimum.typical_shift / 2

    @property
    def shift(self) -> float:
        return float(np.hypot(self.distance, self.noise))

    def within(self, tolerance: float) -> bool:
        return self.measured and self.optimum.curvature.concave and self.shift <= tolerance

    def largest(self, changes: Float[np.ndarray, " P"]) -> float:
        """The largest of some changes to the parameters, each in its own standard errors."""
        errors = np.linalg.norm(
            self.optimum.jacobian @ self.optimum.curvature.inverse_factor, axis=1
        )
        return float((changes[errors > 0] / errors[errors > 0]).max(initial=0.0))


class Locator:
    """Locates one estimate after another.

    A Hessian costs as much as many stages of EM. So the last one, or at first BHHH's matrix, stands
    in for it until an estimate looks near enough to deserve its own.

    Attributes:
        aim: The distance that matters, which decides the draws.
    """

    def __init__(self, objective: Objective, aim: float, rng: np.random.Generator) -> None:
        self.objective, self.aim, self._rng = objective, aim, rng
        self._draws = LEAST_DRAWS
        self._information: Matrix | None = None

    @property
    def cost(self) -> int:
        """Of a look without a Hessian, in the units of `Run.sweep_cost`."""
        size = self.objective.problem.design.available.size
        return 5 * self._draws * size * _DEARER * (self.objective.dimension > 0)

    def value(self, theta: Vector) -> float:
        """The log-likelihood, roughly."""
        return self.objective.redrawn(LEAST_DRAWS, self._rng).adapted(theta).evaluate(theta).value

    def maximum_is_singular(self, theta: Vector, progress: Progress) -> bool:
        """Whether simulated likelihood goes from θ to a singular Σ."""
        problem = self.objective.problem
        if not len(problem.parameterization.split(theta).covariance):
            return False
        objective = replace(self.objective, problem=replace(problem, start=theta))
        return objective.is_singular(maximize(SML(), objective, self._rng, progress).optimum.theta)

    def __call__(self, theta: Vector, last: bool) -> Position:
        """Where θ is. The `last` estimate gets its Hessian wherever it is.

        EM nears a maximum on the boundary but never reaches it. So if θ fits as well once it is
        moved onto a boundary close by, and is then at a maximum, that is the position.
        """
        inside = self._measure(theta, np.zeros(len(theta), bool), self._information, last)
        if inside.measured:
            self._information = inside.optimum.information
        edge = _onto_boundary(inside.optimum)
        if not (moved := edge != theta).any():
            return inside
        held = moved & self.objective.problem.parameterization.is_sd
        position = self._measure(edge, held, None, last)
        found = position.optimum.hessian
        if not position.measured or found is None or found.error > USELESS_STANDARD_ERROR:
            return inside
        slopes_outward = (np.diag(found.information)[moved] > 0).all()
        better = position.within(self.aim) or not inside.within(position.shift)
        return position if slopes_outward and better and position.within(1.0) else inside

    def _measure(
        self, theta: Vector, held: Bool[np.ndarray, " T"], guess: Matrix | None, last: bool
    ) -> Position:
        aim, rng = self.aim, self._rng
        stand_in = None if guess is None else Hessian(theta, guess)

        def constraining(optimum: Optimum) -> Optimum:
            return replace(optimum, objective=optimum.objective.constraining(held))

        while True:
            optimum = replace(Optimum.at(self.objective, theta, self._draws, rng), hessian=stand_in)
            position = Position(constraining(optimum), measured=False)
            unsure = position.noise > aim / 2 and position.distance <= aim + position.noise
            if not unsure or self._draws >= _MOST_DRAWS:
                break
            self._draws *= 2
        if last or position.shift <= (2 * aim if guess is None else aim):
            return Position(constraining(optimum.with_hessian(theta, rng)), measured=True)
        return position


def _onto_boundary(optimum: Optimum) -> Vector:
    """θ, with each element moved onto the boundary if that is near and costs nothing."""
    objective, theta, value = optimum.objective, optimum.theta, optimum.estimation.value
    parameterization = objective.problem.parameterization
    gaps, edge = parameterization.boundary_distance(theta), parameterization.nearest_boundary(theta)
    for k in np.argsort(gaps)[: np.count_nonzero(gaps < _NEAR)]:
        trial = theta.copy()
        trial[k] = edge[k]
        if (seen := objective.evaluate(trial).value) > value - NEGLIGIBLE_LOSS:
            theta, value = trial, seen
    return theta
