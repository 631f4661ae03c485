"""Other local maxima, where a random term says that they may be: at a loading's other sign."""

import numpy as np

from jaxmnp.estimators.maximize import tolerances
from jaxmnp.estimators.maximize.evaluation import Evaluation, Vector
from jaxmnp.estimators.maximize.objective import Objective
from jaxmnp.estimators.maximize.optimum import Optimum
from jaxmnp.estimators.maximize.search import Search
from jaxmnp.numerics.qmc import WIDE_BATCH

# The gain in the log-likelihood that is worth a flip.
_GAIN = 0.2
# A flip that loses less than this leads to another maximum that the data cannot rule out.
_PLAUSIBLE_LOSS = 3.0
# A flip that loses less than this is tried again once other flips have been made.
_CLOSE_LOSS = 6.0
# A flip shorter than this many standard errors stays at the same local maximum.
_SAME = 1.5
# A plausible maximum this many standard errors away makes the standard errors misleading.
_FAR = 4.0
# The most passes over the flips. Each flip can change what the others gain.
_PASSES = 6


def highest(
    search: Search, objectives: list[Objective], optimum: Optimum
) -> tuple[Optimum, dict[str, Vector]]:
    """Move from one local maximum to higher ones, while sign flips lead to any.

    Flips are screened on the first objective, which may be a subsample's, and close calls are
    checked again on the next.

    Returns:
        The highest maximum, and by name the steps from it to others that are about as high.
    """
    losses = dict.fromkeys(_flips(objectives[0], optimum.theta), 0.0)
    for objective in objectives:
        draws = min(objective.simulator.draws or WIDE_BATCH, WIDE_BATCH)
        for _ in range(_PASSES):
            close_calls = [name for name, loss in losses.items() if loss < _CLOSE_LOSS]
            if not close_calls or search.stopped:
                break
            objective = objective.redrawn(draws, search.rng).adapted(optimum.theta)
            first = objective.evaluate(optimum.theta, outer=True)
            best, new_losses = _try_each(objective, first, close_calls)
            losses |= new_losses
            if best is first:
                break
            search.information.restart()
            optimum = search.maximize(objective, best.theta, tolerances.ROUGH / 2)
    flips = _flips(objectives[0], optimum.theta).items()
    return optimum, {name: step for name, step in flips if losses.get(name, 0) < _PLAUSIBLE_LOSS}


def misleading(other_maxima: dict[str, Vector], optimum: Optimum) -> list[str]:
    """The names of the other maxima that the standard errors would rule out."""
    if not other_maxima:
        return []
    whitening = np.linalg.pinv(optimum.curvature.inverse_factor)
    return [name for name, step in other_maxima.items() if np.linalg.norm(whitening @ step) > _FAR]


def _try_each(
    objective: Objective, at: Evaluation, candidates: list[str]
) -> tuple[Evaluation, dict[str, float]]:
    """Make each flip that gains. Return the end, and how far below it each other sign lies."""
    information = at.outer
    flips = _flips(objective, at.theta)
    losses = {}
    for name in candidates:
        if name not in flips or flips[name] @ information @ flips[name] < _SAME**2:
            continue
        trial = objective.evaluate(at.theta + flips[name])
        losses[name] = abs(at.value - trial.value) if trial.finite else np.inf
        if trial.finite and trial.value > at.value + _GAIN:
            at = trial
            flips = _flips(objective, at.theta)
    return at, losses


def _flips(objective: Objective, theta: Vector) -> dict[str, Vector]:
    """The step from θ for each sign flip that moves no fixed parameter."""
    problem = objective.problem
    specification = problem.specification
    steps: dict[str, Vector] = {}
    if not specification.random:
        return steps
    count = len(specification.alternatives)
    choices = problem.hosts.total(np.bincount(problem.design.chosen, problem.design.weight, count))
    values = np.asarray(objective.linearize(theta).values.terms, float)
    transform = problem.parameterization.terms
    free = np.asarray(transform.free)
    block = specification.term_block
    for term, span in zip(block.terms, block.spans, strict=True):
        part = slice(*span)
        for name, flipped in term.sign_flips(values[part], choices / choices.sum()).items():
            if specification.has_classes:
                name += f" (beside {block.names[part.start]})"
            change = np.zeros(len(values))
            change[part] = flipped - values[part]
            if not np.delete(change, free).any():
                steps[name] = np.zeros(len(theta))
                in_theta = change / transform.scale
                problem.parameterization.split(steps[name]).terms[:] = in_theta[free]
    return steps
