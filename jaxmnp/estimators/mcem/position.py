"""How far EM's estimate is from the maximum, as the simulated likelihood measures it.

EM's own steps cannot tell that distance, because they can be a thousandth of it.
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

# The most simulator draws for a case. With more, measuring would cost more than EM does.
_MOST_DRAWS = 2048
# In Gibbs draws: the cost of one simulator draw, with its gradient.
_SIMULATOR_DRAW_COST = 3
# A measurement uses its draws once for estimation, and twice as many in each of two replicates.
_DRAWS_PER_MEASUREMENT = 5
# In θ: an element this near the boundary is also tried on it, since EM never quite gets there.
_NEAR_BOUNDARY = 0.3
# In standard errors: a point on the boundary that is further than this from a maximum is rejected.
_BOUNDARY_TOLERANCE = 1.0


@dataclass(frozen=True)
class Position:
    """An estimate, as judged on validation draws. Distances are in standard errors.

    Attributes:
        has_hessian: The information is the Hessian at this point, and not a substitute.
        out_of_reach: The maximum is known to lie at a singular Σ, which EM cannot reach.
    """

    optimum: Optimum
    has_hessian: bool
    out_of_reach: bool = False

    @property
    def log_likelihood(self) -> float:
        return self.optimum.validation.value

    @property
    def shortfall(self) -> float:
        """What a Newton step would add to the log-likelihood."""
        whitened = self.optimum.validation.gradient @ self.optimum.curvature.inverse_factor
        return 0.5 * float(np.sum(whitened**2))

    @property
    def distance(self) -> float:
        """The most that a Newton step moves a parameter, or if larger, the step's r.m.s. size."""
        curvature = self.optimum.curvature
        largest = curvature.shift(self.optimum.validation.gradient[None], self.optimum.jacobian)
        directions = max(1, curvature.inverse_factor.shape[1])
        return max(largest, float(np.sqrt(2 * self.shortfall / directions)))

    @property
    def noise(self) -> float:
        """The simulation error of `distance`, which rests on four times the estimation draws."""
        return self.optimum.typical_shift / 2

    @property
    def shift(self) -> float:
        """The distance with an allowance for its noise, which a fit reports."""
        return float(np.hypot(self.distance, self.noise))

    def within(self, tolerance: float) -> bool:
        """Whether the Hessian shows a maximum that is no further away than the tolerance."""
        return self.has_hessian and self.optimum.curvature.concave and self.shift <= tolerance

    def in_standard_errors(self, changes: Float[np.ndarray, " P"]) -> float:
        """The largest of some changes to the parameters, each over its standard error."""
        factor = self.optimum.jacobian @ self.optimum.curvature.inverse_factor
        errors = np.linalg.norm(factor, axis=1)
        return float((changes[errors > 0] / errors[errors > 0]).max(initial=0.0))


class Locator:
    """Finds the position of one estimate after another.

    A Hessian costs as much as many stages of EM. So the last Hessian, or at first BHHH's matrix, is
    used in place of a new one until an estimate seems to be within the tolerance.

    Attributes:
        tolerance: In standard errors, the distance from the maximum that must be detectable.
    """

    def __init__(self, objective: Objective, tolerance: float, rng: np.random.Generator) -> None:
        self.objective = objective
        self.tolerance = tolerance
        self._rng = rng
        self._draws = LEAST_DRAWS
        self._last_information: Matrix | None = None

    @property
    def cost(self) -> int:
        """The work of finding a position without a Hessian, in the units of `Run.sweep_cost`."""
        if self.objective.dimension == 0:
            return 0
        utilities = self.objective.problem.design.available.size
        return _DRAWS_PER_MEASUREMENT * self._draws * utilities * _SIMULATOR_DRAW_COST

    def rough_log_likelihood(self, theta: Vector) -> float:
        return self.objective.redrawn(LEAST_DRAWS, self._rng).adapted(theta).evaluate(theta).value

    def maximum_is_singular(self, theta: Vector, progress: Progress) -> bool:
        """Whether maximizing the simulated likelihood from θ leads to a singular Σ."""
        problem = self.objective.problem
        if not len(problem.parameterization.split(theta).covariance):
            return False
        objective = replace(self.objective, problem=replace(problem, start=theta))
        return objective.is_singular(maximize(SML(), objective, self._rng, progress).optimum.theta)

    def locate(self, theta: Vector, *, final: bool) -> Position:
        """The position of θ. A `final` estimate gets its Hessian, however far from the maximum.

        EM approaches a maximum on the boundary, but never reaches it. So if θ fits as well once it
        is moved onto a boundary nearby, and is then at a maximum, that point is the position.
        """
        inside = self._measure(theta, np.zeros(len(theta), bool), self._last_information, final)
        if inside.has_hessian:
            self._last_information = inside.optimum.information
        boundary_theta = _onto_boundary(inside.optimum)
        moved = boundary_theta != theta
        if not moved.any():
            return inside
        at_zero = moved & self.objective.problem.parameterization.is_sd
        on_boundary = self._measure(boundary_theta, at_zero, None, final)
        hessian = on_boundary.optimum.hessian
        if not on_boundary.has_hessian or hessian is None or hessian.error > USELESS_STANDARD_ERROR:
            return inside
        falls_inward = (np.diag(hessian.information)[moved] > 0).all()
        no_worse = on_boundary.within(self.tolerance) or not inside.within(on_boundary.shift)
        if falls_inward and no_worse and on_boundary.within(_BOUNDARY_TOLERANCE):
            return on_boundary
        return inside

    def _measure(
        self,
        theta: Vector,
        constrained: Bool[np.ndarray, " T"],
        information: Matrix | None,
        final: bool,
    ) -> Position:
        """θ's position, with the draws doubled until it is clearly within the tolerance or not."""
        substitute = None if information is None else Hessian(theta, information)

        def position_of(optimum: Optimum, has_hessian: bool) -> Position:
            objective = optimum.objective.constraining(constrained)
            return Position(replace(optimum, objective=objective), has_hessian)

        while True:
            optimum = Optimum.at(self.objective, theta, self._draws, self._rng)
            optimum = replace(optimum, hessian=substitute)
            position = position_of(optimum, has_hessian=False)
            noisy = position.noise > self.tolerance / 2
            may_be_within = position.distance <= self.tolerance + position.noise
            if not (noisy and may_be_within) or self._draws >= _MOST_DRAWS:
                break
            self._draws *= 2
        # BHHH's matrix is the rougher substitute, so it gets a wider margin.
        margin = 2 * self.tolerance if information is None else self.tolerance
        if final or position.shift <= margin:
            return position_of(optimum.with_hessian(theta, self._rng), has_hessian=True)
        return position


def _onto_boundary(optimum: Optimum) -> Vector:
    """θ, with each element moved onto a nearby boundary if the fit is no worse there."""
    parameterization = optimum.objective.problem.parameterization
    theta = optimum.theta
    value = optimum.estimation.value
    distances = parameterization.boundary_distance(theta)
    boundary = parameterization.nearest_boundary(theta)
    for k in np.argsort(distances)[: np.count_nonzero(distances < _NEAR_BOUNDARY)]:
        trial = theta.copy()
        trial[k] = boundary[k]
        trial_value = optimum.objective.evaluate(trial).value
        if trial_value > value - NEGLIGIBLE_LOSS:
            theta = trial
            value = trial_value
    return theta
