"""Monte Carlo EM (Natarajan, McCulloch and Kiefer, 2000)."""

from dataclasses import dataclass
from numbers import Real
from typing import ClassVar

import numpy as np
from jaxtyping import Int

from jaxmnp import options
from jaxmnp.errors import ModelError
from jaxmnp.estimators import confirmation, diagnosis, em_information, zeros
from jaxmnp.estimators.em_position import Locator, Position
from jaxmnp.estimators.em_run import Run
from jaxmnp.estimators.em_stopping import Rule, converge, is_noise
from jaxmnp.estimators.method import Method
from jaxmnp.estimators.objective import Objective
from jaxmnp.estimators.problem import Problem
from jaxmnp.estimators.progress import Progress
from jaxmnp.results.inference import KINDS
from jaxmnp.results.result import Details, Result
from jaxmnp.samplers.effects import check_supported

# In standard errors from the maximum: the default aim, and what will do if the work runs out.
_AIM, _ENOUGH = 0.1, 0.25


@dataclass(frozen=True, kw_only=True)
class MCEM(Method):
    """Monte Carlo EM for a probit, with any normal random effects or coefficients.

    The estimate is the mean of the later iterates, which are all in `fit.path`. The simulated
    likelihood takes no part in the iterations: it judges when to stop, and gives `fit.llf`.

    Args:
        draws: The Gibbs draws for each case in every E-step. By default they start few and grow.
        tolerance: How near the maximum to stop, in standard errors. By default it aims for 0.1,
            and accepts 0.25 if it can go on no longer.
        max_iterations: The limit. By default it is on the work instead.
        iterations: Run exactly this many, with no stopping rule, and report the last iterate.
        accelerate: False gives the paper's steps, without parameter expansion.
    """

    draws: int | None = None
    tolerance: float | None = None
    max_iterations: int | None = None
    iterations: int | None = None
    accelerate: bool = True

    _errors: ClassVar[tuple[str, ...]] = ("louis", *KINDS)
    _searches: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for name, least in (("draws", 1), ("max_iterations", 0), ("iterations", 0)):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, options.whole_number(name, value, least))
        given = self.tolerance
        number = isinstance(given, Real) and not isinstance(given, bool)
        if given is not None and not (number and 0 < given < np.inf):
            raise ModelError(
                f"tolerance= must be a positive number of standard errors, not {given!r}."
            )
        object.__setattr__(self, "accelerate", options.flag("accelerate", self.accelerate))
        if self.iterations is not None and (given, self.max_iterations) != (None, None):
            raise ModelError(
                "iterations= turns the stopping rule off, so it conflicts with tolerance= and "
                "max_iterations=. Drop one of them."
            )

    def _check(self, problem: Problem) -> None:
        check_supported(problem.specification, problem.panel is not None, "Monte Carlo EM")

    def _estimate(
        self,
        problem: Problem,
        errors: str,
        groups: Int[np.ndarray, " N"] | None,
        rng: np.random.Generator,
        progress: Progress,
    ) -> Result:
        run = Run(problem, self.draws, self.accelerate, rng)
        objective = Objective.build(problem, None, errors, lambda: None)
        try:
            iterated = iterate(self, run, objective, rng, progress)
        except KeyboardInterrupt:
            return interrupted(self, run, objective, errors, groups, rng, progress)
        position = iterated or Locator(objective, _ENOUGH, rng)(run.theta(False), last=True)
        return _result(self, run, position, errors, groups, rng, progress, stopped=False)


def iterate(
    method: MCEM,
    run: Run,
    objective: Objective,
    rng: np.random.Generator,
    progress: Progress,
    aim: float = _AIM,
    effort: float = 1.0,
) -> Position | None:
    """Run EM, and say where the stopping rule found it, if there is one."""
    if method.iterations is not None:
        progress.say("Monte Carlo EM")
        run.advance(method.iterations, progress)
        return None
    rule = Rule(method.draws is None, method.max_iterations, effort)
    return converge(run, rule, Locator(objective, method.tolerance or aim, rng), progress)


def interrupted(
    method: MCEM,
    run: Run,
    objective: Objective,
    errors: str,
    groups: Int[np.ndarray, " N"] | None,
    rng: np.random.Generator,
    progress: Progress,
) -> Result:
    """The work done before Ctrl-C. With none to keep, the interruption goes on."""
    if not run.done.iterations:
        raise KeyboardInterrupt
    progress.say("Interrupted: summing up")
    position = Locator(objective, np.inf, rng)(run.theta(method.iterations is None), last=True)
    return _result(method, run, position, errors, groups, rng, progress, stopped=True)


