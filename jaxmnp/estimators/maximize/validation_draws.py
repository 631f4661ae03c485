"""The log-likelihood on validation draws, which no optimizer has seen."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmnp.estimators.maximize.evaluation import Evaluation, Vector
from jaxmnp.estimators.maximize.objective import Objective
from jaxmnp.estimators.maximize.tolerances import MOST_DOUBLINGS, RATE

# The degrees of freedom wanted for the stated error. A replicate adds one for each decision maker.
_FREEDOM = 60
_MOST_REPLICATES = 16
# Up to this many times the fewest replicates are added on the same draws, before those are raised.
_FEW = 1.5


class Visit(NamedTuple):
    """What is remembered of a validated point. `errors` has a sample of each set's error."""

    theta: Vector
    draws: int
    value: float
    errors: Float[np.ndarray, " B"]

    @np.errstate(all="ignore")
    def margin(self, other: "Visit | None" = None) -> float:
        """Two standard errors of the value, or of its difference from the `other` visit's."""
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
        """Validate θ for a search on `draws` draws. Each replicate has twice as many, adapted."""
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

        Decision makers have independent draws, so their variances add. More replicates are taken,
        on more draws as far as the objective has room, until the error is below the `tolerance`.
        """
        objective = self.objective
        if objective.dimension == 0:
            return self.value, 0.0
        weight = objective.weight.ravel()
        total = objective.problem.hosts.total
        redrawn = objective.on_lattice if objective.suits_lattice else objective.redrawn
        draws = objective.draws
        replicates = {draws: [replicate.per_case for replicate in self.replicates]}
        least = count = min(_MOST_REPLICATES, 2 + _FREEDOM // objective.problem.decision_makers)
        while True:
            logs = replicates.setdefault(draws, [])
            while len(logs) < count:
                logs.append(redrawn(draws, rng).log_probabilities(self.theta))
            pooled, variances, share = _pooled(replicates)
            error = float(np.sqrt(total(weight**2 @ variances)))
            # The replicates like the last that would meet the tolerance.
            lacking = ((error / tolerance) ** 2 - 1) / share
            if lacking > _FEW * least and draws < objective.capacity:
                doublings = np.clip(np.log2(lacking / least) // (2 * RATE), 1, MOST_DOUBLINGS)
                draws = min(draws * 2 ** int(doublings), objective.capacity)
                count = least
            elif error > tolerance and count < _MOST_REPLICATES:
                count += 1
            else:
                # The log of an unbiased probability is too low by half its variance.
                return float(total(weight @ (pooled + variances / 2))), error


def _pooled(replicates: dict[int, list[np.ndarray]]) -> tuple[np.ndarray, np.ndarray, float]:
    """The logs of the mean probabilities, their variances, and the last replicate's share in them.

    The replicates are listed by their draws. Their shares follow from the rate at which the error
    falls, and not from their own spread, which is smallest where all have missed the same thing.
    """
    precisions = {draws: float(draws) ** (2 * RATE) for draws in replicates}
    whole = sum(precisions[draws] * len(logs) for draws, logs in replicates.items())
    pooled: Any = -np.inf
    variances: Any = 0.0
    for draws, logs in replicates.items():
        share = precisions[draws] / whole
        for replicate in logs:
            pooled = np.logaddexp(pooled, replicate + np.log(share))
        variances += share**2 * len(logs) * np.var(logs, axis=0, ddof=1)
    return pooled, variances, share
