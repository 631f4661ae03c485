"""The curvature that a search assumes: BHHH's matrix, corrected for the last steps.

The arrays may be NumPy's, as in `fit`, or traced ones, as in `study`.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxmnp.estimators.maximize.evaluation import Matrix, Point, Vector
from jaxmnp.estimators.maximize.tolerances import RIDGE
from jaxmnp.numerics.arrays import namespace, while_loop

# How many past steps L-BFGS remembers.
MEMORY = 50
# Powell's damping takes the curvature along a step to be at least this share of that expected.
_LEAST_CURVATURE = 0.2
# What L-BFGS takes from past steps; see `Information`. A tie goes to the first.
_NOTHING, _UNFORESEEN, _WHOLE = range(3)


class _Steps(NamedTuple):
    """Past steps, the latest first. Only the first `count` rows are in use.

    Attributes:
        changes: The fall in the gradient over each step.
        unforeseen: The part of that fall which BHHH's matrix missed.
        correction: What is taken from the steps.
    """

    steps: Float[Any, "M T"]
    changes: Float[Any, "M T"]
    unforeseen: Float[Any, "M T"]
    count: Any  # type: ignore[assignment]
    correction: Any


@jax.tree_util.register_dataclass
@dataclass
class Information:
    """An estimate of minus the Hessian: BHHH's matrix, corrected by L-BFGS for the last steps.

    BHHH's matrix is new at each point, and in a large sample it follows the curvature well. What
    past steps add to it may then be the whole change in the gradient, only the part that the matrix
    did not foresee, or nothing. As in Dennis, Gay and Welsch (1981), whichever foresaw the last
    step best is used. In a small sample that choice is erratic, and the whole change always counts.

    Attributes:
        hessian: Minus the Hessian, which replaces BHHH's matrix once it has been measured.
    """

    past: _Steps
    hessian: Matrix | None
    is_large_sample: bool = field(metadata={"static": True})

    @classmethod
    def blank(cls, size: int, memory: int, is_large_sample: bool = False) -> "Information":
        """An estimate with no past steps. With no `memory`, it stays BHHH's matrix."""
        zeros = np.zeros((memory, size))
        return cls(_Steps(zeros, zeros, zeros, 0, _WHOLE), None, is_large_sample)

    def after(self, before: Point, after: Point) -> "Information":
        """The estimate, updated by what the step between two points has shown."""
        xp = namespace(after.theta)
        step = after.theta - before.theta
        change = before.gradient - after.gradient
        midway = (self._uncorrected(before) + self._uncorrected(after)) / 2

        def miss(correction: int) -> Any:
            error = change - self._corrected(midway, correction) @ step
            return error @ xp.linalg.solve(midway, error)

        past = self.past
        correction = past.correction
        if self.is_large_sample:
            correction = xp.stack([miss(kind) for kind in (_NOTHING, _UNFORESEEN, _WHOLE)]).argmin()
        rows = zip((step, change, change - midway @ step), past[:3], strict=True)
        steps, changes, unforeseen = (xp.vstack([new, old])[:-1] for new, old in rows)
        count = xp.minimum(past.count + 1, len(steps))
        past = _Steps(steps, changes, unforeseen, count, correction)
        return Information(past, self.hessian, self.is_large_sample)

    def restart(self, hessian: Matrix | None = None) -> None:
        self.hessian = hessian
        self.past = self.past._replace(count=0)

    def constraining(self, constrained: Bool[np.ndarray, " T"]) -> "Information":
        """A fresh estimate, for a search that leaves these elements of θ alone."""
        fresh = Information.blank(len(constrained), len(self.past.steps), self.is_large_sample)
        if self.hessian is not None:
            fresh.hessian = self.hessian * np.outer(~constrained, ~constrained)
        return fresh

    def at(self, point: Point) -> Matrix:
        """The estimate at a point, as a positive definite matrix."""
        return self._corrected(self._uncorrected(point), self.past.correction)

    def _corrected(self, uncorrected: Matrix, correction: Any) -> Matrix:
        xp = namespace(uncorrected)
        past = self.past
        if not len(past.steps):
            return uncorrected
        foreseen = past.steps @ uncorrected.T
        changes = xp.where(correction == _UNFORESEEN, foreseen + past.unforeseen, past.changes)

        def with_next_step(state: tuple) -> tuple:
            left, matrix = state
            return left - 1, _damped_bfgs(matrix, past.steps[left - 1], changes[left - 1])

        count = xp.where(correction == _NOTHING, 0, past.count)
        return while_loop(lambda state: state[0] > 0, with_next_step, (count, uncorrected))[1]

    def _uncorrected(self, point: Point) -> Matrix:
        matrix = point.outer if self.hessian is None else self.hessian
        values, vectors = namespace(matrix).linalg.eigh(matrix)
        ridge = RIDGE / abs(point.theta).max(initial=1) ** 2
        return vectors * (abs(values) + ridge) @ vectors.T

    def distance(self, point: Point) -> float:
        """The length of a Newton step, in standard errors."""
        return float(newton_distance(point.gradient, self.at(point)))


def newton_distance(gradient: Vector, information: Matrix) -> Any:
    return abs(gradient @ namespace(gradient).linalg.solve(information, gradient)) ** 0.5


def _damped_bfgs(matrix: Matrix, step: Vector, change: Vector) -> Matrix:
    """BFGS's update. Powell's damping keeps it positive definite, even off a concave region."""
    predicted = matrix @ step
    expected = step @ predicted
    most_missed = (1 - _LEAST_CURVATURE) * expected
    share = most_missed / namespace(matrix).maximum(expected - step @ change, most_missed)
    change = share * change + (1 - share) * predicted
    added = change[:, None] * change / (step @ change)
    return matrix + added - predicted[:, None] * predicted / expected
