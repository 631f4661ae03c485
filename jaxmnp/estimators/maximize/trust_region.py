"""A quasi-Newton method in a trust region."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxmnp.estimators.maximize.evaluation import Evaluation, Matrix, Vector
from jaxmnp.estimators.maximize.objective import Objective
from jaxmnp.estimators.maximize.tolerances import RIDGE
from jaxmnp.models.parameterization import Parameterization

# The share of the way to the boundary that one step may go.
_TO_BOUNDARY = 0.5
# How many past steps L-BFGS remembers.
MEMORY = 50
# A step that promises less log-likelihood than this is lost in rounding, or against a kink.
_LEAST_GAIN = 1e-8
# A step whose gain over the promised one is below this went too far to tell of the curvature here.
_WILD = -10
# The draws hold no longer once their effective number has fallen to this share of what it was.
_VALID_SHARE = 0.5
# The textbook rule for the radius: if a step gains less than the first share of what was promised,
# the radius shrinks to this share of the step. Above the last share, it may double.
_POOR_RATIO = 0.25
_SHRINK = 0.4
_GOOD_RATIO = 0.75
# Powell's damping takes the curvature along a step to be at least this share of that expected.
_LEAST_CURVATURE = 0.2
# What L-BFGS takes from past steps; see `Information`. A tie goes to the first.
_CORRECTIONS = ("none", "unforeseen", "whole")


class _Step(NamedTuple):
    """A past step, the fall in the gradient, and the part of that fall which BHHH missed."""

    step: Vector
    change: Vector
    unforeseen: Vector


@dataclass
class Information:
    """An estimate of minus the Hessian: BHHH's matrix, corrected by L-BFGS for the last steps.

    BHHH's matrix is new at each point, and in a large sample it follows the curvature well. What
    past steps add to it may then be the whole change in the gradient, only the part that the matrix
    did not foresee, or nothing. As in Dennis, Gay and Welsch (1981), whichever foresaw the last
    step best is used. In a small sample that choice is erratic, and the whole change always counts.

    Attributes:
        memory: How many steps. With none, the method is that of Berndt, Hall, Hall and Hausman.
        hessian: Once the Hessian itself has been measured, it takes the place of BHHH's matrix.
    """

    memory: int
    hessian: Matrix | None = None
    is_large_sample: bool = False
    _steps: deque[_Step] = field(default_factory=deque)
    _correction: str = "whole"

    def learn(self, before: Evaluation, after: Evaluation) -> None:
        step = after.theta - before.theta
        change = before.gradient - after.gradient
        midway = (self._uncorrected(before) + self._uncorrected(after)) / 2

        def miss(correction: str) -> float:
            error = change - self._corrected(midway, correction) @ step
            return float(error @ np.linalg.solve(midway, error))

        if self.is_large_sample:
            self._correction = min(_CORRECTIONS, key=miss)
        self._steps.append(_Step(step, change, change - midway @ step))
        while len(self._steps) > self.memory:
            self._steps.popleft()

    def restart(self, hessian: Matrix | None = None) -> None:
        self.hessian = hessian
        self._steps.clear()

    def constraining(self, constrained: Bool[np.ndarray, " T"]) -> "Information":
        """For a search that leaves these elements of θ alone."""
        hessian = (
            None if self.hessian is None else self.hessian * np.outer(~constrained, ~constrained)
        )
        return Information(self.memory, hessian, self.is_large_sample)

    def at(self, point: Evaluation) -> Matrix:
        """A positive definite matrix."""
        return self._corrected(self._uncorrected(point), self._correction)

    def _corrected(self, uncorrected: Matrix, correction: str) -> Matrix:
        matrix = uncorrected
        if correction == "none":
            return matrix
        for step, change, unforeseen in self._steps:
            if correction == "unforeseen":
                change = uncorrected @ step + unforeseen
            matrix = _damped_bfgs(matrix, step, change)
        return matrix

    def _uncorrected(self, point: Evaluation) -> Matrix:
        values, vectors = np.linalg.eigh(point.outer if self.hessian is None else self.hessian)
        ridge = RIDGE / np.abs(point.theta).max(initial=1) ** 2
        return vectors * (np.abs(values) + ridge) @ vectors.T

    def distance(self, point: Evaluation) -> float:
        """The length of a Newton step, in standard errors."""
        return float(np.sqrt(abs(point.gradient @ np.linalg.solve(self.at(point), point.gradient))))


def _damped_bfgs(matrix: Matrix, step: Vector, change: Vector) -> Matrix:
    """Powell's damping keeps the matrix positive definite where the likelihood is not concave."""
    predicted = matrix @ step
    expected = step @ predicted
    found = step @ change
    if found < _LEAST_CURVATURE * expected:
        share = (1 - _LEAST_CURVATURE) * expected / (expected - found)
        change = share * change + (1 - share) * predicted
    added = np.outer(change, change) / (step @ change)
    return matrix + added - np.outer(predicted, predicted) / expected


