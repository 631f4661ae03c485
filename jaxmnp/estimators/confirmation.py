"""The log-likelihood at an estimate, taken again on fresh draws, with its simulation error."""

import numpy as np
from scipy.special import logsumexp

from jaxmnp.estimators.objective import Evaluation, Objective

# Each replicate adds one degree of freedom a case to the estimate of the error.
_FREEDOM = 200
_MOST_REPLICATES = 16


def measure(
    objective: Objective, first: Evaluation, draws: int, target: float, rng: np.random.Generator
) -> tuple[float, float]:
    """The log-likelihood and its standard error, from `first` and other replicates like it.

    Cases have independent draws, so their variances add. Draws rise, as far as the objective has
    room, until the error is below `target`.
    """
    if objective.dimension == 0:
        return first.value, 0.0
    weight, logs = objective.weight.ravel(), [first.per_case]
    count = min(_MOST_REPLICATES, 2 + _FREEDOM // np.count_nonzero(weight))
    while True:
        while len(logs) < count:
            logs.append(objective.redrawn(draws, rng).evaluate(first.theta).per_case)
        error = float(np.sqrt(weight**2 @ np.var(logs, axis=0, ddof=1) / count))
        if error <= target or (draws == objective.capacity and count == _MOST_REPLICATES):
            return float(weight @ (logsumexp(logs, axis=0) - np.log(count))), error
        if draws < objective.capacity and error > 1.3 * target:
            draws, logs = min(objective.capacity, draws * (2 if error < 2 * target else 4)), []
        elif count < _MOST_REPLICATES:
            count += 1
        else:
            draws, logs = min(objective.capacity, 2 * draws), []
