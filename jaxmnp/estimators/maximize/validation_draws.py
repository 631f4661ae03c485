"""The log-likelihood on validation draws, which no optimizer has seen."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from jaxmnp.estimators.maximize.evaluation import Evaluation, Vector
from jaxmnp.estimators.maximize.objective import Objective
from jaxmnp.estimators.maximize.tolerances import more_draws

# The degrees of freedom wanted for the stated error. A replicate adds one for each decision maker.
_FREEDOM = 60
_MOST_REPLICATES = 16
_MOST_DOUBLINGS = 3
# An error within this factor of its tolerance takes another replicate, and not more draws.
_NEARLY = 1.25


class Visit(NamedTuple):
    """What is remembered of a validated point. `errors` has a sample of each set's error."""

    theta: Vector
    draws: int
    value: float
    errors: Float[np.ndarray, " B"]

    @np.errstate(all="ignore")
    def margin(self, other: "Visit | None" = None) -> float:
        """Two standard errors of the value, or of its difference from another's."""
        return 2 * float(np.linalg.norm(self.errors - (0 if other is None else other.errors)))


@dataclass(frozen=True)
class Validation:
    """Two independent replicates at one point. Their difference measures their error."""

    objectives: tuple[Objective, Objective]
    replicates: tuple[Evaluation, Evaluation]

    @classmethod
    def at(
        cls, objective: Objective, theta: Vector, draws: int, rng: np.random.Generator
    ) -> "Validation":
        """For a search on so many `draws`. Each replicate has twice as many, adapted to θ."""
        first = objective.redrawn(2 * draws, rng).adapted(theta)
        return cls.on((first, first.redrawn(2 * draws, rng)), theta)

    @classmethod
    def on(cls, objectives: tuple[Objective, Objective], theta: Vector) -> "Validation":
        first = objectives[0].evaluate(theta, outer=True)
        second = objectives[1].evaluate(theta) if objectives[1].dimension else first
        return cls(objectives, (first, second))

    def moved(self, theta: Vector) -> "Validation":
        """The same draws at another point, adapted to it."""
        first = self.objective.adapted(theta)
        return self.on((first, replace(first, points=self.objectives[1].points)), theta)

    @property
    def objective(self) -> Objective:
        return self.objectives[0]

    @property
    def theta(self) -> Vector:
        return self.replicates[0].theta

    @property
    def value(self) -> float:
        return (self.replicates[0].value + self.replicates[1].value) / 2

    @cached_property
    def gradients(self) -> Float[np.ndarray, "B T"]:
        return (self.replicates[0].gradients + self.replicates[1].gradients) / 2

    @property
    def gradient(self) -> Vector:
        return self.gradients.sum(axis=0)

    @property
    @np.errstate(all="ignore")
    def visit(self) -> Visit:
        errors = (self.replicates[0].values - self.replicates[1].values) / 2
        return Visit(self.theta, self.objective.draws, self.value, errors)

    def log_likelihood(self, tolerance: float, rng: np.random.Generator) -> tuple[float, float]:
        """The log-likelihood and its standard error, from these replicates and others.

        Decision makers have independent draws, so their variances add. Draws rise, as far as the
        objective has room, until the error is below the `tolerance`.
        """
        objective = self.objective
        draws = self.objective.draws
        if objective.dimension == 0:
            return self.value, 0.0
        weight = objective.weight.ravel()
        total = objective.problem.hosts.total
        logs = [replicate.per_case for replicate in self.replicates]
        count = min(_MOST_REPLICATES, 2 + _FREEDOM // objective.problem.decision_makers)
        while True:
            while len(logs) < count:
                logs.append(objective.redrawn(draws, rng).log_probabilities(self.theta))
            variances = np.var(logs, axis=0, ddof=1) / count
            error = float(np.sqrt(total(weight**2 @ variances)))
            if error > _NEARLY * tolerance and draws < objective.capacity:
                draws = more_draws(draws, error / tolerance, _MOST_DOUBLINGS, objective.capacity)
                logs = []
            elif error > tolerance and count < _MOST_REPLICATES:
                count += 1
            else:
                # The log of an unbiased probability is too low by half its variance.
                pooled = logsumexp(logs, axis=0) - np.log(count) + variances / 2
                return float(total(weight @ pooled)), error
