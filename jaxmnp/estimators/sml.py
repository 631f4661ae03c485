"""Simulated maximum likelihood."""

from dataclasses import KW_ONLY, dataclass
from functools import partial

import numpy as np
import optax
from jaxtyping import Int

from jaxmnp import options
from jaxmnp.estimators import diagnosis, optimizers
from jaxmnp.estimators.confirmation import measure
from jaxmnp.estimators.objective import Evaluation, Matrix, Objective, Vector
from jaxmnp.estimators.problem import Problem
from jaxmnp.estimators.progress import Progress
from jaxmnp.estimators.search import Search
from jaxmnp.results.inference import Curvature, newton_shift
from jaxmnp.results.result import Details, Result
from jaxmnp.simulators.ghk import GHK, checked_simulator

_OPTIMIZERS = {"lbfgs": optimizers.lbfgs, "bhhh": optimizers.bhhh}

# Draws: for the first rough climb, and the range that a fit chooses from.
_ROUGH_DRAWS, _LEAST_DRAWS, _MOST_DRAWS = 32, 128, 4096
# An optimum is confirmed on this many times its own draws.
_CONFIRMING = 4

# Distances from the maximum, in standard errors.
_ROUGH, _FINE = 0.2, 0.01  # where a climb stops
_NEGLIGIBLE, _HARMFUL = 0.05, 0.25  # what a fit aims for, and what it warns of

# The aim for the log-likelihood's simulation error. Past this many cases it grows like their square
# root, as the sampling error does, so that time stays in proportion to the cases.
_LLF_ERROR, _LLF_CASES = 0.02, 5000
# Information below this, a standard error of ten times the errors' own spread, counts as none.
_FLAT = 0.01


@dataclass(frozen=True)
class SML:
    """Simulated maximum likelihood.

    It climbs on few draws, then on more, and confirms the optimum on fresh ones. Unless the
    simulator fixes the draws, it raises them until fresh ones move no estimate by more than 0.05
    standard errors.

    Args:
        simulator: By default `GHK()`.
        optimizer: "lbfgs", "bhhh", or any optax optimizer. That gets the mean negative
            log-likelihood, and starts afresh in each round.
        starts: How many starts to try; those after the first are random.
        max_iterations: The limit for each start, over all its rounds; by default 1,000, or 20,000
            for an optax optimizer.
    """

    simulator: GHK | None = None
    _: KW_ONLY
    optimizer: str | optax.GradientTransformation = "lbfgs"
    starts: int = 1
    max_iterations: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "simulator", checked_simulator(self.simulator))
        if isinstance(self.optimizer, str):
            name = options.one_of("optimizer", self.optimizer, list(_OPTIMIZERS))
            object.__setattr__(self, "optimizer", name)
        else:
            example = "'lbfgs', 'bhhh' or optax.adam(0.05)"
            options.instance("optimizer", self.optimizer, optax.GradientTransformation, example)
        options.whole_number("starts", self.starts)
        if self.max_iterations is not None:
            options.whole_number("max_iterations", self.max_iterations, 0)


@dataclass(frozen=True)
class _Optimum:
    """Where a search ended, as seen by its own draws and by fresh ones."""

    objective: Objective
    draws: int
    own: Evaluation
    fresh: Evaluation
    information: Matrix
    curvature: Curvature
    params: np.ndarray
    jacobian: np.ndarray

    def distance(self, seen: Evaluation) -> float:
        return newton_shift(self.curvature.root, seen.gradient, self.jacobian)


