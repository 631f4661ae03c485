"""Other local maxima, where a random term says that they may be: at a loading's other sign."""

from typing import NamedTuple

import numpy as np

from jaxmnp.estimators.maximize import tolerances
from jaxmnp.estimators.maximize.evaluation import Evaluation, Vector
from jaxmnp.estimators.maximize.objective import Objective
from jaxmnp.estimators.maximize.optimum import Optimum
from jaxmnp.estimators.maximize.scores import linearize
from jaxmnp.estimators.maximize.search import Search
from jaxmnp.numerics.qmc import WIDE_BATCH

# In the log-likelihood: the gain that is worth a flip, the loss within which a flip is a rival to
# the estimate, and that within which it is tried again once others have been made.
_GAIN, _RIVAL, _DOUBTFUL = 0.2, 3.0, 6.0
# In standard errors: a flip shorter than the first stays at the same local maximum, and a rival
# beyond the second makes them misleading.
_SAME, _FAR = 1.5, 4.0
_PASSES = 6


class Rival(NamedTuple):
    """A step from the maximum to a point that is about as high."""

    words: str
    step: Vector


def highest(
    search: Search, objectives: list[Objective], optimum: Optimum
) -> tuple[Optimum, list[Rival]]:
    """From one local maximum to higher ones, while there are any; and the rivals of the last.

    Flips are screened on the first objective, which may be a subsample's, and close calls are
    checked again on the next.
    """
    losses = dict.fromkeys(_flips(objectives[0], optimum.theta), 0.0)
    for objective in objectives:
        draws = min(objective.simulator.draws or WIDE_BATCH, WIDE_BATCH)
        for _ in range(_PASSES):
            doubtful = [words for words, loss in losses.items() if loss < _DOUBTFUL]
            if not doubtful or search.stopped:
                break
            objective = objective.redrawn(draws, search.rng).adapted(optimum.theta)
            first = objective.evaluate(optimum.theta, outer=True)
            at, found = _try_each(objective, first, doubtful)
            losses |= found
            if at is first:
                break
            search.information.restart()
            optimum = search.maximize(objective, at.theta, tolerances.ROUGH / 2)
    flips = _flips(objectives[0], optimum.theta).items()
    return optimum, [Rival(words, step) for words, step in flips if losses.get(words, 0) < _RIVAL]


def misleading(rivals: list[Rival], optimum: Optimum) -> list[str]:
    """The words for those rivals that the standard errors would rule out."""
    if not rivals:
        return []
    whitening = np.linalg.pinv(optimum.curvature.root)
    return [words for words, step in rivals if np.linalg.norm(whitening @ step) > _FAR]


def _try_each(
    objective: Objective, at: Evaluation, candidates: list[str]
) -> tuple[Evaluation, dict[str, float]]:
    """Make each flip that gains. Return the end, and how far below it each other choice lies."""
    outer, losses, flips = at.outer, {}, _flips(objective, at.theta)
    for words in candidates:
        if words not in flips or flips[words] @ outer @ flips[words] < _SAME**2:
            continue
        trial = objective.evaluate(at.theta + flips[words])
        losses[words] = abs(at.value - trial.value) if trial.finite else np.inf
        if trial.finite and trial.value > at.value + _GAIN:
            at, flips = trial, _flips(objective, trial.theta)
    return at, losses


def _flips(objective: Objective, theta: Vector) -> dict[str, Vector]:
    """The step from θ for each sign flip that moves no fixed parameter."""
    problem = objective.problem
    found: dict[str, Vector] = {}
    specification, design, terms = (
        problem.specification,
        problem.design,
        problem.parameterization.terms,
    )
    if not specification.random:
        return found
    count = len(specification.alternatives)
    shares = problem.hosts.total(np.bincount(design.chosen, design.weight, count))
    values = np.asarray(linearize(problem.parameterization, theta)[0].terms[0], float)
    free = np.asarray(terms.free)
    for bound, span in zip(specification.bound, specification.spans, strict=True):
        for words, mirror in bound.sign_flips(values[slice(*span)], shares / shares.sum()).items():
            change = np.zeros(len(values))
            change[slice(*span)] = mirror - values[slice(*span)]
            if not np.delete(change, free).any():
                found[words] = np.pad((change / terms.unit)[free], (len(theta) - len(free), 0))
    return found
