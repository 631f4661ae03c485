"""Climbing on more and more draws, until fresh ones confirm the optimum."""

from dataclasses import replace

import numpy as np

from jaxmnp.estimators import confirmation, zeros
from jaxmnp.estimators.boundary import MANY_DRAWS, Guard, off_boundary
from jaxmnp.estimators.evaluation import Matrix, Vector
from jaxmnp.estimators.objective import LEAST_DRAWS, MOST_DRAWS, Objective
from jaxmnp.estimators.optimum import Optimum
from jaxmnp.estimators.progress import Progress
from jaxmnp.estimators.search import Search

# Over all cases, for the Hessian of a simulator with kinks.
_KINKED_DRAWS = 2**21
# In standard errors: where a climb stops, or stops if the last Newton step will do the rest.
_TOLERANCE, _LOOSE = 0.01, 0.04
# How far from the top the Hessian may then find it.
_NEAR, _NEAR_IF_CORRECTED = 0.025, 0.05
# The typical and the observed shift that are let be.
_TYPICAL, _OBSERVED = 0.06, 0.1
# Once rounds are dear, so much more is left to the last Newton step, which removes most of it.
_DEAR, _CORRECTED = 512, 1.75
# In a large sample's Hessian.
_SLACK = (2.5, 6)
# The error of scrambled Sobol points falls about like this power of their number.
_RATE = 0.8


def refine(
    search: Search,
    objective: Objective,
    theta: Vector,
    rng: np.random.Generator,
    progress: Progress,
) -> Optimum:
    """Climb from θ. The draws stay as they are if the simulator names a number."""
    automatic = objective.simulator.draws is None and objective.dimension > 0
    draws, information, retries = objective.simulator.draws or LEAST_DRAWS, None, 2
    objective, theta = zeros.released(objective.redrawn(draws, rng), off_boundary(objective, theta))
    excess, guard = _sampled_excess(objective, theta, rng), Guard(automatic)
    tolerance = _LOOSE if automatic else _TOLERANCE
    while True:
        doubtful = guard.doubts(draws)
        objective, own = search.climb(objective, theta, tolerance, information, doubtful, excess)
        may_raise = automatic and not search.exhausted
        if may_raise and (again := guard.retreat(objective, draws, theta, own.theta)):
            draws, theta = again
            objective = objective.redrawn(draws, rng)
            continue

        progress.say("Confirming on fresh draws")
        fine = [objective.redrawn(2 * draws, rng) for _ in range(2)]
        theta = own.theta
        fresh = [fine[0].evaluate(theta, outer=True), fine[1].evaluate(theta)]
        if simpler := zeros.held_at_zero(search, objective, fine[0], fresh[0], _TOLERANCE):
            (objective, theta), information = simpler, None
            continue
        optimum = Optimum(objective, draws, own, fresh, *objective.report(theta))
        if inside := guard.overrule(optimum, fine):
            return replace(inside[0], information=information_at(*inside, rng))
        # BHHH's matrix costs nothing, so it screens out rounds that don't deserve a Hessian.
        if not may_raise or _draws_needed(optimum) == draws:
            # Standard errors are taken where the climb ends, so a cheap one goes on to the top.
            will_do = optimum.correctable and (draws >= _DEAR or excess is not None)
            if may_raise and tolerance > _TOLERANCE and not will_do:
                tolerance = _TOLERANCE
                continue
            progress.say("Computing standard errors")
            if excess is None or optimum.on_boundary or objective.held.any():
                information = information_at(optimum, fine, rng)
            else:
                # The weakest directions are measured again on the whole sample.
                guess = fresh[0].outer + excess
                information = confirmation.remeasured(guess, [(objective, own)], _SLACK)
            optimum = replace(optimum, information=information)
            near = _NEAR_IF_CORRECTED if automatic and optimum.correctable else _NEAR
            if optimum.distance > near and retries and not search.exhausted:
                retries, tolerance = retries - 1, _TOLERANCE
                continue
            if not may_raise or _draws_needed(optimum) == draws:
                return optimum
        draws = _draws_needed(optimum)
        information = None if objective.held.any() else information
        objective, theta = zeros.released(
            objective.redrawn(draws, rng), off_boundary(objective, theta)
        )


def information_at(optimum: Optimum, fine: list[Objective], rng: np.random.Generator) -> Matrix:
    """Minus the Hessian. `fine` are the objectives that gave `optimum.fresh`."""
    if optimum.on_boundary:
        # The likelihood is so rough there that draws show a peak only at their own top.
        return confirmation.information(optimum.objective, optimum.own.theta, [])
    if not optimum.objective.engine.smooth:
        # Only the few draws that cross a kink feel its curvature.
        draws = _KINKED_DRAWS // optimum.objective.problem.size
        many = fine[0].redrawn(int(np.clip(draws, 2 * optimum.draws, fine[0].capacity)), rng)
        return confirmation.information(many, optimum.own.theta, [])
    draws = max(optimum.draws // 8, min(optimum.draws, LEAST_DRAWS))
    judges = list(zip(fine, optimum.fresh, strict=True))
    if optimum.draws >= 4 * draws:
        judges.insert(0, (optimum.objective, optimum.own))
    return confirmation.information(
        optimum.objective.redrawn(draws, rng), optimum.own.theta, judges
    )


def _sampled_excess(whole: Objective, theta: Vector, rng: np.random.Generator) -> Matrix | None:
    """The Hessian's difference from the scores' outer product, from a subsample, if one pays.

    With the whole sample's outer product added, a variable too rare for the subsample still gets
    its information.
    """
    if not whole.engine.smooth or whole.problem.space.near_boundary(theta):
        return None
    if (part := whole.part()) is None:
        return None
    part = part.redrawn(min(whole.simulator.draws or LEAST_DRAWS, LEAST_DRAWS), rng).adapted(theta)
    excess = confirmation.information(part, theta, []) - part.evaluate(theta, outer=True).outer
    return excess * whole.mass / part.mass


def _draws_needed(optimum: Optimum) -> int:
    """The draws for another round, or the same number if none is called for."""
    if optimum.on_boundary:
        # Standard errors are no yardstick there; the log-likelihood is.
        return _raised(optimum, optimum.value_noise / optimum.objective.negligible_error, 2)
    # A shift that is observed, but is not typical, is mostly bias, which falls faster.
    excess = max(optimum.typical_shift / _TYPICAL, (optimum.observed_shift / _OBSERVED) ** 0.7)
    if optimum.draws >= _DEAR and optimum.correctable:
        excess /= _CORRECTED
    if not (optimum.curvature.concave or optimum.undetermined.any()):
        excess = max(excess, 2)
    # On many draws, a large shift is often that of a point which noise drew near the boundary.
    return _raised(optimum, excess, 3 if optimum.draws <= MANY_DRAWS else 1)


def _raised(optimum: Optimum, excess: float, most_doublings: int) -> int:
    doublings = int(min(np.ceil(np.log2(max(excess, 1)) / _RATE), most_doublings))
    return min(MOST_DRAWS, optimum.draws * 2**doublings)
