"""`MCEM` and its options. The algorithm itself is in `steps.py`."""

from dataclasses import dataclass
from numbers import Real
from typing import ClassVar

import numpy as np

from jaxmnp import validation
from jaxmnp.errors import ModelError
from jaxmnp.estimators.augmentation.random_effects import check_supported
from jaxmnp.estimators.batch import Program, refuse_options
from jaxmnp.estimators.maximize.objective import Objective
from jaxmnp.estimators.mcem import batched
from jaxmnp.estimators.mcem.position import Locator, Position
from jaxmnp.estimators.mcem.result import Ending, build_result
from jaxmnp.estimators.mcem.run import Run
from jaxmnp.estimators.mcem.stopping import converge
from jaxmnp.estimators.method import FitContext, Method
from jaxmnp.estimators.problem import Problem
from jaxmnp.postestimation.inference import KINDS
from jaxmnp.results.result import Result

# In standard errors from the maximum: the default tolerance. It adds 1% to an estimate's variance.
_TOLERANCE = 0.1
# In standard errors: what still counts as converged if the work runs out. It adds about 6%.
_LENIENT_TOLERANCE = 0.25


@dataclass(frozen=True, kw_only=True)
class MCEM(Method):
    """Maximum likelihood for a probit by Monte Carlo EM, with any normal random terms.

    Given its latent utilities W = Xβ + ε, with ε ~ N(0, Σ), a probit is a linear regression. The
    E-step draws W given the choices, by Gibbs sampling. The M-steps update β by generalized least
    squares, and fit Σ to the residuals. With the draws' mean m_n and covariance C_n for case n,

        β = (Σ_n X_n' Σ⁻¹ X_n)⁻¹ Σ_n X_n' Σ⁻¹ m_n,
        Q_n = C_n + (m_n − X_n β)(m_n − X_n β)',

    and Σ maximizes −Σ_n [log det Σ + tr(Σ⁻¹ Q_n)], with its first entry at 1.

    The estimate is the mean of the later iterates, which are all in `fit.path`. Standard errors
    come from Louis's method by default. The simulated likelihood takes no part in the iterations:
    it decides when to stop, and gives `fit.llf`.

    Args:
        draws: The Gibbs draws for each case in every E-step. By default they start few and grow.
        tolerance: How near the maximum to stop, in standard errors. By default the fit aims for
            0.1, and accepts 0.25 if it can go on no longer.
        max_iterations: The most iterations. By default the limit is on the total draws instead.
        iterations: Run exactly this many iterations, with no stopping rule, and report the last.
        accelerate: Use parameter expansion, which reaches the same maximum in fewer iterations.
            False gives the paper's steps.

    Example:
        >>> model = jm.Probit("gcost + wait", covariance=jm.Independent())
        >>> probit = jm.fit(model, data, jm.MCEM(), standard_errors="hessian")
        >>> print(probit.params["wait"].round(2))
        -0.04

    References:
        Natarajan, McCulloch and Kiefer (2000), "A Monte Carlo EM method for estimating multinomial
        probit models", sections 3, 4 and 7.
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
                object.__setattr__(self, name, validation.whole_number(name, value, least))
        tolerance = self.tolerance
        is_number = isinstance(tolerance, Real) and not isinstance(tolerance, bool)
        if tolerance is not None and not (is_number and 0 < tolerance < np.inf):
            raise ModelError(
                f"tolerance= must be a positive number of standard errors, not {tolerance!r}."
            )
        object.__setattr__(self, "accelerate", validation.flag("accelerate", self.accelerate))
        if self.iterations is not None and (
            tolerance is not None or self.max_iterations is not None
        ):
            raise ModelError(
                "iterations= turns the stopping rule off, so it conflicts with tolerance= and "
                "max_iterations=. Drop one of them."
            )

    def _check(self, problem: Problem) -> None:
        check_supported(problem, "Monte Carlo EM")

    def _batched(self, problem: Problem, rng: np.random.Generator) -> Program:
        refuse_options(self, "tolerance", "max_iterations")
        return batched.program(
            problem, rng, draws=self.draws, accelerate=self.accelerate, iterations=self.iterations
        )

    def _estimate(self, context: FitContext) -> Result:
        run = Run(context.problem, self.draws, self.accelerate, context.rng)
        objective = Objective.build(context.problem, None, context.errors, lambda: None)
        try:
            position = run_em(self, run, objective, context)
        except KeyboardInterrupt:
            return interrupted_result(self, run, objective, context)
        if position is None:
            locator = Locator(objective, _LENIENT_TOLERANCE, context.rng)
            position = locator.locate(run.theta(averaged=False), final=True)
        return build_result(run, position, _ending(self, interrupted=False), context)


def run_em(
    method: MCEM,
    run: Run,
    objective: Objective,
    context: FitContext,
    *,
    default_tolerance: float = _TOLERANCE,
    effort: float = 1.0,
) -> Position | None:
    """Make the iterations that the method asks for, with the share `effort` of the usual work.

    Returns:
        The position at which the stopping rule ended the run, or None if `iterations` was given.
    """
    if method.iterations is not None:
        context.progress.say("Monte Carlo EM")
        run.advance(method.iterations, context.progress)
        return None
    locator = Locator(objective, method.tolerance or default_tolerance, context.rng)
    may_grow = method.draws is None
    return converge(run, locator, context.progress, may_grow, method.max_iterations, effort)


def interrupted_result(method: MCEM, run: Run, objective: Objective, context: FitContext) -> Result:
    """The result of the iterations made before Ctrl-C. If there are none, the interrupt goes on."""
    if not run.history.iterations:
        raise KeyboardInterrupt
    context.progress.say("Interrupted: summing up")
    ending = _ending(method, interrupted=True)
    locator = Locator(objective, np.inf, context.rng)
    position = locator.locate(run.theta(averaged=ending.by_rule), final=True)
    return build_result(run, position, ending, context)


def _ending(method: MCEM, *, interrupted: bool) -> Ending:
    return Ending(
        tolerance=method.tolerance or _LENIENT_TOLERANCE,
        by_rule=method.iterations is None,
        interrupted=interrupted,
    )
