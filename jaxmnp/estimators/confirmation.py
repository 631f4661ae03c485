"""The log-likelihood and its curvature at an estimate, taken again on fresh draws."""

from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp

from jaxmnp.estimators.evaluation import Evaluation, Matrix, Vector
from jaxmnp.estimators.objective import Objective

# Each replicate adds one degree of freedom a case to the estimate of the error.
_FREEDOM = 200
_MOST_REPLICATES = 16
# An error within this factor of its target takes another replicate, and not more draws.
_NEAR = 1.25
# The relative error in the information that is left alone; standard errors have half of it.
_CURVATURE_ERROR = 0.03
# One fine measurement is at least so much better than the rough one, and then needs no second.
_FINER = 3


def information(
    rough: Objective, theta: Vector, fine: Sequence[tuple[Objective, Evaluation]]
) -> Matrix:
    """Minus the Hessian at θ. Each of any `fine` objectives comes with its evaluation there.

    Few draws measure most directions well, but not the weakly determined ones, which dominate the
    standard errors. So those are measured again on many, weakest first, until nothing changes.
    """
    base = rough.evaluate(theta)
    size = len(base.theta)
    matrix = np.reshape([rough.bend(base, unit) for unit in np.eye(size)], (size, size))
    return remeasured(matrix, fine if rough.dimension else ())


def remeasured(
    matrix: Matrix,
    fine: Sequence[tuple[Objective, Evaluation]],
    slack: tuple[float, float] = (1, 1),
) -> Matrix:
    """`slack` multiplies the error let be: on the diagonal, and off it, where it matters less."""
    size = len(matrix)
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    matrix, steady = np.diag(values), 0
    for k in range(size if fine else 0):
        columns = []
        for objective, at in fine:
            columns.append(objective.bend(at, vectors[:, k]) @ vectors)
            scale = np.sqrt(np.abs(columns[0][k] * np.diag(matrix)))
            scale *= np.where(np.arange(size) == k, *slack)
            gap, allowed = np.abs(columns[0] - matrix[k]), _CURVATURE_ERROR * scale
            agrees = (gap <= allowed).all()
            if (gap <= _FINER * allowed).all():
                break
        weights = [float(objective.draws) ** 2 for objective, _ in fine[: len(columns)]]
        matrix[k] = matrix[:, k] = np.average(columns, axis=0, weights=weights)
        steady = steady + 1 if agrees else 0
        if steady == 2:
            break
    return vectors @ matrix @ vectors.T


def log_likelihood(
    objective: Objective,
    replicates: list[Evaluation],
    draws: int,
    target: float,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """The log-likelihood and its standard error, from replicates on `draws` draws and others.

    Cases have independent draws, so their variances add. Draws rise, as far as the objective has
    room, until the error is below `target`.
    """
    if objective.dimension == 0:
        return replicates[0].value, 0.0
    weight, logs = objective.weight.ravel(), [replicate.per_case for replicate in replicates]
    total = objective.problem.hosts.total
    count = min(_MOST_REPLICATES, 2 + _FREEDOM // objective.problem.units)
    while True:
        while len(logs) < count:
            logs.append(objective.redrawn(draws, rng).evaluate(replicates[0].theta).per_case)
        variances = np.var(logs, axis=0, ddof=1) / count
        error = float(np.sqrt(total(weight**2 @ variances)))
        if error > _NEAR * target and draws < objective.capacity:
            draws, logs = min(objective.capacity, draws * (2 if error < 1.5 * target else 4)), []
        elif error > target and count < _MOST_REPLICATES:
            count += 1
        else:
            # The log of an unbiased probability is too low by half its variance.
            pooled = logsumexp(logs, axis=0) - np.log(count) + variances / 2
            return float(total(weight @ pooled)), error
