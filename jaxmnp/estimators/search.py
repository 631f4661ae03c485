"""Rounds of optimization, each on a smooth objective whose plan suits where it is."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from jaxmnp.errors import ModelError
from jaxmnp.estimators.evaluation import Evaluation, Matrix, Vector
from jaxmnp.estimators.objective import Objective
from jaxmnp.estimators.optimizers import inverse_root

Optimizer = Callable[[Objective, Evaluation, Matrix], Iterator[Evaluation]]

_PATIENCE = 6
_FADED = 1.0


@dataclass
class Search:
    """An optimizer and its budget of iterations, which all rounds share.

    Attributes:
        restartable: The optimizer loses little by starting afresh in mid-climb.
        rivals: Words for the other peaks that it found about as high.
    """

    optimizer: Optimizer
    restartable: bool
    budget: int
    on_step: Callable[[Objective, Evaluation], None]
    path: list[Vector] = field(default_factory=list)
    rivals: list[str] = field(default_factory=list)

    @property
    def iterations(self) -> int:
        return len(self.path)

    @property
    def exhausted(self) -> bool:
        return self.iterations >= self.budget

    def iterates(self, objective: Objective) -> pd.DataFrame:
        """The parameters after each iteration."""
        names, rows = (
            objective.problem.specification.names,
            [objective.report(t)[0] for t in self.path],
        )
        return pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="iteration"), names, float)

    def climb(
        self,
        objective: Objective,
        theta: Vector,
        tolerance: float,
        information: Matrix | None = None,
        provisional: bool = False,
        excess: Matrix | None = None,
    ) -> tuple[Objective, Evaluation]:
        """Climb until a Newton step is at most `tolerance` standard errors long, or give up.

        The information defaults to BHHH's, plus any `excess`.
        It and the plan are renewed whenever θ has moved far.
        A `provisional` climb gives up when it crawls along the boundary, as few draws make it.
        """
        patience = self.iterations + _PATIENCE if provisional and self.restartable else np.inf
        while True:
            objective = objective.adapted(theta)
            at = objective.evaluate(theta, outer=information is None)
            if information is None:
                information = _checked(at).outer + (0 if excess is None else excess)
            root = inverse_root(information, theta)
            steps, moved = self.optimizer(objective, at, root), False
            reach, height = max(0.5, 0.25 * np.abs(theta).max(initial=0)), at.value
            while np.linalg.norm(at.gradient @ root) > tolerance and not self.exhausted:
                if (moved and self.restartable) or (step := next(steps, None)) is None:
                    break
                at, moved = step, np.abs(step.theta - theta).max() > reach
                self.path.append(at.theta)
                self.on_step(objective, at)
                if self.iterations > patience and objective.problem.space.near_boundary(at.theta):
                    return objective, at
            # Centred draws fade away from their plan, which then holds a climb back.
            if not (moved or (objective.engine.centred and at.value > height + _FADED)):
                return objective, at
            theta, information = at.theta, None


def _checked(at: Evaluation) -> Evaluation:
    if not (at.finite and np.isfinite(at.outer).all()):
        raise ModelError(
            "The log-likelihood overflows at these parameters. Check the values in start= and "
            "fixed=, or give the optimizer a smaller step."
        )
    return at
