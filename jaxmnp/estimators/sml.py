"""Simulated maximum likelihood."""

from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import optax
import pandas as pd

from jaxmnp import options
from jaxmnp.errors import ModelError
from jaxmnp.estimators import confirmation, diagnosis, optimizers, peaks, zeros
from jaxmnp.estimators.boundary import off_boundary
from jaxmnp.estimators.evaluation import Evaluation, Vector
from jaxmnp.estimators.method import Job, Method
from jaxmnp.estimators.minibatch import ascend
from jaxmnp.estimators.objective import LEAST_DRAWS, Objective
from jaxmnp.estimators.optimum import Optimum
from jaxmnp.estimators.problem import Problem
from jaxmnp.estimators.progress import Progress
from jaxmnp.estimators.refinement import refine
from jaxmnp.estimators.search import Search
from jaxmnp.numerics.points import WIDE_BATCH
from jaxmnp.results.result import Result
from jaxmnp.simulators.accept_reject import AcceptReject
from jaxmnp.simulators.approximation import Approximation
from jaxmnp.simulators.base import Simulator
from jaxmnp.simulators.engine import choose

_OPTIMIZERS = {"lbfgs": optimizers.lbfgs, "bhhh": optimizers.bhhh}

# The first climb's draws, and where it stops, in standard errors from the top.
_ROUGH_DRAWS, _ROUGH = 32, 0.5
_STEPS = 512


@dataclass(frozen=True)
class SML(Method):
    """Simulated maximum likelihood.

    It climbs on few draws, then on more, and confirms the optimum on fresh ones. Unless the
    simulator fixes the draws, it raises them until simulation moves no estimate by more than a few
    hundredths of its standard error.

    Args:
        simulator: By default `GHK()` for a probit and `LogitKernel()` for a logit.
        optimizer: "lbfgs", "bhhh", or any optax optimizer. That gets the mean negative
            log-likelihood, and starts afresh in each round.
        starts: How many starts to try; those after the first are random.
        max_iterations: The limit for each start, over all its rounds; by default 1,000, or 20,000
            for an optax optimizer. With a `batch_size` it is the number of steps, by default 512.
        batch_size: Take the optax optimizer's steps on batches of about so many people or cases,
            with fresh draws, and then finish on the whole sample by L-BFGS.
    """

    simulator: Simulator | None = None
    _: KW_ONLY
    optimizer: str | optax.GradientTransformation = "lbfgs"
    starts: int = 1
    max_iterations: int | None = None
    batch_size: int | None = None

    def __post_init__(self) -> None:
        if self.simulator is not None:
            options.instance("simulator", self.simulator, Simulator, "GHK(draws=256)")
        if isinstance(self.simulator, Approximation):
            name = type(self.simulator).__name__
            raise ModelError(f"{name} is an approximation, not a simulator. Use MACML({name}()).")
        if isinstance(self.simulator, AcceptReject):
            raise ModelError(
                "AcceptReject gives a step function, which has no slope to climb. Fit with GHK(), "
                "ErrorPartition(), MaxUtility() or Stern()."
            )
        if isinstance(self.optimizer, str):
            name = options.one_of("optimizer", self.optimizer, list(_OPTIMIZERS))
            object.__setattr__(self, "optimizer", name)
        else:
            example = "'lbfgs', 'bhhh' or optax.adam(0.05)"
            options.instance("optimizer", self.optimizer, optax.GradientTransformation, example)
        options.whole_number("starts", self.starts)
        if self.max_iterations is not None:
            options.whole_number("max_iterations", self.max_iterations, 0)
        if self.batch_size is not None:
            options.whole_number("batch_size", self.batch_size)
            if isinstance(self.optimizer, str) or self.starts > 1 or self.max_iterations == 0:
                raise ModelError(
                    "batch_size= needs one start, some iterations, and an optax optimizer, as in "
                    "SML(optimizer=optax.adam(0.05), batch_size=512)."
                )

    def _check(self, problem: Problem) -> None:
        choose(self.simulator, problem.specification)
        if problem.hosts.count > 1 and not (isinstance(self.optimizer, str) or self.batch_size):
            raise ModelError(
                "On several hosts, an optax optimizer needs batch_size=. Give one, or use 'lbfgs'."
            )

    def _estimate(self, job: Job) -> Result:
        return estimate(self, job)


class Prelude(NamedTuple):
    """Another method that found the start: its name, its lines for the summary, and its path."""

    name: str
    facts: tuple[tuple[str, str], ...]
    path: pd.DataFrame


def estimate(method: SML, job: Job, prelude: Prelude | None = None) -> Result:
    problem, rng, progress = job.problem, job.rng, job.progress
    objective = Objective.build(problem, method.simulator, job.errors, progress.tick)
    simulator, unit = objective.simulator, objective.unit

    search, optimum, starts = maximize(method, objective, rng, progress)

    progress.say("Measuring the simulation error")
    target = objective.negligible_error if simulator.draws is None else np.inf
    value, noise = confirmation.log_likelihood(
        optimum.objective, optimum.fresh, 2 * optimum.draws, target, rng
    )
    error = float(
        np.linalg.norm([noise, optimum.shortfall, zeros.COST * optimum.objective.held.any()])
    )
    params, gain = optimum.corrected() if simulator.draws is None else (optimum.params, 0.0)
    converged, messages = diagnosis.verdict(optimum, search, error)
    name = "Simulated maximum likelihood" if objective.dimension else "Maximum likelihood"
    details = job.details(
        method=f"{prelude.name}, then {name.lower()}" if prelude else name,
        simulator=_describe(objective, optimum.draws),
        boundary=diagnosis.boundary_words(optimum),
        by_person=objective.engine.panel,
        starts=starts,
        facts=prelude.facts if prelude else (),
    )
    return Result(
        **problem.subject,
        params=params,
        covariance=optimum.covariance(job.errors, job.groups),
        llf=(value + gain) * unit,
        simulation_error=error * unit,
        simulation_shift=optimum.simulation_shift,
        draws=optimum.draws if objective.dimension else 0,
        iterations=search.iterations,
        converged=converged,
        warnings=messages + job.cluster_warnings(),
        details=details,
        path=prelude.path if prelude else search.iterates(objective),
    )


