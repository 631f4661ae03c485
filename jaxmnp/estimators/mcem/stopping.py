"""The stopping rule of Monte Carlo EM.

Iterations run in stages, after each of which the later iterates' mean is located. If it is further
from the maximum than the iterates' jitter explains, EM is still crawling and needs more iterations.
Otherwise what is left is Monte Carlo noise, and it needs more draws.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmnp.estimators.mcem.position import Locator, Position
from jaxmnp.estimators.mcem.run import Run, Window
from jaxmnp.runtime.progress import Progress

# In iterations. Draws that grew at the cost of shorter stages would leave the crawl undone.
_FIRST_STAGE, _LEAST_STAGE = 200, 100
# Of the work done, from one stage to the next.
_GROWTH = 1.6
# The work allowed, in utilities drawn, and the sweeps that even a large sample may have.
_WORK, _SWEEPS = 4e9, 30_000
# After this share of that work, a run that is still so many standard errors away asks whether the
# maximum is one that EM cannot reach.
_PATIENCE, _FAR = 0.02, 0.5
# In jitters: a mean over several of EM's time constants is within the first of the maximum, and
# one beyond the second is certainly on its way.
_EXPLAINED, _UNEXPLAINED = 0.6, 10
# In standard errors. More jitter than this biases the mean, since EM's map is not linear.
_MOST_JITTER = 0.2
# In the log determinant. EM slows toward a singular matrix, so noise that takes it there traps it.
_MOST_WOBBLE = 0.1
# A fall in that log determinant which, with a worse fit, shows such a trap.
_COLLAPSE = 1.0
# Stages in a row that must find the likelihood flat before the search for a top is given up.
_FLAT_STAGES = 3


class StoppingRule(NamedTuple):
    """When to stop.

    Attributes:
        growing: Whether the draws may grow.
        effort: The share of the usual work that is allowed, if there are no `max_iterations`.
    """

    growing: bool
    max_iterations: int | None
    effort: float = 1.0


def is_noise(run: Run, position: Position) -> bool:
    """Whether more draws will do more good than more iterations."""
    window = run.later()
    jitter = position.largest(window.jitter)
    if position.distance > _UNEXPLAINED * jitter and jitter <= _MOST_JITTER:
        return False
    step = max(1, len(window.rows) // 200)
    logs = np.array([[_log_determinant(run, row)] for row in window.rows[::step]])
    wobble = Window(logs, window.draws[::step]).jitter[0]
    return position.distance < _EXPLAINED * jitter or jitter > _MOST_JITTER or wobble > _MOST_WOBBLE


def _log_determinant(run: Run, params: np.ndarray) -> float:
    """Of the correlations in Σ and in D."""
    specification = run.problem.specification
    errors = specification.covariance(params)
    total = np.linalg.slogdet(errors)[1] - np.log(np.diag(errors)).sum()
    matrix, terms = np.eye(run.model.structure.size), specification.split(params).terms
    for k, i, j in run.model.structure.pairs:
        matrix[i, j] = matrix[j, i] = terms[k]
    return float(total + np.linalg.slogdet(matrix)[1])


def converge(run: Run, rule: StoppingRule, locate: Locator, progress: Progress) -> Position:
    """Iterate until the estimate is within the locator's aim, or can't be, or the work is spent."""
    budget = rule.effort * max(_WORK, _SWEEPS * run.sweep_cost)
    flat, problem = 0, run.problem
    best: Position | None = None
    # A user's own limit is kept, and so is the short run that begins a hybrid fit.
    patience = _PATIENCE * budget if rule.max_iterations is None and rule.effort == 1 else np.inf

    def left() -> int:
        if rule.max_iterations is None:
            return int((budget - run.done.work) // run.cost)
        return rule.max_iterations - run.done.iterations

    progress.say(f"Monte Carlo EM: {run.sweeps * run.copies:,} draws")
    run.advance(min(_FIRST_STAGE, left()), progress)
    # A wild start can lead to a plateau, lower than where the automatic one begins.
    by_user = left() > 0 and not np.array_equal(problem.automatic_start, problem.start)
    if by_user and not locate.value(run.theta(True)) >= locate.value(problem.automatic_start):
        run.restart(problem.automatic_start)
        run.advance(min(_FIRST_STAGE, left()), progress)
    while True:
        last = bool(left() <= 1 or flat >= _FLAT_STAGES or problem.separated.any())
        position = locate(run.theta(averaged=True), last)
        if last or position.within(locate.aim):
            return position
        if run.done.work > patience and position.distance > _FAR:
            patience = np.inf
            if locate.maximum_is_singular(position.optimum.theta, progress):
                return replace(locate(run.theta(averaged=True), last=True), out_of_reach=True)
        flat = flat + 1 if position.optimum.undetermined.any() else 0
        best = max(best or position, position, key=lambda seen: seen.value)
        work = max((_GROWTH - 1) * run.done.work, 2 * locate.cost)
        if rule.growing and run.done.work < budget:
            now, then = (_log_determinant(run, seen.optimum.params) for seen in (position, best))
            if now < then - _COLLAPSE and budget > 3 * run.done.work:
                run.restart(best.optimum.theta)
                run.sweeps *= 4
            elif work >= 2 * _LEAST_STAGE * run.cost and is_noise(run, position):
                run.sweeps *= 2
        progress.say(
            f"Monte Carlo EM: {run.sweeps * run.copies:,} draws, "
            f"{position.distance:.2g} std. errors from the maximum"
        )
        run.advance(min(max(_LEAST_STAGE, int(work / run.cost)), left()), progress)
