"""Other peaks of the likelihood, where a random term says that they may be."""

from typing import NamedTuple

import numpy as np

from jaxmnp.estimators.evaluation import Evaluation, Vector
from jaxmnp.estimators.objective import Objective
from jaxmnp.estimators.optimum import Optimum
from jaxmnp.estimators.scores import linearize
from jaxmnp.estimators.search import Search

# In the log-likelihood: the gain that is worth a move, the drop within which a point is a rival,
# and that within which it is tried again once others have moved.
_GAIN, _RIVAL, _DOUBTFUL = 0.2, 3.0, 6.0
# In standard errors: a point nearer than the first is on the same peak, and a rival beyond the
# second makes them misleading.
_SAME, _FAR = 1.5, 4.0
_PASSES = 6


class Rival(NamedTuple):
    """A step from the top to a point that is about as high."""

    words: str
    step: Vector


def highest(
    search: Search, objectives: list[Objective], theta: Vector, tolerance: float
) -> tuple[Vector, list[Rival]]:
    """From one peak to higher ones, while there are any; and the rivals of the last.

    Each objective takes up the doubts that the one before it, on a subsample, has left.
    """
    drops = dict.fromkeys(_steps(objectives[0], theta), 0.0)
    for objective in objectives:
        for _ in range(_PASSES):
            doubtful = [words for words, drop in drops.items() if drop < _DOUBTFUL]
            if not doubtful or search.exhausted:
                break
            objective = objective.adapted(theta)
            first = objective.evaluate(theta, outer=True)
            at, found = _try_each(objective, first, doubtful)
            drops |= found
            if at is first:
                break
            theta = search.climb(objective, at.theta, tolerance, provisional=True)[1].theta
    steps = _steps(objectives[0], theta).items()
    return theta, [Rival(words, step) for words, step in steps if drops.get(words, 0) < _RIVAL]


def misleading(rivals: list[Rival], optimum: Optimum) -> list[str]:
    """The words for those rivals that the standard errors would rule out."""
    if not rivals:
        return []
    whitening = np.linalg.pinv(optimum.curvature.root)
    return [words for words, step in rivals if np.linalg.norm(whitening @ step) > _FAR]


def _try_each(
    objective: Objective, at: Evaluation, candidates: list[str]
) -> tuple[Evaluation, dict[str, float]]:
    """Take each step that gains. Return the end, and how far below it lies each way not taken."""
    outer, drops, steps = at.outer, {}, _steps(objective, at.theta)
    for words in candidates:
        if words not in steps or steps[words] @ outer @ steps[words] < _SAME**2:
            continue
        trial = objective.evaluate(at.theta + steps[words])
        drops[words] = abs(at.value - trial.value) if trial.finite else np.inf
        if trial.finite and trial.value > at.value + _GAIN:
            at, steps = trial, _steps(objective, trial.theta)
    return at, drops


def _steps(objective: Objective, theta: Vector) -> dict[str, Vector]:
    """From θ to each mirror image that moves no fixed parameter."""
    problem = objective.problem
    found: dict[str, Vector] = {}
    specification, design, terms = problem.specification, problem.design, problem.space.terms
    if not specification.random:
        return found
    count = len(specification.alternatives)
    shares = problem.hosts.total(np.bincount(design.chosen, design.weight, count))
    values = np.asarray(linearize(problem.space, theta)[0].terms[0], float)
    free = np.asarray(terms.free)
    for bound, span in zip(specification.bound, specification.spans, strict=True):
        for words, mirror in bound.mirrors(values[slice(*span)], shares / shares.sum()).items():
            change = np.zeros(len(values))
            change[slice(*span)] = mirror - values[slice(*span)]
            if not np.delete(change, free).any():
                found[words] = np.pad((change / terms.unit)[free], (len(theta) - len(free), 0))
    return found