def reach(theta: Vector) -> float:
    """How far any element of θ may move before the draws are adapted and validated again."""
    return max(1.0, 0.5 * np.abs(theta).max(initial=0))


def best_step(gradient: Vector, information: Matrix, radius: float) -> Vector:
    """The maximum of the quadratic model within the radius, by Moré and Sorensen's iteration."""
    values, vectors = np.linalg.eigh(information)
    values = np.maximum(values, 1e-12)
    slopes = gradient @ vectors
    penalty = 0.0
    while True:
        step = slopes / (values + penalty)
        length = np.linalg.norm(step)
        if not length > 1.01 * radius:
            return vectors @ step
        penalty += (length / radius - 1) * length**2 / (step**2 / (values + penalty)).sum()


def _promised(at: Evaluation, information: Matrix, step: Vector) -> float:
    return float(at.gradient @ step - 0.5 * step @ information @ step)


def _interior_step(
    parameterization: Parameterization, at: Evaluation, information: Matrix, radius: float
) -> Vector:
    """The best step that goes only part of the way to a singular matrix or a limit.

    A step that lands there by accident loses the slope that would lead back.
    """
    step = best_step(at.gradient, information, radius)
    room = _TO_BOUNDARY * parameterization.distance_to_limit(at.theta, step)
    blocked = np.abs(step) > room
    if not blocked.any():
        return step
    shortened = step * (room[blocked] / np.abs(step[blocked])).min()
    deflected = np.where(blocked, np.copysign(room, step), 0)
    free = ~blocked
    rest = (at.gradient - information @ deflected)[free]
    deflected[free] = best_step(rest, information[np.ix_(free, free)], radius)
    room = _TO_BOUNDARY * parameterization.distance_to_limit(at.theta, deflected)
    deflected = np.clip(deflected, -room, room)
    return max(shortened, deflected, key=lambda each: _promised(at, information, each))


def iterates(
    objective: Objective, at: Evaluation, information: Information
) -> Iterator[Evaluation]:
    """Each accepted step. They end when none can gain, or has left the region where the draws hold.

    A step is accepted if it gains, and the radius follows how well the model predicted the gain.
    """
    origin = at
    radius = limit = reach(origin.theta)
    while True:
        matrix = information.at(at)
        step = (
            _interior_step(objective.problem.parameterization, at, matrix, radius)
            * ~objective.constrained
        )
        step *= min(1, limit / np.abs(step).max(initial=1e-300))
        promised = _promised(at, matrix, step)
        if not promised > _LEAST_GAIN:
            return
        trial = objective.evaluate(at.theta + step, outer=True)
        share = trial.effective_draws / origin.effective_draws
        usable = trial.finite and share > _VALID_SHARE**2
        ratio = _gain(at, trial) / promised if usable else -np.inf
        if ratio > _WILD:
            information.learn(at, trial)
        if ratio < _POOR_RATIO:
            radius = _SHRINK * float(np.linalg.norm(step))
        elif ratio > _GOOD_RATIO:
            radius = max(radius, 2 * float(np.linalg.norm(step)))
        if ratio > 0:
            at = trial
            yield at
            if not draws_hold(origin, at):
                return


def draws_hold(origin: Evaluation, at: Evaluation) -> bool:
    """Whether draws that were adapted at the origin still serve."""
    near = np.abs(at.theta - origin.theta).max(initial=0) < reach(origin.theta)
    return bool(near and at.effective_draws > _VALID_SHARE * origin.effective_draws)


def _gain(at: Evaluation, trial: Evaluation) -> float:
    """Where rounding hides the rise in value, as it does in float32, the slopes still show it."""
    gain = trial.value - at.value
    if abs(gain) < at.resolution:
        return float((at.gradient + trial.gradient) @ (trial.theta - at.theta)) / 2
    return gain
