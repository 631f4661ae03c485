"""When Monte Carlo EM stops, and when it takes more draws: step 3 of §3.2.

The paper (§3.3) judges by eye whether the iterates have settled. Here iterations run in stages, and
after each stage the mean of the later iterates is compared with the maximum. If the gap is larger
than the iterates' Monte Carlo noise explains, EM is still approaching, and needs more iterations.
Otherwise only that noise is left, and EM needs more draws.
"""

from dataclasses import replace

import numpy as np

from jaxmnp.estimators.mcem.position import Locator, Position
from jaxmnp.estimators.mcem.run import Run, Window
from jaxmnp.runtime.progress import Progress

# In iterations: the first stage, which is enough for an easy problem.
_FIRST_STAGE = 200
# In iterations: the shortest stage. Draws that grew at the cost of shorter stages would leave EM
# too few iterations to approach the maximum.
_LEAST_STAGE = 100
# The factor by which each stage raises the total work, so that few stages are needed.
_WORK_GROWTH = 1.6
# In latent utilities drawn: the work allowed, which is a few minutes'.
_WORK_BUDGET = 4e9
# In sweeps: the least work allowed, so that a large sample can converge too.
_LEAST_SWEEP_BUDGET = 30_000
# After this share of the budget, a run that is still far away checks whether the maximum is at a
# singular Σ, so as not to spend the rest in vain.
_SINGULARITY_CHECK_SHARE = 0.02
# In standard errors: the distance that counts as far for the check of a singular Σ.
_FAR = 0.5
# In units of the iterates' jitter: once EM has arrived, the mean of many iterates is this near.
_EXPLAINED_DISTANCE = 0.6
# In units of the jitter: a mean that is further away than this is certainly still approaching.
_UNEXPLAINED_DISTANCE = 10
# In standard errors: more jitter than this biases the mean, since EM's update is not linear.
_MOST_JITTER = 0.2
# The most jitter in the log determinant of the correlations. EM slows near a singular matrix, so
# noise that takes the iterates there can trap them.
_MOST_DETERMINANT_JITTER = 0.1
# The number of iterates that is enough to measure the log determinant's jitter.
_DETERMINANT_SAMPLE = 200
# A fall in the log determinant, since the best estimate so far, that shows EM to be trapped.
_TRAPPED_FALL = 1.0
# The factor by which the draws grow when EM restarts from its best estimate, to avoid the trap.
_TRAPPED_GROWTH = 4
# A restart is worthwhile only while less than this share of the budget is spent.
_LATEST_RESTART_SHARE = 1 / 3
# The stages in a row that must find the likelihood flat before EM gives up. One could be noise.
_FLAT_STAGES = 3


def converge(
    run: Run,
    locator: Locator,
    progress: Progress,
    draws_may_grow: bool,
    max_iterations: int | None,
    effort: float,
) -> Position:
    """Iterate until the estimate is within the tolerance, or cannot be, or the work is spent.

    Without `max_iterations`, the work allowed is the share `effort` of the usual budget.
    """
    budget = effort * max(_WORK_BUDGET, _LEAST_SWEEP_BUDGET * run.sweep_cost)
    # A user's own limit is respected, and so is the short run that begins a hybrid fit.
    may_give_up = max_iterations is None and effort == 1

    def iterations_left() -> int:
        if max_iterations is None:
            return int((budget - run.history.work) // run.iteration_cost)
        return max_iterations - run.history.iterations

    progress.say(f"Monte Carlo EM: {run.draws:,} draws")
    run.advance(min(_FIRST_STAGE, iterations_left()), progress)
    if iterations_left() > 0 and _start_was_misleading(run, locator):
        run.restart(run.problem.automatic_start)
        run.advance(min(_FIRST_STAGE, iterations_left()), progress)

    flat_stages = 0
    best: Position | None = None
    while True:
        no_maximum = flat_stages >= _FLAT_STAGES or bool(run.problem.separated.any())
        final = iterations_left() <= 1 or no_maximum
        position = locator.locate(run.theta(averaged=True), final=final)
        if final or position.within(locator.tolerance):
            return position
        check_is_due = run.history.work > _SINGULARITY_CHECK_SHARE * budget
        if may_give_up and check_is_due and position.distance > _FAR:
            may_give_up = False
            if locator.maximum_is_singular(position.optimum.theta, progress):
                position = locator.locate(run.theta(averaged=True), final=True)
                return replace(position, out_of_reach=True)
        flat_stages = flat_stages + 1 if position.optimum.undetermined.any() else 0
        if best is None or position.log_likelihood > best.log_likelihood:
            best = position

        # A stage does at least twice the work of the measurement that follows it.
        stage_work = max((_WORK_GROWTH - 1) * run.history.work, 2 * locator.cost)
        if draws_may_grow and run.history.work < budget:
            may_restart = run.history.work < _LATEST_RESTART_SHARE * budget
            may_double = stage_work >= 2 * _LEAST_STAGE * run.iteration_cost
            if may_restart and _is_trapped(run, position, best):
                run.restart(best.optimum.theta)
                run.sweeps *= _TRAPPED_GROWTH
            elif may_double and needs_more_draws(run, position):
                run.sweeps *= 2
        progress.say(
            f"Monte Carlo EM: {run.draws:,} draws, "
            f"{position.distance:.2g} std. errors from the maximum"
        )
        stage = max(_LEAST_STAGE, int(stage_work / run.iteration_cost))
        run.advance(min(stage, iterations_left()), progress)


def needs_more_draws(run: Run, position: Position) -> bool:
    """Whether more draws will do more good than more iterations."""
    window = run.later_iterates()
    jitter = position.in_standard_errors(window.jitter)
    if jitter > _MOST_JITTER or position.distance < _EXPLAINED_DISTANCE * jitter:
        return True
    if position.distance > _UNEXPLAINED_DISTANCE * jitter:
        return False
    step = max(1, len(window.rows) // _DETERMINANT_SAMPLE)
    log_determinants = np.array([[_log_determinant(run, row)] for row in window.rows[::step]])
    return Window(log_determinants, window.draws[::step]).jitter[0] > _MOST_DETERMINANT_JITTER


def _start_was_misleading(run: Run, locator: Locator) -> bool:
    """Whether the user's start has led to a worse fit than the automatic start begins with."""
    problem = run.problem
    if np.array_equal(problem.automatic_start, problem.start):
        return False
    reached = locator.rough_log_likelihood(run.theta(averaged=True))
    # The comparison is negated so that NaN counts as worse.
    return not reached >= locator.rough_log_likelihood(problem.automatic_start)


def _is_trapped(run: Run, position: Position, best: Position) -> bool:
    """Whether the correlations have come much nearer to singular since the best estimate."""
    now = _log_determinant(run, position.optimum.params)
    return now < _log_determinant(run, best.optimum.params) - _TRAPPED_FALL


def _log_determinant(run: Run, params: np.ndarray) -> float:
    """The sum of the log determinants of the correlation matrices of Σ and of D."""
    specification = run.problem.specification
    covariance = specification.covariance(params)
    of_errors = np.linalg.slogdet(covariance).logabsdet - np.log(np.diag(covariance)).sum()
    terms = specification.split(params).terms
    correlations = np.eye(run.model.structure.size)
    for position, row, column in run.model.structure.correlations:
        correlations[row, column] = terms[position]
        correlations[column, row] = terms[position]
    return float(of_errors + np.linalg.slogdet(correlations).logabsdet)
