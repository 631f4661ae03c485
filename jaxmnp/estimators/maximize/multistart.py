"""A rough maximum from each start, and the best of them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmnp.estimators.maximize import boundary, tolerances
from jaxmnp.estimators.maximize.evaluation import Vector
from jaxmnp.estimators.maximize.objective import Objective
from jaxmnp.estimators.maximize.optimum import Optimum
from jaxmnp.estimators.maximize.search import Search
from jaxmnp.estimators.problem import Problem

# In θ: the standard deviation of a random start about the first. Half the size of the errors
# reaches other maxima, and seldom a plateau.
_RANDOM_STEP = 0.5


class Best(NamedTuple):
    """The search that got highest, and its maximum. With several starts, `values` has each end."""

    search: Search
    optimum: Optimum
    values: tuple[float, ...] = ()


def rough_maximum(search: Search, objective: Objective, theta: Vector) -> Optimum:
    draws = min(objective.simulator.draws or tolerances.MOST_DRAWS, objective.engine.least_draws)
    return search.maximize(objective.redrawn(draws, search.rng), theta, objective.rough_tolerance)


def best_start(new_search: Callable[[], Search], objective: Objective, starts: int) -> Best:
    problem = objective.problem
    search = new_search()
    optimum = rough_maximum(search, objective, problem.start)
    if problem.has_start and not search.exhausted:
        # A wild start can end on a plateau, lower than where the automatic one begins.
        automatic = optimum.validation.moved(problem.automatic_start)
        if automatic.value > optimum.validation.value:
            search.information.restart()
            optimum = rough_maximum(search, objective, problem.automatic_start)
    others = _other_signs(problem)
    others += [_random_start(objective, search.rng) for _ in range(starts - 1)]
    if not others:
        return Best(search, optimum)
    first = _closer(search, objective, optimum)
    return highest([first, *(from_start(new_search(), objective, start) for start in others)])


def from_start(search: Search, objective: Objective, theta: Vector) -> Best:
    """The maximum that this start leads to, ready for `highest`."""
    return _closer(search, objective, rough_maximum(search, objective, theta))


def away_from_singular(search: Search, objective: Objective, optimum: Optimum) -> Best | None:
    """A clearly higher maximum than one at a singular matrix, if a new `search` finds it.

    A Cholesky factor with a zero on its diagonal can trap a search, since some ways back to a
    regular matrix then have no slope. So the matrices start anew, and the other parameters go on.
    """
    problem = optimum.objective.problem
    bounded = problem.parameterization.is_bounded(optimum.theta)
    if bounded.sum() < 2 or not problem.parameterization.near_boundary(optimum.theta):
        return None
    anew = from_start(search, objective, np.where(bounded, problem.automatic_start, optimum.theta))
    current = optimum.validation.visit
    other = optimum.validation.moved(anew.optimum.theta).visit
    margin = current.margin(other) + optimum.objective.negligible_error
    return anew if other.value > current.value + margin else None


def highest(ends: list[Best]) -> Best:
    """The highest of several searches, with the values of all the searches in their order."""
    values = tuple(end.optimum.validation.value for end in ends)
    return ends[np.argmax(values)]._replace(values=values)


def _closer(search: Search, objective: Objective, rough: Optimum) -> Best:
    """Go on from a rough maximum, until it is near enough to compare with other maxima."""
    if search.stopped:
        return Best(search, rough)
    draws = objective.simulator.draws or max(tolerances.LEAST_DRAWS, rough.draws)
    finer = objective.redrawn(draws, search.rng)
    return Best(search, search.maximize(finer, boundary.released(rough), tolerances.LOOSE))


def _other_signs(problem: Problem) -> list[Vector]:
    """The start with the other sign, for each two-sided parameter that the user left alone."""
    parameters = problem.specification.term_parameters
    free = [parameters[k] for k in np.asarray(problem.parameterization.terms.free)]
    start = problem.start
    positions = np.arange(len(start))
    return [
        np.where(positions == k, -start, start)
        for k, parameter in enumerate(free, len(start) - len(free))
        if parameter.two_sided and start[k] == problem.automatic_start[k]
    ]


def _random_start(objective: Objective, rng: np.random.Generator) -> Vector:
    theta = objective.problem.start
    step = _RANDOM_STEP * rng.standard_normal(len(theta))
    # Fixed entries of Σ rule some points out.
    while not objective.is_valid(theta + step):
        step /= 2
    return theta + step
