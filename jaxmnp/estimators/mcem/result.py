"""What a run of Monte Carlo EM reports."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmnp.estimators.maximize import diagnostics, tolerances
from jaxmnp.estimators.mcem import information as em_information
from jaxmnp.estimators.mcem.position import Position
from jaxmnp.estimators.mcem.run import Run
from jaxmnp.estimators.mcem.stopping import is_noise
from jaxmnp.estimators.method import FitContext
from jaxmnp.results.result import Result


class Ending(NamedTuple):
    """The distance that counts as converged, and whether the stopping rule was on."""

    tolerance: float
    by_rule: bool
    interrupted: bool


def describe(run: Run) -> str:
    """The iterations and their draws."""
    count, draws = run.done.iterations, run.draws
    steps = f"{count:,} iteration{'s' * (count != 1)}"
    if not count:
        return steps
    grown = f" to {draws[-1]:,}" * int(draws[-1] != draws[0])
    return f"{steps}, each with {draws[0]:,}{grown} Gibbs draws"


def build(run: Run, position: Position, ending: Ending, context: FitContext) -> Result:
    optimum, problem, stopped = position.optimum, run.problem, ending.interrupted
    objective, messages = optimum.objective, diagnostics.indeterminacy(optimum)
    at_top = position.within(ending.tolerance)
    converged = at_top and not (stopped or optimum.undetermined.any())
    if stopped or not (at_top or problem.separated.any()):
        messages.append(_non_convergence(run, position, ending))
    messages += diagnostics.boundaries(optimum)
    messages += context.cluster_warnings()

    context.progress.say("Measuring the log-likelihood")
    target = objective.negligible_error if converged else np.inf
    value, noise = optimum.validation.log_likelihood(target, context.rng)
    boundary_loss = tolerances.NEGLIGIBLE_LOSS * objective.constrained.any()
    error = float(np.linalg.norm([noise, position.shortfall, boundary_loss]))
    averaged = ending.by_rule and run.done.iterations
    source = f"the mean of the last {len(run.later().rows):,}" if averaged else "the last"
    facts = [("EM", f"{describe(run)}; the estimate is {source}")]
    if context.errors == "louis" and len(problem.start):
        louis = _louis(run, position, converged, context)
        if louis.optimum:
            optimum = louis.optimum
        else:
            context = replace(context, errors="hessian")
        facts.append(("Louis's information", louis.account))
    if converged and context.errors != "louis":
        messages += diagnostics.noisy_standard_errors(optimum, context.errors)
    account = dict(
        method="Monte Carlo EM",
        simulator="with parameter expansion" * run.model.accelerated,
        kind="mcem",
        facts=tuple(facts),
    )
    return context.result(
        optimum,
        account=account,
        params=optimum.params,
        llf=value * objective.weight_scale,
        simulation_error=error * objective.weight_scale,
        simulation_shift=position.shift,
        draws=run.sweeps * run.copies,
        iterations=run.done.iterations,
        converged=converged,
        warnings=tuple(messages),
        path=run.path,
    )


def _louis(
    run: Run, position: Position, converged: bool, context: FitContext
) -> em_information.Louis:
    optimum = position.optimum
    if not converged:
        reason = "not taken short of a maximum"
    elif optimum.on_boundary or optimum.objective.constrained.any():
        reason = "not defined on the boundary"
    else:
        try:
            return em_information.measure(run, optimum, context.rng, context.progress)
        except KeyboardInterrupt:
            reason = "interrupted"
    return em_information.Louis(None, f"{reason}, so the Hessian is used")


def _non_convergence(run: Run, position: Position, ending: Ending) -> str:
    count, stopped = run.done.iterations, ending.interrupted
    where = (
        f"about {position.shift:.2g} standard errors from the maximum"
        if position.optimum.curvature.concave
        else "at a point that is not a maximum (standard errors use BHHH's matrix for the Hessian)"
    )
    if stopped:
        remedy = "Continue with start=fit.params."
    elif position.out_of_reach:
        remedy = (
            "The maximum lies at a singular error covariance, which EM nears ever more slowly and "
            "never reaches. Use SML() or Hybrid(), or a simpler covariance such as Independent()."
        )
    elif not ending.by_rule:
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
