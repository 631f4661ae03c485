"""Likelihoods among four alternatives, and their maxima, with no simulation.

Only NumPy and SciPy are used, so that no code or device is shared with what is being checked.
"""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

Vector = Float[np.ndarray, " P"]
# From the parameters to the log probability of each decision maker's choices.
LogProbabilities = Callable[[Vector], Float[np.ndarray, " N"]]

_PLACKETT_NODES = 16
_HERMITE_NODES = 24
# The step of finite differences, in parameters of order 1.
_STEP = 1e-3
# In standard errors: a step this short ends the search for a maximum.
_TOLERANCE = 1e-3
_MOST_STEPS = 50


def logit(utility: Float[np.ndarray, "N 4"]) -> Float[np.ndarray, "N 4"]:
    return special.softmax(utility, axis=1)


def nested_logit(utility: Float[np.ndarray, "N 4"], lambdas: Vector) -> Float[np.ndarray, "N 4"]:
    """The nested logit's probabilities, with the first two and the last two alternatives nested."""
    scaled = utility.reshape(-1, 2, 2) / lambdas[:, None]
    of_nest = special.softmax(lambdas * special.logsumexp(scaled, axis=2), axis=1)
    return (of_nest[:, :, None] * special.softmax(scaled, axis=2)).reshape(-1, 4)


def probit(
    utility: Float[np.ndarray, "N 4"],
    covariance: Float[np.ndarray, "4 4"],
    chosen: Int[np.ndarray, " N"],
) -> Float[np.ndarray, " N"]:
    """The probability of each case's chosen alternative."""
    probabilities = np.empty(len(chosen))
    identity = np.eye(4)
    for j in range(4):
        contrasts = identity[j] - np.delete(identity, j, axis=0)
        of_contrasts = contrasts @ covariance @ contrasts.T
        deviations = np.sqrt(np.diag(of_contrasts))
        bounds = utility[chosen == j] @ contrasts.T / deviations
        correlation = of_contrasts / np.outer(deviations, deviations)
        probabilities[chosen == j] = _trivariate_cdf(bounds, correlation)
    return probabilities


def _trivariate_cdf(
    bounds: Float[np.ndarray, "N 3"], correlation: Float[np.ndarray, "3 3"]
) -> Float[np.ndarray, " N"]:
    """The normal CDF by Plackett's identity, integrated from independence to `correlation`.

    The derivative in ρ_ij is the density of variables i and j at their bounds, times the
    conditional probability that the third variable is below its bound.
    """
    nodes, weights = np.polynomial.legendre.leggauss(_PLACKETT_NODES)
    along = (nodes[:, None] + 1) / 2
    total = special.ndtr(bounds).prod(axis=1)
    for i, j, k in ((0, 1, 2), (0, 2, 1), (1, 2, 0)):
        first, second, third = bounds.T[[i, j, k]]
        rho = along * correlation[i, j]
        with_first = along * correlation[i, k]
        with_second = along * correlation[j, k]
        determinant = 1 - rho**2
        distance = (first**2 - 2 * rho * first * second + second**2) / determinant
        density = np.exp(-distance / 2) / (2 * np.pi * np.sqrt(determinant))
        on_first = (with_first - rho * with_second) / determinant
        on_second = (with_second - rho * with_first) / determinant
        deviation = np.sqrt(1 - on_first * with_first - on_second * with_second)
        below = special.ndtr((third - on_first * first - on_second * second) / deviation)
        total += correlation[i, j] * (weights / 2) @ (density * below)
    return total


def mixed_logit(
    utility: Float[np.ndarray, "people T 4"],
    loadings: Float[np.ndarray, "people T 4 2"],
    chosen: Int[np.ndarray, "people T"],
) -> Float[np.ndarray, " people"]:
    """The probability of each person's choices, by Gauss–Hermite quadrature.

    The `loadings` multiply two independent standard normals, which are constant for a person.
    """
    nodes, weights = np.polynomial.hermite_e.hermegauss(_HERMITE_NODES)
    weights = weights / weights.sum()
    utility = utility - np.take_along_axis(utility, chosen[:, :, None], axis=2)
    loadings = loadings - np.take_along_axis(loadings, chosen[:, :, None, None], axis=2)
    by_first = np.exp(utility[..., None] + loadings[..., :1] * nodes)
    by_second = np.exp(loadings[..., 1:] * nodes)
    given_nodes = 1 / (by_first.swapaxes(2, 3) @ by_second)
    return given_nodes.prod(axis=1) @ weights @ weights


class Maximum(NamedTuple):
    """A maximum likelihood estimate, with minus the Hessian and the scores' outer product there."""

    params: Vector
    information: Float[np.ndarray, "P P"]
    outer: Float[np.ndarray, "P P"]

    @property
    def errors(self) -> Vector:
        return np.sqrt(np.diag(np.linalg.inv(self.information)))

    @property
    def sandwich_errors(self) -> Vector:
        inverse = np.linalg.inv(self.information)
        return np.sqrt(np.diag(inverse @ self.outer @ inverse))


def maximize(log_probabilities: LogProbabilities, start: Vector) -> Maximum:
    """The maximum, by the steps of Berndt, Hall, Hall and Hausman from a start near it."""
    params = start
    for _ in range(_MOST_STEPS):
        slopes = scores(log_probabilities, params)
        gradient = slopes.sum(axis=0)
        outer = slopes.T @ slopes
        step = np.linalg.solve(outer, gradient)
        params = params + step
        if gradient @ step < _TOLERANCE**2:
            return Maximum(params, -hessian(log_probabilities, params), outer)
    raise ArithmeticError("SciPy's likelihood, which is the known answer, reached no maximum.")


def scores(log_probabilities: LogProbabilities, params: Vector) -> Float[np.ndarray, "N P"]:
    steps = _STEP * np.eye(len(params))
    rises = [log_probabilities(params + step) - log_probabilities(params - step) for step in steps]
    return np.stack(rises, axis=1) / (2 * _STEP)


def hessian(log_probabilities: LogProbabilities, params: Vector) -> Float[np.ndarray, "P P"]:
    centre = log_probabilities(params).sum()

    def curvature(direction: Vector) -> float:
        ahead = log_probabilities(params + _STEP * direction).sum()
        behind = log_probabilities(params - _STEP * direction).sum()
        return (ahead - 2 * centre + behind) / _STEP**2

    axes = np.eye(len(params))
    matrix = np.diag([curvature(axis) for axis in axes])
    for i, j in combinations(range(len(params)), 2):
        mixed = (curvature(axes[i] + axes[j]) - matrix[i, i] - matrix[j, j]) / 2
        matrix[i, j] = matrix[j, i] = mixed
    return matrix
