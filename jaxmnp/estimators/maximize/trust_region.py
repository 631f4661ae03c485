"""One step of a quasi-Newton method in a trust region.

`fit` takes these steps from Python, on NumPy's arrays (`iterates`). `study` traces the same
functions (`replication.py`).
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxmnp.estimators.maximize import covariance_step
from jaxmnp.estimators.maximize.evaluation import Evaluation, Matrix, Point, Vector
from jaxmnp.estimators.maximize.information import Information
from jaxmnp.estimators.maximize.objective import Objective
from jaxmnp.estimators.maximize.tolerances import TO_BOUNDARY
from jaxmnp.models.parameterization import Parameterization
from jaxmnp.numerics.arrays import either, namespace, while_loop

# A step that promises less log-likelihood than this is lost in rounding, or against a kink.
_LEAST_GAIN = 1e-8
# A step whose gain over the promised one is below this went too far to tell of the curvature here.
_LEAST_INFORMATIVE_RATIO = -10
# Importance weights have degenerated once their effective number is this share of what it was.
_VALID_SHARE = 0.5
# The textbook rule for the radius: if a step gains less than the first share of what was promised,
# the radius shrinks to this share of the step. Above the last share, it may double.
_POOR_RATIO = 0.25
_SHRINK = 0.4
_GOOD_RATIO = 0.75


class Proposal(NamedTuple):
    """A step, and the gain in log-likelihood that the quadratic model promises for it."""

    step: Vector
    promised: Any

    @property
    def can_gain(self) -> Any:
        return self.promised > _LEAST_GAIN


class Verdict(NamedTuple):
    """What a trial of a step has shown."""

    is_accepted: Any
    radius: Any
    information: Information


def reach(theta: Vector) -> Any:
    """How far any element of θ may move before the draws are adapted and validated again."""
    return (0.5 * abs(theta)).max(initial=1.0)


def draws_are_valid(origin: Point, at: Point) -> Any:
    """Whether θ is still near where the draws were adapted, and the weights have not collapsed."""
    near = abs(at.theta - origin.theta).max(initial=0) < reach(origin.theta)
    return near & (at.effective_draws > _VALID_SHARE * origin.effective_draws)


def best_step(gradient: Vector, information: Matrix, radius: Any) -> Vector:
    """The maximum of the quadratic model within the radius, by Moré and Sorensen's iteration."""
    xp = namespace(gradient)
    values, vectors = xp.linalg.eigh(information)
    values = xp.maximum(values, 1e-12)
    slopes = gradient @ vectors

    def is_too_long(curvatures: Vector) -> Any:
        return xp.linalg.norm(slopes / curvatures) > 1.01 * radius

    def penalized(curvatures: Vector) -> Vector:
        step = slopes / curvatures
        length = xp.linalg.norm(step)
        return curvatures + (length / radius - 1) / ((step / length) ** 2 / curvatures).sum()

    return vectors @ (slopes / while_loop(is_too_long, penalized, values))


def _promised(at: Point, information: Matrix, step: Vector) -> Any:
    return at.gradient @ step - 0.5 * step @ information @ step


def _interior_step(
    parameterization: Parameterization, at: Point, information: Matrix, radius: Any
) -> Vector:
    """The best step that goes only part of the way to a singular matrix or a limit.

    A step that lands there by accident loses the slope that would lead back.
    """
    xp = namespace(at.theta)
    step = best_step(at.gradient, information, radius)
    room = TO_BOUNDARY * parameterization.distance_to_limit(at.theta, step)
    blocked = abs(step) > room

    def shortened_or_deflected() -> Vector:
        shares = room / xp.where(blocked, abs(step), 1)
        shortened = step * shares.min(where=blocked, initial=1)
        deflected = xp.where(blocked, xp.copysign(room, step), 0)
        rest = xp.where(blocked, 0, at.gradient - information @ deflected)
        of_free = xp.where(blocked[:, None] | blocked, xp.eye(len(step)), information)
        deflected = xp.where(blocked, deflected, best_step(rest, of_free, radius))
        left = TO_BOUNDARY * parameterization.distance_to_limit(at.theta, deflected)
        deflected = xp.clip(deflected, -left, left)
        gains = [_promised(at, information, option) for option in (shortened, deflected)]
        return xp.where(gains[1] > gains[0], deflected, shortened)

    return either(blocked.any(), shortened_or_deflected, lambda: step)


def proposed(
    parameterization: Parameterization,
    origin: Point,
    at: Point,
    information: Matrix,
    radius: Any,
    free: Bool[Any, " T"] | bool = True,
) -> Proposal:
    """The next step from a point, on draws that were adapted at the origin."""
    step = _interior_step(parameterization, at, information, radius) * free
    limit = reach(origin.theta)
    step = step * (limit / namespace(step).maximum(abs(step).max(initial=0), limit))
    return Proposal(step, _promised(at, information, step))


@np.errstate(all="ignore")  # the trial may have overflowed
def judged(
    proposal: Proposal,
    origin: Point,
    at: Point,
    trial: Point,
    information: Information,
    radius: Any,
) -> Verdict:
    """A step is accepted if it gains, and the radius follows how well the model predicted that."""
    xp = namespace(at.theta)
    is_usable = trial.finite & (trial.effective_draws > _VALID_SHARE**2 * origin.effective_draws)
    ratio = xp.where(is_usable, _gain(at, trial) / proposal.promised, -np.inf)
    length = xp.linalg.norm(proposal.step)
    radius = xp.where(ratio > _GOOD_RATIO, xp.maximum(radius, 2 * length), radius)
    radius = xp.where(ratio < _POOR_RATIO, _SHRINK * length, radius)
    is_informative = ratio > _LEAST_INFORMATIVE_RATIO
    learned = either(is_informative, lambda: information.after(at, trial), lambda: information)
    return Verdict(ratio > 0, radius, learned)


def _gain(at: Point, trial: Point) -> Any:
    """Where rounding hides the rise in value, as it does in float32, the slopes still show it."""
    gain = trial.value - at.value
    by_slopes = (at.gradient + trial.gradient) @ (trial.theta - at.theta) / 2
    return namespace(at.theta).where(abs(gain) < at.resolution, by_slopes, gain)


def iterates(
    objective: Objective, at: Evaluation, information: Information
) -> Iterator[Evaluation]:
    """Each accepted step, until none can gain or the draws are no longer valid.

    The `information` learns from each trial. In a large sample, steps are bent to save passes.
    """
    parameterization = objective.problem.parameterization
    free = ~objective.constrained
    origin = at
    radius = reach(origin.theta)
    while True:
        proposal = proposed(parameterization, origin, at, information.at(at), radius, free)
        if not proposal.can_gain:
            return
        theta = at.theta + proposal.step
        if information.is_large_sample:
            linear = objective.linearize(at.theta)
            theta = covariance_step.destination(parameterization, linear, at.theta, proposal.step)
        trial = objective.evaluate(theta, outer=True)
        is_accepted, radius, learned = judged(proposal, origin, at, trial, information, radius)
        information.past = learned.past
        if is_accepted:
            at = trial
            yield at
            if not draws_are_valid(origin, at):
                return