def maximize(
    method: SML, objective: Objective, rng: np.random.Generator, progress: Progress
) -> tuple[Search, Optimum, tuple[float, ...]]:
    """The search, where it ended, and if there were several starts, the heights of all."""
    objective.warm(partial(optimizers.warm, len(objective.held)))
    part = objective.part()
    if method.batch_size is None:
        search, theta, heights = _best_start(method, part or objective, rng, progress)
        heights = [height * objective.mass / (part or objective).mass for height in heights]
    else:
        assert not isinstance(method.optimizer, str)
        steps = method.max_iterations or _STEPS
        path = ascend(method.optimizer, objective, method.batch_size, steps, rng, progress)
        search, theta, heights = _search(SML(), progress), path[-1], []
        search.path, search.budget = path, search.budget + len(path)
    draws = min(objective.simulator.draws or WIDE_BATCH, WIDE_BATCH)
    rough = [each.redrawn(draws, np.random.default_rng(0)) for each in (part, objective) if each]
    theta, rivals = peaks.highest(search, rough, theta, _ROUGH / 2)
    optimum = refine(search, objective, theta, rng, progress)
    search.rivals = peaks.misleading(rivals, optimum)
    return search, optimum, tuple(height * objective.unit for height in heights)


def _describe(objective: Objective, draws: int) -> str:
    name = type(objective.simulator).__name__
    if objective.dimension == 0:
        return f"{name}'s approximation" if diagnosis.is_approximate(objective) else ""
    centred = ", centred on each person's posterior" * objective.engine.centred
    return f"{name}, {draws:,} {objective.simulator.points} draws{centred}"


def _search(method: SML, progress: Progress) -> Search:
    def show(objective: Objective, at: Evaluation) -> None:
        draws = f"{objective.draws} draws, " if objective.dimension else ""
        progress.say(f"Maximizing: {draws}log-likelihood {at.value * objective.unit:,.3f}")

    given = method.max_iterations
    if isinstance(method.optimizer, str):
        return Search(_OPTIMIZERS[method.optimizer], True, 1000 if given is None else given, show)
    optimizer = partial(optimizers.with_optax, method.optimizer)
    return Search(optimizer, False, 20_000 if given is None else given, show)


def _best_start(
    method: SML, objective: Objective, rng: np.random.Generator, progress: Progress
) -> tuple[Search, Vector, list[float]]:
    """Climb roughly from each start. Return the best, and if there are several, their heights."""
    draws = objective.simulator.draws or LEAST_DRAWS
    rough, finer = objective.redrawn(min(draws, _ROUGH_DRAWS), rng), objective.redrawn(draws, rng)
    search, automatic = _search(method, progress), objective.problem.automatic_start
    end = search.climb(rough, objective.problem.start, _ROUGH, provisional=True)[1]
    # A wild start can end on a plateau, lower than where the automatic one begins.
    by_user = not (search.exhausted or np.array_equal(automatic, objective.problem.start))
    if by_user and end.value < rough.adapted(automatic).evaluate(automatic).value:
        end = search.climb(rough, automatic, _ROUGH, provisional=True)[1]
    theta = end.theta
    others = _mirrored_starts(objective.problem)
    others += [_random_start(objective, rng) for _ in range(method.starts - 1)]
    if not others:
        return search, theta, []
    judge, found = objective.redrawn(2 * draws, rng), []
    for start in [None, *others]:
        if start is not None:
            search = _search(method, progress)
            theta = search.climb(rough, start, _ROUGH, provisional=True)[1].theta
        theta = search.climb(finer, off_boundary(objective, theta), _ROUGH / 10)[1].theta
        found.append((search, theta, judge.adapted(theta).evaluate(theta).value))
    search, theta, _ = max(found, key=lambda end: end[2])
    return search, theta, [end[2] for end in found]


def _mirrored_starts(problem: Problem) -> list[Vector]:
    """The start with the other sign, for each two-sided parameter that the user left alone."""
    free = [problem.specification.parameters[k] for k in np.asarray(problem.space.terms.free)]
    start, positions = problem.start, np.arange(len(problem.start))
    return [
        np.where(positions == k, -start, start)
        for k, parameter in enumerate(free, len(start) - len(free))
        if parameter.two_sided and start[k] == problem.automatic_start[k]
    ]


def _random_start(objective: Objective, rng: np.random.Generator) -> Vector:
    theta = objective.problem.start
    step = 0.5 * rng.standard_normal(len(theta))
    # Held entries of Σ rule some points out.
    while not np.isfinite(objective.report(theta + step)[0]).all():
        step /= 2
    return theta + step
