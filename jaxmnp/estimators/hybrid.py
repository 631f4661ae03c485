"""Monte Carlo EM to get close, and then simulated likelihood (Natarajan et al., 2000, §5)."""

from dataclasses import dataclass, replace

import numpy as np

from jaxmnp import validation
from jaxmnp.estimators.batch import Program, refuse_options
from jaxmnp.estimators.maximize.objective import Objective
from jaxmnp.estimators.mcem import batched
from jaxmnp.estimators.mcem.method import MCEM, interrupted, iterate
from jaxmnp.estimators.mcem.result import describe
from jaxmnp.estimators.mcem.run import Run
from jaxmnp.estimators.method import FitContext, Method
from jaxmnp.estimators.problem import Problem
from jaxmnp.estimators.sml import SML, WarmStart, estimate
from jaxmnp.results.result import Result

# How near EM goes by default, in standard errors, and the share of its usual work that it gets.
_CLOSE, _EFFORT = 1.0, 0.02


@dataclass(frozen=True)
class Hybrid(Method):
    """Monte Carlo EM, whose estimate is the start for simulated maximum likelihood.

    The result is SML's, with EM's iterates in `fit.path`.

    Args:
        mcem: The first part. Unless it says otherwise, it stops within one standard error of the
            maximum, or after a fiftieth of the work that it would be allowed alone.
        sml: The second part.
    """

    mcem: MCEM | None = None
    sml: SML | None = None

    def __post_init__(self) -> None:
        if self.mcem is not None:
            validation.instance("first part of Hybrid", self.mcem, MCEM, "MCEM(iterations=30)")
        if self.sml is not None:
            validation.instance("second part of Hybrid", self.sml, SML, "SML(GHK(draws=256))")

    @property
    def _parts(self) -> tuple[MCEM, SML]:
        return self.mcem or MCEM(), self.sml or SML()

    def _check(self, problem: Problem) -> None:
        for part in self._parts:
            part._check(problem)

    def _batched(self, problem: Problem, rng: np.random.Generator) -> Program:
        first, second = self._parts
        refuse_options(first, "tolerance", "max_iterations")
        second._check_batched()
        return batched.program(
            problem,
            rng,
            draws=first.draws,
            accelerate=first.accelerate,
            iterations=first.iterations,
            hybrid=True,
            simulator=second.simulator,
        )

    def _estimate(self, context: FitContext) -> Result:
        (first, second), problem = self._parts, context.problem
        # EM has a stream of its own, so SML gets the draws that it would get alone.
        own = context.rng.spawn(1)[0]
        run = Run(problem, first.draws, first.accelerate, own)
        objective = Objective.build(problem, None, context.errors, lambda: None)
        try:
            iterate(first, run, objective, own, context.progress, _CLOSE, _EFFORT)
            closer = replace(problem, start=run.theta(averaged=first.iterations is None))
            warm_start = WarmStart("Monte Carlo EM", (("EM", describe(run)),), run.path)
            return estimate(second, replace(context, problem=closer), warm_start)
        except KeyboardInterrupt:
            return interrupted(first, run, objective, context)
