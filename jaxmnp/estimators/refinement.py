"""Climbing on more and more draws, until fresh ones confirm the optimum."""

from dataclasses import replace

import numpy as np

from jaxmnp.estimators import confirmation, zeros
from jaxmnp.estimators.evaluation import Evaluation, Matrix, Vector
from jaxmnp.estimators.objective import LEAST_DRAWS, MOST_DRAWS, Objective
from jaxmnp.estimators.optimum import Optimum
from jaxmnp.estimators.progress import Progress
from jaxmnp.estimators.search import Search

_BOUNDARY_DRAWS = 1024
# Over all cases, for the Hessian of a simulator with kinks.
_KINKED_DRAWS = 2**21
# In standard errors: where a climb stops, and the typical and the observed shift that are let be.
_TOLERANCE, _TYPICAL, _OBSERVED = 0.01, 0.06, 0.1
# Once rounds are dear, so much more is left to the last Newton step, which removes most of it.
_CORRECTED = 1.75
# For a large sample: where a climb stops, and the slack in the Hessian.
_LARGE_TOLERANCE, _SLACK = 0.05, (2.5, 6)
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
    near_boundary, interior = objective.problem.space.near_boundary, False
    objective, theta = zeros.released(objective.redrawn(draws, rng), off_boundary(objective, theta))
    inside: tuple[Optimum, list[Objective]] | None = None
    excess = _sampled_excess(objective, theta, rng)
    # The last Newton step does what a shorter climb leaves, at no cost in evaluations.
    tolerance = _TOLERANCE if excess is None or not automatic else _LARGE_TOLERANCE
    while True:
        # Noise grows toward a singular Σ, and can lure a climb there. So a maximum on the boundary
        # is believed only on many draws, and not if the last round had one inside.
        doubtful = automatic and draws < MOST_DRAWS and (draws < _BOUNDARY_DRAWS or interior)
        objective, own = search.climb(objective, theta, tolerance, information, doubtful, excess)
        may_raise = automatic and not search.exhausted
        if doubtful and may_raise and near_boundary(own.theta):
            draws = min(4 * draws, MOST_DRAWS if draws >= _BOUNDARY_DRAWS else _BOUNDARY_DRAWS)
            theta = theta if interior else off_boundary(objective, own.theta)
            objective, interior = objective.redrawn(draws, rng), False
            continue

        progress.say("Confirming on fresh draws")
        fine = [objective.redrawn(2 * draws, rng) for _ in range(2)]
        theta = own.theta
        fresh = [fine[0].evaluate(theta, outer=True), fine[1].evaluate(theta)]
        if simpler := zeros.held_at_zero(search, objective, fine[0], fresh[0], _TOLERANCE):
            (objective, theta), information = simpler, None
            continue
        optimum = Optimum(objective, draws, own, fresh, *objective.report(theta))
        if not near_boundary(theta):
            inside = optimum, fine
        elif inside and _is_higher(inside[0], fine, fresh):
            # Even the most draws can be lured to the boundary, where fresh ones then do worse.
            return replace(inside[0], information=information_at(*inside, rng))
        # BHHH's matrix costs nothing, so it screens out rounds that don't deserve a Hessian.
        if not may_raise or _draws_needed(optimum) == draws:
            progress.say("Computing standard errors")
            if excess is None or optimum.on_boundary or objective.held.any():
                information = information_at(optimum, fine, rng)
            else:
                # The weakest directions are measured again on the whole sample.
                guess = fresh[0].outer + excess
                information = confirmation.remeasured(guess, [(objective, own)], _SLACK)
            optimum = replace(optimum, information=information)
            if optimum.distance > 2.5 * _TOLERANCE and retries and not search.exhausted:
                retries -= 1
                continue
            if not may_raise or _draws_needed(optimum) == draws:
                return optimum
        draws, interior = _draws_needed(optimum), not near_boundary(theta)
        information = None if objective.held.any() else information
        objective, theta = zeros.released(
            objective.redrawn(draws, rng), off_boundary(objective, theta)
        )


def _is_higher(other: Optimum, fine: list[Objective], fresh: list[Evaluation]) -> bool:
    """Whether the draws that gave `fresh` prefer another optimum, which had many draws itself."""
    if other.draws < _BOUNDARY_DRAWS:
        return False
    judges = (replace(judge, planned=other.objective.planned) for judge in fine)
    return sum(judge.evaluate(other.own.theta).value for judge in judges) > sum(
        at.value for at in fresh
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
    rough = optimum.objective.redrawn(max(optimum.draws // 8, min(optimum.draws, LEAST_DRAWS)), rng)
    return confirmation.information(
        rough, optimum.own.theta, list(zip(fine, optimum.fresh, strict=True))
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
        excess = optimum.value_noise / optimum.objective.negligible_error
    else:
        excess = max(optimum.typical_shift / _TYPICAL, optimum.observed_shift / _OBSERVED)
        if optimum.draws >= _BOUNDARY_DRAWS and optimum.correctable:
            excess /= _CORRECTED
        if not (optimum.curvature.concave or optimum.undetermined.any()):
            excess = max(excess, 2)
    doublings = int(min(np.ceil(np.log2(max(excess, 1)) / _RATE), 3))
    return min(MOST_DRAWS, optimum.draws * 2**doublings)


def off_boundary(objective: Objective, theta: Vector) -> Vector:
    """Few draws can drive a variance to zero, where it has no slope. Give it a way back."""
    space, specification = objective.problem.space, objective.problem.specification
    if not space.near_boundary(theta):
        return theta
    params = objective.report(theta)[0]
    fixed = objective.problem.fixed
    neutral = np.nan_to_num(specification.complete(fixed, "fixed"))
    bounded = np.append(
        [True] * len(specification.entries), [p.limit < np.inf for p in specification.parameters]
    )
    pulled = len(specification.coefficients) + np.flatnonzero(bounded)
    params[pulled] += 0.05 * (neutral - params)[pulled]
    return space.invert(specification, params) * ~objective.held
