"""From a rough maximum to the estimate: more draws, until validation and the Hessian confirm it."""

from dataclasses import replace

import numpy as np

from jaxmnp.estimators.maximize import boundary, tolerances
from jaxmnp.estimators.maximize.evaluation import Vector
from jaxmnp.estimators.maximize.objective import Objective
from jaxmnp.estimators.maximize.optimum import Optimum
from jaxmnp.estimators.maximize.search import Search
from jaxmnp.estimators.maximize.validation_draws import Validation

# How often a search goes on from a point that turns out not to be the maximum.
_RETRIES = 5
# The largest of many parameters' shifts is about this many times a typical one.
_LARGEST_OVER_TYPICAL = 1.5
# Once a Hessian has confirmed the estimate, an excess of simulation error below this is tolerated.
_TOLERATED_EXCESS = 1.5
# In θ: the longest step away from a saddle point.
_SADDLE_STEP = 0.3


def refine(search: Search, objective: Objective, rough: Optimum) -> Optimum:
    """The maximum, with its Hessian. The `rough` maximum may be a subsample's."""
    if rough.objective.problem is objective.problem:
        needed = _draws_needed(rough)
        objective = rough.validation.objective
    else:
        needed = _draws_foreseen(rough)
        search.move_to(objective.problem)
    draws = objective.simulator.draws or max(objective.least_draws, needed)
    optimum = _on_more_draws(search, objective, rough, draws)
    retries = _RETRIES
    tightened = not objective.chooses_draws
    while not search.stopped:
        at_saddle = optimum.measured and not optimum.curvature.concave
        if (draws := _draws_needed(optimum)) > optimum.draws:
            optimum = _on_more_draws(search, optimum.validation.objective, optimum, draws)
            tightened = False
        elif not (tightened or optimum.is_maximum or at_saddle):
            optimum = _closer(search, optimum, optimum.theta)
            tightened = True
        elif not optimum.measured:
            if retries and (inside := boundary.higher_inside(optimum)) is not None:
                retries -= 1
                optimum = _free_maximum(search, optimum.objective, inside, tolerances.TIGHT)
            else:
                optimum = _with_hessian(search, optimum, final=not retries)
        elif retries and not optimum.is_maximum:
            retries -= 1
            search.information.restart(optimum.information)
            optimum = _closer(search, optimum, _off_saddle(optimum))
        elif retries and not optimum.is_confirmed:
            retries -= 1
            optimum = _with_hessian(search, optimum, final=not retries)
        else:
            return optimum
    return _with_hessian(search, optimum)


def checked_without_kinks(search: Search, optimum: Optimum) -> Optimum:
    """A kinked simulator's maximum, validated by the smooth one that gave its Hessian.

    For a very improbable choice, all the kinked simulator's sets of draws can miss alike, and so
    agree. If the maximum is elsewhere and the fit chooses the draws, the smooth simulator finds it.
    """
    smooth = optimum.measured_on
    if optimum.objective.engine.conditional.smooth or smooth is None or search.stopped:
        return optimum
    validation = Validation.at(smooth, optimum.theta, tolerances.LEAST_DRAWS, search.rng)
    optimum = replace(optimum, validation=validation)
    if not optimum.objective.chooses_draws or optimum.observed_shift < tolerances.QUADRATIC:
        return optimum
    search.sample = None  # forget what the kinked simulator said of the points visited
    start = Optimum.at(smooth, optimum.theta, tolerances.LEAST_DRAWS, search.rng)
    return refine(search, smooth, start)


def _on_more_draws(search: Search, objective: Objective, last: Optimum, draws: int) -> Optimum:
    theta = last.theta if search.stopped else boundary.released(last)
    has_last_step = objective.chooses_draws and objective.takes_hessian
    tolerance = tolerances.LOOSE if has_last_step else tolerances.TIGHT
    return _free_maximum(search, objective.redrawn(draws, search.rng), theta, tolerance)


def _free_maximum(search: Search, objective: Objective, theta: Vector, tolerance: float) -> Optimum:
    # The curvature that fewer draws showed is mostly noise in the directions that matter most.
    search.information.restart()
    objective = objective.unconstrained()
    return boundary.constrain(search, search.maximize(objective, theta, tolerance))


def _closer(search: Search, optimum: Optimum, theta: Vector) -> Optimum:
    return boundary.constrain(search, search.maximize(optimum.objective, theta, tolerances.TIGHT))


def _off_saddle(optimum: Optimum) -> Vector:
    """At a saddle point the slope is no guide, so go where the log-likelihood curves upward."""
    if optimum.curvature.concave:
        return optimum.theta
    values, vectors = np.linalg.eigh(optimum.information)
    length = min(_SADDLE_STEP, 1 / np.sqrt(abs(values[0])))
    step = np.where(optimum.objective.constrained, 0, length * vectors[:, 0])
    sides = [optimum.theta + step, optimum.theta - step]
    sides = [theta for theta in sides if optimum.objective.is_valid(theta)]
    # The slope here is mostly noise, so the values decide which way to go.
    ends = [(optimum.validation.moved(theta).value, theta) for theta in sides]
    finite = [end for end in ends if np.isfinite(end[0])]
    return max(finite, key=lambda end: end[0])[1] if finite else optimum.theta


def _with_hessian(search: Search, optimum: Optimum, final: bool = True) -> Optimum:
    search.progress.say("Computing standard errors")
    if not optimum.objective.takes_hessian:
        return optimum.with_outer_products(optimum.estimate, search.rng)
    worthwhile = not search.unbounded and (optimum.is_maximum or not search.exhausted)
    return optimum.with_hessian(optimum.estimate, search.rng, worthwhile, final)


def _draws_foreseen(rough: Optimum) -> int:
    """The draws for the whole sample, whose noise in standard errors is that of the subsample.

    Only the validation draws are a guide, since the others were adapted to the start. The draws
    at most double, because the first steps on the whole sample are long and need few.
    """
    if not rough.objective.chooses_draws or rough.on_boundary:
        return rough.draws
    first, second = rough.validation.replicates
    noise = (first.gradients - second.gradients) / np.sqrt(2)
    # The replicates have twice the draws.
    shift = rough.curvature.shift(noise, rough.jacobian) * 2**tolerances.RATE
    return tolerances.more_draws(rough.draws, shift / tolerances.SIMULATION_SHIFT, 1)


def _draws_needed(optimum: Optimum) -> int:
    """The draws for another round, or the same number if none is called for."""
    objective = optimum.objective
    if not objective.chooses_draws:
        return optimum.draws
    near_boundary = objective.problem.parameterization.near_boundary(optimum.theta)
    if optimum.on_boundary or (near_boundary and not optimum.measured):
        # Standard errors are no yardstick there; the log-likelihood is.
        excess = optimum.value_noise / (tolerances.BOUNDARY_NOISE * objective.negligible_error)
    else:
        shift = max(optimum.typical_shift, optimum.observed_shift / _LARGEST_OVER_TYPICAL)
        excess = shift / tolerances.SIMULATION_SHIFT
    if optimum.measured and optimum.is_confirmed and excess < _TOLERATED_EXCESS:
        return optimum.draws
    return tolerances.more_draws(optimum.draws, excess)
