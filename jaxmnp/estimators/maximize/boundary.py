"""Maxima on the boundary: a standard deviation at zero, a singular matrix, a parameter at a limit.

θ reaches each boundary through a square or a sine, so the slope there is zero whether or not it is
a maximum. Simulation noise adds a slope of its own, so a search ends near the boundary, not on it.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxmnp.estimators.maximize import tolerances
from jaxmnp.estimators.maximize.evaluation import Matrix, Vector
from jaxmnp.estimators.maximize.optimum import Optimum
from jaxmnp.estimators.maximize.search import Search
from jaxmnp.estimators.maximize.validation_draws import Validation
from jaxmnp.estimators.problem import Problem
from jaxmnp.models.parameterization import Parameterization
from jaxmnp.numerics.arrays import namespace

# An element of θ within this many standard errors of the boundary is tried on it.
_SUSPECT = 0.5
# In θ: how near its boundary an element other than a standard deviation must be as well.
_NEAR = 0.1
# In θ: the distances from the boundary at which an element may be put, to regain its slope.
_LENGTHS = (0.3, 0.1, 0.03)
# The most log-likelihood that a trial move may cost. A few steps regain that much.
_LITTLE_LOSS = 1.0


def _in_standard_errors(
    parameterization: Parameterization, theta: Vector, information: Matrix
) -> Vector:
    """How far each element of θ is from its boundary; 0 if it is on it."""
    xp = namespace(theta)
    values, vectors = xp.linalg.eigh(information)
    errors = xp.sqrt(vectors**2 @ (1 / xp.maximum(abs(values), tolerances.FLAT)))
    distances = parameterization.boundary_distance(theta)
    # Only a standard deviation is kept far from its boundary by noise alone.
    distances = xp.where(parameterization.is_sd | (distances <= _NEAR), distances / errors, np.inf)
    return xp.where(parameterization.on_boundary(theta), 0, distances)


def is_suspected(parameterization: Parameterization, theta: Vector, information: Matrix) -> Any:
    """Whether `constrain` would try some element on its boundary. The arrays may be traced."""
    return (_in_standard_errors(parameterization, theta, information) < _SUSPECT).any()


def _distances(optimum: Optimum) -> Vector:
    parameterization = optimum.objective.problem.parameterization
    return _in_standard_errors(parameterization, optimum.theta, optimum.information)


def _moved_off(optimum: Optimum, elements: Bool[np.ndarray, " T"], length: float) -> Vector:
    """θ, with these elements at `length` from the boundary. A negative length crosses it."""
    theta = optimum.theta
    nearest = optimum.objective.problem.parameterization.nearest_boundary(theta)
    return np.where(elements, nearest + np.where(theta < nearest, -length, length), theta)


def released(optimum: Optimum) -> Vector:
    """θ for a search on more draws, with a slope again wherever few draws may have lost it.

    Elements go as far from the boundary as they can at little loss.
    """
    distance = optimum.objective.problem.parameterization.boundary_distance(optimum.theta)
    for length in _LENGTHS:
        stuck = (_distances(optimum) < _SUSPECT) & (distance < length / 2)
        if not stuck.any():
            break
        trial = optimum.objective.evaluate(_moved_off(optimum, stuck, length))
        if trial.finite and trial.value > optimum.estimation.value - _LITTLE_LOSS:
            return trial.theta
    return optimum.theta


def constrain(search: Search, optimum: Optimum) -> Optimum:
    """From a maximum to one with elements kept on the boundary, wherever that costs nothing.

    Elements that are there already are tried together, and the others one by one, nearest first.
    """
    distances = _distances(optimum)
    positions = np.arange(len(optimum.theta))
    together = _correlated_deviations(optimum.objective.problem)
    trials = [distances == 0]
    for k in np.argsort(distances):
        elements = next((group for group in together if group[k]), positions == k)
        if distances[k] > 0 and distances[elements].max() == distances[k] < _SUSPECT:
            trials.append(elements)
    for elements in trials:
        if (elements & ~optimum.objective.constrained).any() and not search.stopped:
            constrained = optimum.objective.constrained | elements
            optimum = _on_boundary(search, optimum, constrained) or optimum
    return optimum


def _correlated_deviations(problem: Problem) -> list[Bool[np.ndarray, " T"]]:
    """The std. deviations of each term with free correlations. One alone has a slope at zero."""
    terms = problem.parameterization.terms
    groups = []
    for part in terms.correlations:
        deviations = np.asarray(terms.signs)[np.asarray(part.positions)]
        group = np.isin(terms.free, deviations)
        groups.append(np.pad(group, (len(problem.start) - len(group), 0)))
    return groups


def _on_boundary(
    search: Search, optimum: Optimum, constrained: Bool[np.ndarray, " T"]
) -> Optimum | None:
    """The maximum with these elements kept on the boundary, if validation finds it as high."""
    objective = optimum.objective.constraining(constrained)
    information = search.information.constraining(constrained)
    nearest = objective.problem.parameterization.nearest_boundary(optimum.theta)
    start = objective.evaluate(np.where(constrained, nearest, optimum.theta), outer=True)
    if not start.finite:
        return None
    # A Newton step in the other elements would regain about this much.
    regained = information.distance(start) ** 2 / 2
    if start.value + 2 * regained < optimum.estimation.value - _LITTLE_LOSS:
        return None
    trial_search = replace(search, information=information)
    end = trial_search.round(objective, start.theta, tolerances.CONVERGED).end
    first, second = (draws.constraining(constrained) for draws in optimum.validation.objectives)
    validation = Validation.on((first, second), end.theta)
    if validation.value < optimum.validation.value - tolerances.NEGLIGIBLE_LOSS:
        return None
    search.information = information
    return Optimum(objective, end, validation)


def higher_inside(optimum: Optimum) -> Vector | None:
    """A point just off the boundary, if the likelihood rises that way from a constrained element.

    The mean over both sides cancels the slope that is only noise.
    """
    objective = optimum.validation.objective
    value = optimum.validation.replicates[0].value
    for k in np.flatnonzero(optimum.objective.constrained):
        element = np.arange(len(optimum.theta)) == k
        for length in _LENGTHS[:2]:
            sides = [_moved_off(optimum, element, side * length) for side in (1, -1)]
            gain = np.mean([objective.evaluate(theta).value for theta in sides]) - value
            if gain > tolerances.NEGLIGIBLE_LOSS:
                return sides[0]
    return None
