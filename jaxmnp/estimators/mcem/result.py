"""What a run of Monte Carlo EM reports."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmnp.errors import counted
from jaxmnp.estimators.maximize import diagnostics, tolerances
from jaxmnp.estimators.mcem import standard_errors
from jaxmnp.estimators.mcem.position import Position
from jaxmnp.estimators.mcem.run import Run
from jaxmnp.estimators.mcem.standard_errors import Louis
from jaxmnp.estimators.mcem.stopping import needs_more_draws
from jaxmnp.estimators.method import FitContext
from jaxmnp.results.result import Result


class Ending(NamedTuple):
    """How a run ended.

    Attributes:
        tolerance: In standard errors, the distance from the maximum that counts as converged.
        by_rule: The stopping rule was on, so the estimate is a mean of iterates.
    """

    tolerance: float
    by_rule: bool
    interrupted: bool


def describe(run: Run) -> str:
    """The iterations and their draws, for the summary."""
    iterations = counted(run.history.iterations, "iteration")
    draws = run.draws_by_iteration
    if not len(draws):
        return iterations
    if draws[0] == draws[-1]:
        return f"{iterations}, each with {draws[0]:,} Gibbs draws"
    return f"{iterations}, each with {draws[0]:,} to {draws[-1]:,} Gibbs draws"


def build_result(run: Run, position: Position, ending: Ending, context: FitContext) -> Result:
    """The result at a position, with its log-likelihood, standard errors and warnings."""
    optimum = position.optimum
    objective = optimum.objective
    at_maximum = position.within(ending.tolerance)
    converged = at_maximum and not (ending.interrupted or optimum.undetermined.any())
    messages = diagnostics.indeterminacy(optimum)
    if ending.interrupted or not (at_maximum or run.problem.separated.any()):
        messages.append(_non_convergence(run, position, ending))
    messages += diagnostics.boundaries(optimum)
    messages += context.cluster_warnings()

    context.progress.say("Measuring the log-likelihood")
    tolerance = objective.negligible_error if converged else np.inf
    log_likelihood, noise = optimum.validation.log_likelihood(tolerance, context.rng)
    boundary_loss = tolerances.NEGLIGIBLE_LOSS if objective.constrained.any() else 0.0
    error = float(np.linalg.norm([noise, position.shortfall, boundary_loss]))

    source = "the last"
    if ending.by_rule and run.history.iterations:
        source = f"the mean of the last {len(run.later_iterates().rows):,}"
    facts = [("EM", f"{describe(run)}; the estimate is {source}")]
    if context.errors == "louis" and len(run.problem.start):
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
        simulator="with parameter expansion" if run.model.accelerated else "",
        kind="mcem",
        facts=tuple(facts),
    )
    return context.result(
        optimum,
        account=account,
        params=optimum.params,
        llf=log_likelihood * objective.weight_scale,
        simulation_error=error * objective.weight_scale,
        simulation_shift=position.shift,
        draws=run.draws,
        iterations=run.history.iterations,
        converged=converged,
        warnings=tuple(messages),
        path=run.path,
    )


def _louis(run: Run, position: Position, converged: bool, context: FitContext) -> Louis:
    """Louis's information, or the reason to do without it."""
    optimum = position.optimum
    if not converged:
        reason = "not taken short of a maximum"
    elif optimum.on_boundary or optimum.objective.constrained.any():
        reason = "not defined on the boundary"
    else:
        try:
            return standard_errors.measure(run, optimum, context.rng, context.progress)
        except KeyboardInterrupt:
            reason = "interrupted"
    return Louis(None, f"{reason}, so the Hessian is used")


def _non_convergence(run: Run, position: Position, ending: Ending) -> str:
    ended = "was interrupted" if ending.interrupted else "stopped"
    where = (
        f"about {position.shift:.2g} standard errors from the maximum"
        if position.optimum.curvature.concave
        else diagnostics.NOT_A_MAXIMUM
    )
    if ending.interrupted:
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
            if needs_more_draws(run, position)
            else "EM is slow where the choices say little about a parameter, or near a boundary."
        )
        remedy = f"{cause} Use Hybrid(), or go on with start=fit.params or more max_iterations=."
    return (
        f"The fit did not converge: after {counted(run.history.iterations, 'iteration')} of Monte "
        f"Carlo EM it {ended} {where}. Do not rely on these estimates. {remedy}"
    )
