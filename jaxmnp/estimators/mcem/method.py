"""Monte Carlo EM (Natarajan, McCulloch and Kiefer, 2000)."""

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
from jaxmnp.estimators.mcem import result as em_result
from jaxmnp.estimators.mcem.position import Locator, Position
from jaxmnp.estimators.mcem.run import Run
from jaxmnp.estimators.mcem.stopping import StoppingRule, converge
from jaxmnp.estimators.method import FitContext, Method
from jaxmnp.estimators.problem import Problem
from jaxmnp.postestimation.inference import KINDS
from jaxmnp.results.result import Result
from jaxmnp.runtime.progress import Progress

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
                object.__setattr__(self, name, validation.whole_number(name, value, least))
        given = self.tolerance
        number = isinstance(given, Real) and not isinstance(given, bool)
        if given is not None and not (number and 0 < given < np.inf):
            raise ModelError(
                f"tolerance= must be a positive number of standard errors, not {given!r}."
            )
        object.__setattr__(self, "accelerate", validation.flag("accelerate", self.accelerate))
        if self.iterations is not None and (given, self.max_iterations) != (None, None):
            raise ModelError(
                "iterations= turns the stopping rule off, so it conflicts with tolerance= and "
                "max_iterations=. Drop one of them."
            )

    def _check(self, problem: Problem) -> None:
        check_supported(problem.specification, problem.panel is not None, "Monte Carlo EM")

    def _batched(self, problem: Problem, rng: np.random.Generator) -> Program:
        refuse_options(self, "tolerance", "max_iterations")
        return batched.program(
            problem, rng, draws=self.draws, accelerate=self.accelerate, iterations=self.iterations
        )

    def _estimate(self, context: FitContext) -> Result:
        run = Run(context.problem, self.draws, self.accelerate, context.rng)
        objective = Objective.build(context.problem, None, context.errors, lambda: None)
        try:
            iterated = iterate(self, run, objective, context.rng, context.progress)
        except KeyboardInterrupt:
            return interrupted(self, run, objective, context)
        position = iterated or Locator(objective, _ENOUGH, context.rng)(run.theta(False), last=True)
        return em_result.build(run, position, self._ending(interrupted=False), context)

    def _ending(self, interrupted: bool) -> em_result.Ending:
        return em_result.Ending(self.tolerance or _ENOUGH, self.iterations is None, interrupted)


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
    rule = StoppingRule(method.draws is None, method.max_iterations, effort)
    return converge(run, rule, Locator(objective, method.tolerance or aim, rng), progress)


def interrupted(method: MCEM, run: Run, objective: Objective, context: FitContext) -> Result:
    """The work done before Ctrl-C. With none to keep, the interruption goes on."""
    if not run.done.iterations:
        raise KeyboardInterrupt
    context.progress.say("Interrupted: summing up")
    ending = method._ending(interrupted=True)
    position = Locator(objective, np.inf, context.rng)(run.theta(ending.by_rule), last=True)
    return em_result.build(run, position, ending, context)
