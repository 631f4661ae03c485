"""Rounds of optimization on estimation draws, each judged on validation draws."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import optax
import pandas as pd

from jaxmnp.errors import ModelError
from jaxmnp.estimators.maximize import scale, trust_region, with_optax
from jaxmnp.estimators.maximize.evaluation import Evaluation, Vector
from jaxmnp.estimators.maximize.information import Information
from jaxmnp.estimators.maximize.objective import Objective
from jaxmnp.estimators.maximize.optimum import Optimum
from jaxmnp.estimators.maximize.tolerances import MOST_DRAWS
from jaxmnp.estimators.maximize.trust_region import reach
from jaxmnp.estimators.maximize.validation_draws import Validation, Visit
from jaxmnp.estimators.problem import Problem
from jaxmnp.runtime.progress import Progress

# The steps over which a search at a singular Σ must gain more than the simulation error.
_STALLED_STEPS = 3


class Round(NamedTuple):
    """Steps on one smooth objective. A round is `finished` if its draws are still valid."""

    start: Evaluation
    end: Evaluation
    finished: bool


@dataclass
class Search:
    """An optimizer, its budget of iterations, and what it has seen from one start.

    Attributes:
        optimizer: A user's optax optimizer, or None for the trust region.
        visited: The start and the end of each round, on validation draws.
        sample: The sample, or subsample, on which those points were visited.
        unbounded: Whether the search stopped because the likelihood keeps rising with the scale.
        deficit: How far the search ended below a visited point, for lack of draws or iterations.
        other_maxima: The names of sign flips that lead to local maxima that are about as high.
        cautions, facts: What latent classes add to the warnings, and to the summary.
    """

    optimizer: optax.GradientTransformation | None
    information: Information
    budget: int
    rng: np.random.Generator
    progress: Progress
    path: list[Vector] = field(default_factory=list)
    visited: list[Visit] = field(default_factory=list)
    sample: Problem | None = None
    unbounded: bool = False
    deficit: float = 0.0
    other_maxima: list[str] = field(default_factory=list)
    cautions: tuple[str, ...] = ()
    facts: tuple[tuple[str, str], ...] = ()

    @property
    def iterations(self) -> int:
        return len(self.path)

    @property
    def exhausted(self) -> bool:
        return self.iterations >= self.budget

    @property
    def stopped(self) -> bool:
        return self.exhausted or self.unbounded

    def iterates(self, objective: Objective) -> pd.DataFrame:
        """The parameters after each iteration."""
        rows = [objective.params(theta) for theta in self.path]
        index = pd.RangeIndex(1, len(rows) + 1, name="iteration")
        return pd.DataFrame(rows, index, objective.problem.specification.names, float)

    def maximize(self, objective: Objective, theta: Vector, tolerance: float) -> Optimum:
        """Take rounds until one ends at a maximum of its draws, and below no visited point.

        The draws are quadrupled whenever validation shows that they have misled a round.
        """
        most_draws = objective.simulator.draws or MOST_DRAWS
        objective = objective.adapted(theta)
        last = self._begin(objective, theta)
        while True:
            latest = self.round(objective, theta, tolerance)
            if objective.dimension or objective.adapts:
                validation = Validation.at(objective, latest.end.theta, objective.draws, self.rng)
            else:
                validation = Validation((objective, objective), (latest.end, latest.end))
            current = validation.visit
            higher = self._higher_than(validation)
            self.visited.append(current)
            self.deficit = 0.0 if higher is None else higher.value - current.value
            self.unbounded = higher is None and scale.keeps_rising(
                objective.problem, current, self.visited, scale.LIMIT
            )
            may_raise = objective.dimension > 0 and objective.draws < most_draws
            if self.stopped or (latest.finished and not (higher and may_raise)):
                return Optimum(objective, latest.end, validation)
            claimed = latest.end.value - latest.start.value
            misled = last is not None and current.value - last.value < claimed / 2
            objective = replace(validation.objective, points=objective.points)
            if may_raise and (higher or misled):
                objective = objective.redrawn(min(4 * objective.draws, most_draws), self.rng)
            last = higher if higher and may_raise else current
            theta = last.theta
            if last is higher:
                objective = objective.unconstrained().adapted(theta)
                self.information.restart()

    def round(self, objective: Objective, theta: Vector, tolerance: float) -> Round:
        """Step until the maximum is within the tolerance, or the draws are no longer valid."""
        start = at = objective.evaluate(theta, outer=True)
        if not start.finite:
            raise ModelError(
                "The log-likelihood overflows at these parameters. Check the values in start= and "
                "fixed=, or give the optimizer a smaller step."
            )
        if self.optimizer is None:
            steps = trust_region.iterates(objective, start, self.information)
        else:
            steps = with_optax.iterates(self.optimizer, objective, start)
        values = [start.value]
        while not self.exhausted and self.information.distance(at) > tolerance:
            if (step := next(steps, None)) is None:
                break
            at = step
            self.path.append(at.theta)
            draws = f"{objective.draws} draws, " if objective.dimension else ""
            value = at.value * objective.weight_scale
            self.progress.say(f"Maximizing: {draws}log-likelihood {value:,.3f}")
            values.append(at.value)
            if self._has_stalled(objective, values, at.theta):
                break
        return Round(start, at, trust_region.draws_are_valid(start, at))

    def _has_stalled(self, objective: Objective, values: list[float], theta: Vector) -> bool:
        """Whether the steps only chase noise, as at a singular Σ, where there are all but kinks.

        A small sample can afford such steps.
        """
        if not self.information.is_large_sample or self.optimizer is not None:
            return False
        gain = values[-1] - values[-1 - _STALLED_STEPS] if len(values) > _STALLED_STEPS else np.inf
        return gain < objective.negligible_error and objective.is_singular(theta)

    def move_to(self, sample: Problem) -> None:
        """Go on from a subsample's validated maximum, which needs no validation as a start."""
        self.sample = sample
        self.visited = []

    def _begin(self, objective: Objective, theta: Vector) -> Visit | None:
        """Validate the start, unless the search on this sample is already under way."""
        if self.sample is objective.problem:
            return None
        self.move_to(objective.problem)
        if objective.dimension == 0:
            return None
        start = Validation.at(objective, theta, objective.engine.least_draws // 2, self.rng).visit
        self.visited.append(start)
        return start

    def _higher_than(self, validation: Validation) -> Visit | None:
        """A visited point that is clearly higher.

        A point that was seen on fewer draws is judged again on the current draws, unless it is
        clearly lower, or so near that the last round has compared it.
        """
        current = validation.visit
        objective = validation.objective
        if objective.dimension == 0:
            return None
        for k in np.argsort([-seen.value for seen in self.visited]):
            seen = self.visited[k]
            if seen.draws < current.draws:
                near = np.abs(seen.theta - current.theta).max(initial=0) < reach(seen.theta) / 2
                if near or seen.value + seen.margin() < current.value:
                    continue
                self.visited[k] = seen = validation.moved(seen.theta).visit
            if seen.value > current.value + current.margin(seen) + objective.negligible_error:
                return seen
        return None