def estimate(
    method: SML,
    problem: Problem,
    errors: str,
    groups: Int[np.ndarray, " N"] | None,
    rng: np.random.Generator,
    progress: Progress,
) -> Result:
    """Fit, with standard errors of the kind `errors`."""
    simulator = checked_simulator(method.simulator)
    mean_weight = float(problem.design.weight[problem.design.weight > 0].mean())
    # Tolerances are in standard errors, and the robust kinds ignore the scale of the weights.
    unit = mean_weight if errors in ("sandwich", "cluster") else min(mean_weight, 1.0)
    capacity = _CONFIRMING * max(simulator.draws or 0, _MOST_DRAWS)
    objective = Objective.build(problem, simulator, unit, capacity, progress.tick)

    search, theta, starts = _best_start(method, objective, rng, progress)
    optimum = _refine(search, objective, theta, rng, progress)

    progress.say("Measuring the simulation error")
    size = np.sqrt(max(1, objective.weight.sum() / _LLF_CASES))
    target = _LLF_ERROR * size if simulator.draws is None else np.inf
    value, noise = measure(optimum.objective, optimum.fresh, _CONFIRMING * optimum.draws, target, rng)
    # The estimate tops its own draws' likelihood, and so falls this far short of the exact top.
    shortfall = 0.5 * np.sum(((optimum.fresh.gradient - optimum.own.gradient) @ optimum.curvature.root) ** 2)
    error = float(np.hypot(noise, shortfall))

    covariance, undetermined = _covariance(optimum, errors, groups)
    converged, messages = _verdict(optimum, search, undetermined, error * unit, error / size)
    details = Details(
        method="Simulated maximum likelihood" if objective.dimension else "Maximum likelihood",
        simulator=f"GHK, {optimum.draws:,} {simulator.points} draws" if objective.dimension else "",
        errors=errors,
        clusters=None if groups is None else _count_groups(problem, groups),
        starts=tuple(start * unit for start in starts),
    )
    return Result(
        model=problem.model,
        specification=problem.specification,
        encoding=problem.encoding,
        data=problem.data,
        params=optimum.params,
        covariance=covariance,
        fixed=~np.isnan(problem.fixed),
        llf=value * unit,
        simulation_error=error * unit,
        simulation_shift=optimum.distance(optimum.fresh),
        draws=optimum.draws if objective.dimension else 0,
        iterations=search.iterations,
        converged=converged,
        warnings=messages,
        details=details,
    )


def _best_start(
    method: SML, objective: Objective, rng: np.random.Generator, progress: Progress
) -> tuple[Search, Vector, list[float]]:
    """Climb roughly from each start. Return the best, and if there are several, their heights."""

    def show(objective: Objective, at: Evaluation) -> None:
        draws = f"{objective.points.draws} draws, " if objective.points and objective.dimension else ""
        progress.say(f"Maximizing: {draws}log-likelihood {at.value * objective.unit:,.3f}")

    def new_search() -> Search:
        given = method.max_iterations
        if isinstance(method.optimizer, str):
            return Search(_OPTIMIZERS[method.optimizer], True, 1000 if given is None else given, show)
        optimizer = partial(optimizers.with_optax, method.optimizer)
        return Search(optimizer, False, 20_000 if given is None else given, show)

    draws = objective.simulator.draws or _LEAST_DRAWS
    rough, finer = objective.redrawn(min(draws, _ROUGH_DRAWS), rng), objective.redrawn(draws, rng)
    search = new_search()
    theta = search.climb(rough, objective.problem.start, _ROUGH)[1].theta
    if method.starts == 1:
        return search, theta, []
    judge, found = objective.redrawn(_CONFIRMING * draws, rng), []
    for k in range(method.starts):
        if k > 0:
            search = new_search()
            theta = search.climb(rough, _random_start(objective, rng), _ROUGH)[1].theta
        theta = search.climb(finer, theta, _NEGLIGIBLE)[1].theta
        found.append((search, theta, judge.adapted(theta).evaluate(theta).value))
    search, theta, _ = max(found, key=lambda end: end[2])
    return search, theta, [end[2] for end in found]


def _random_start(objective: Objective, rng: np.random.Generator) -> Vector:
    theta = objective.problem.start
    step = 0.5 * rng.standard_normal(len(theta))
    # Held entries of Σ rule some points out.
    while not np.isfinite(objective.report(theta + step)[0]).all():
        step /= 2
    return theta + step


