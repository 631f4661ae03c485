"""Monte Carlo EM to get close, and then simulated likelihood (Natarajan et al., 2000, §5)."""

from dataclasses import dataclass, replace

import numpy as np

from jaxmnp import validation
from jaxmnp.estimators.batch import Program, refuse_options
from jaxmnp.estimators.maximize.objective import Objective
from jaxmnp.estimators.mcem import batched
from jaxmnp.estimators.mcem.method import MCEM, interrupted_result, run_em
from jaxmnp.estimators.mcem.result import describe
from jaxmnp.estimators.mcem.run import Run
from jaxmnp.estimators.method import FitContext, Method
from jaxmnp.estimators.problem import Problem
from jaxmnp.estimators.sml import SML, WarmStart
from jaxmnp.results.result import Result

# In standard errors from the maximum: where EM stops by default. SML is quick from there.
_EM_TOLERANCE = 1.0
# The share of its usual work that EM gets. If EM needs more, SML had better take over.
_EM_EFFORT = 0.02


@dataclass(frozen=True)
class Hybrid(Method):
    """Monte Carlo EM, whose estimate is the start for simulated maximum likelihood.

    EM gets near the maximum from a poor start, and simulated likelihood finishes more precisely.
    `Hybrid` fits the probits that `MCEM` fits. The result is SML's, with EM's path in `fit.path`.

    `MCEM` and `SML` have the formulas of the two parts.

    Args:
        mcem: The settings of the first part. Unless they say otherwise, EM stops within one
            standard error of the maximum, or after a fiftieth of the work that it may do alone.
        sml: The settings of the second part.

    Example:
        >>> model = jm.Probit("gcost + wait", covariance=jm.Independent())
        >>> probit = jm.fit(model, data, jm.Hybrid(jm.MCEM(iterations=30)))
        >>> print(probit.params["wait"].round(2))
        -0.04

    References:
        Natarajan, McCulloch and Kiefer (2000), "A Monte Carlo EM method for estimating multinomial
        probit models", section 5.
    """

    mcem: MCEM | None = None
    sml: SML | None = None

    _maximizes = True

    def __post_init__(self) -> None:
        if self.mcem is not None:
            validation.instance("first part of Hybrid", self.mcem, MCEM, "MCEM(iterations=30)")
        if self.sml is not None:
            validation.instance("second part of Hybrid", self.sml, SML, "SML(GHK(draws=256))")

    @property
    def _mcem(self) -> MCEM:
        return self.mcem or MCEM()

    @property
    def _sml(self) -> SML:
        return self.sml or SML()

    def _check(self, problem: Problem) -> None:
        self._mcem._check(problem)
        self._sml._check(problem)

    def _batched(self, problem: Problem, rng: np.random.Generator) -> Program:
        mcem = self._mcem
        refuse_options(mcem, "tolerance", "max_iterations")
        self._sml._check_batched()
        return batched.program(
            problem,
            rng,
            draws=mcem.draws,
            accelerate=mcem.accelerate,
            iterations=mcem.iterations,
            hybrid=True,
            simulator=self._sml.simulator,
        )

    def _estimate(self, context: FitContext) -> Result:
        mcem = self._mcem
        problem = context.problem
        # EM has a separate generator, so that SML gets the draws that it would get alone.
        (em_rng,) = context.rng.spawn(1)
        em_context = replace(context, rng=em_rng)
        run = Run(problem, mcem.draws, mcem.accelerate, em_rng)
        objective = Objective.build(problem, None, context.errors, lambda: None)
        try:
            run_em(
                mcem, run, objective, em_context, default_tolerance=_EM_TOLERANCE, effort=_EM_EFFORT
            )
            closer = replace(problem, start=run.theta(averaged=mcem.iterations is None))
            warm_start = WarmStart("Monte Carlo EM", (("EM", describe(run)),), run.path)
            return self._sml._estimate(replace(context, problem=closer), warm_start)
        except KeyboardInterrupt:
            return interrupted_result(mcem, run, objective, context)