def describe(run: Run) -> str:
    """The iterations and their draws."""
    count, draws = run.done.iterations, run.draws
    steps = f"{count:,} iteration{'s' * (count != 1)}"
    if not count:
        return steps
    grown = f" to {draws[-1]:,}" * int(draws[-1] != draws[0])
    return f"{steps}, each with {draws[0]:,}{grown} Gibbs draws"


def _result(
    method: MCEM,
    run: Run,
    position: Position,
    errors: str,
    groups: Int[np.ndarray, " N"] | None,
    rng: np.random.Generator,
    progress: Progress,
    stopped: bool,
) -> Result:
    optimum, problem = position.optimum, run.problem
    objective, messages = optimum.objective, diagnosis.indeterminacy(optimum)
    at_top = position.within(method.tolerance or _ENOUGH)
    converged = at_top and not (stopped or optimum.undetermined.any())
    if stopped or not (at_top or problem.separated.any()):
        messages.append(_non_convergence(method, run, position, stopped))
    messages += diagnosis.boundaries(optimum)
    if clusters := problem.clusters(groups):
        messages += diagnosis.few_clusters(clusters, len(problem.start))

    progress.say("Measuring the log-likelihood")
    target = objective.negligible_error if converged else np.inf
    value, noise = confirmation.log_likelihood(
        objective, optimum.fresh, 2 * optimum.draws, target, rng
    )
    error = float(np.linalg.norm([noise, position.shortfall, zeros.COST * objective.held.any()]))
    averaged = method.iterations is None and run.done.iterations
    source = f"the mean of the last {len(run.later().rows):,}" if averaged else "the last"
    facts = [("EM", f"{describe(run)}; the estimate is {source}")]
    if errors == "louis" and len(problem.start):
        louis = _louis(run, position, converged, rng, progress)
        optimum, errors = (louis.optimum, errors) if louis.optimum else (optimum, "hessian")
        facts.append(("Louis's information", louis.account))
    details = Details(
        method="Monte Carlo EM",
        simulator="with parameter expansion" * run.model.accelerated,
        boundary=diagnosis.boundary_words(optimum),
        by_person=objective.engine.panel,
        errors=errors,
        clusters=clusters,
        facts=tuple(facts),
    )
    return Result(
        **problem.subject,
        params=optimum.params,
        covariance=optimum.covariance(errors, groups),
        llf=value * objective.unit,
        simulation_error=error * objective.unit,
        simulation_shift=position.shift,
        draws=run.sweeps * run.copies,
        iterations=run.done.iterations,
        converged=converged,
        warnings=tuple(messages),
        details=details,
        path=run.path,
    )


def _louis(
    run: Run, position: Position, converged: bool, rng: np.random.Generator, progress: Progress
) -> em_information.Louis:
    optimum = position.optimum
    if not converged:
        reason = "not taken short of a maximum"
    elif optimum.on_boundary or optimum.objective.held.any():
        reason = "not defined on the boundary"
    else:
        try:
            return em_information.measure(run, optimum, rng, progress)
        except KeyboardInterrupt:
            reason = "interrupted"
    return em_information.Louis(None, f"{reason}, so the Hessian is used")


def _non_convergence(method: MCEM, run: Run, position: Position, stopped: bool) -> str:
    count = run.done.iterations
    where = (
        f"about {position.shift:.2g} standard errors from the maximum"
        if position.optimum.curvature.concave
        else "at a point that is not a maximum (standard errors use BHHH's matrix for the Hessian)"
    )
    if stopped:
        remedy = "Continue with start=fit.params."
    elif method.iterations is not None:
        remedy = "Leave out iterations=, so that it runs until it converges, or use Hybrid()."
    else:
        cause = (
            "What is left is Monte Carlo noise, which more draws reduce."
            if is_noise(run, position)
            else "EM crawls where the choices say little of a parameter, or near a boundary."
        )
        remedy = f"{cause} Use Hybrid(), or go on with start=fit.params or more max_iterations=."
    return (
        f"The fit did not converge: after {count:,} iteration{'s' * (count != 1)} of Monte Carlo "
        f"EM it {'was interrupted' if stopped else 'stopped'} {where}. Do not rely on these "
        f"estimates. {remedy}"
    )