def _refine(
    search: Search, objective: Objective, theta: Vector, rng: np.random.Generator, progress: Progress
) -> _Optimum:
    """Climb on more and more draws, until fresh ones confirm the optimum."""
    automatic = objective.simulator.draws is None and objective.dimension > 0
    draws = objective.simulator.draws or _LEAST_DRAWS
    objective, information, retries = objective.redrawn(draws, rng), None, 2
    while True:
        objective, own = search.climb(objective, theta, _FINE, information)
        theta = own.theta
        progress.say("Confirming on fresh draws")
        fresh = objective.redrawn(_CONFIRMING * draws, rng).evaluate(theta, outer=True)
        params, jacobian = objective.report(theta)
        may_raise = automatic and draws < _MOST_DRAWS and not search.exhausted
        # BHHH's matrix costs nothing, so it screens out rounds that don't deserve a Hessian.
        shift = newton_shift(optimizers.inverse_root(fresh.outer), fresh.gradient - own.gradient, jacobian)
        if not (may_raise and shift > _NEGLIGIBLE):
            progress.say("Computing standard errors")
            information = objective.information(own)
            curvature = _curvature(objective.problem, theta, params, information)
            optimum = _Optimum(objective, draws, own, fresh, information, curvature, params, jacobian)
            settled = optimum.distance(own) <= _NEGLIGIBLE / 2
            if not settled and retries and not search.exhausted:
                retries -= 1
                continue
            shift = optimum.distance(fresh)
            if not may_raise or (shift <= _NEGLIGIBLE and curvature.concave):
                return optimum
        draws = min(_MOST_DRAWS, draws * (2 if _NEGLIGIBLE < shift < 1.5 * _NEGLIGIBLE else 4))
        objective = objective.redrawn(draws, rng)


def _error_covariance(problem: Problem, params: np.ndarray) -> np.ndarray:
    return problem.specification.assemble(problem.specification.split(params)[1])


def _curvature(problem: Problem, theta: Vector, params: np.ndarray, information: Matrix) -> Curvature:
    held = problem.space.on_boundary(theta)
    threshold = _FLAT / np.diag(_error_covariance(problem, params)).max()
    return Curvature.of(information, held, threshold, max(0, (~held).sum() - problem.moments))


def _count_groups(problem: Problem, groups: np.ndarray) -> int:
    return len(np.unique(groups[problem.design.weight > 0]))


def _covariance(
    optimum: _Optimum, errors: str, groups: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The parameters' covariance, by the delta method, and which of them have none that is finite."""
    objective, theta, problem = optimum.objective, optimum.own.theta, optimum.objective.problem
    by_scores = _curvature(problem, theta, optimum.params, optimum.fresh.outer)
    curvature = optimum.curvature if optimum.curvature.concave and errors != "bhhh" else by_scores
    if errors in ("hessian", "bhhh"):
        inner = curvature.covariance() / objective.unit
    else:
        inner = curvature.covariance(objective.score_products(theta, groups))
    if groups is not None:
        inner *= 1 + 1 / (_count_groups(problem, groups) - 1)
    covariance = optimum.jacobian @ inner @ optimum.jacobian.T
    undetermined = curvature.undetermined(optimum.jacobian) | by_scores.undetermined(optimum.jacobian)
    undetermined[: len(problem.separated)] |= problem.separated
    covariance[undetermined] = covariance[:, undetermined] = 0
    covariance[undetermined, undetermined] = np.inf
    return covariance, undetermined


def _verdict(
    optimum: _Optimum, search: Search, undetermined: np.ndarray, error: float, scaled_error: float
) -> tuple[bool, tuple[str, ...]]:
    """Whether the fit converged, and what to warn of."""
    problem, simulator = optimum.objective.problem, optimum.objective.simulator
    names, messages = np.array(problem.specification.names, object), []
    distance, shift = optimum.distance(optimum.own), optimum.distance(optimum.fresh)
    at_top = distance <= _NEGLIGIBLE and optimum.curvature.concave
    if problem.separated.any():
        messages.append(diagnosis.separation(list(names[np.flatnonzero(problem.separated)])))
    flat = undetermined.copy()
    flat[np.flatnonzero(problem.separated)] = False
    if flat.any():
        messages.append(diagnosis.flatness(list(names[flat])))
    if not at_top:
        messages.append(
            diagnosis.non_convergence(search.iterations, search.exhausted, distance, optimum.curvature.concave)
        )
    if np.isnan(problem.specification.split(problem.fixed)[1]).any():
        if text := diagnosis.singularity(problem.specification, _error_covariance(problem, optimum.params)):
            messages.append(text)
        elif problem.space.on_boundary(optimum.own.theta).any():
            messages.append(diagnosis.boundary())
    noisy = at_top and (shift > _HARMFUL or scaled_error > _HARMFUL)
    if noisy:
        messages.append(diagnosis.simulation_noise(optimum.draws, simulator.draws is None, shift, error))
    confirmed = not (noisy and simulator.draws is None)
    return bool(at_top and confirmed and not undetermined.any()), tuple(messages)
