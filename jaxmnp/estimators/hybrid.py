"""Monte Carlo EM to get close, and then simulated likelihood (Natarajan et al., 2000, §5)."""

from dataclasses import dataclass, replace

from jaxmnp import options
from jaxmnp.estimators.em_result import describe
from jaxmnp.estimators.em_run import Run
from jaxmnp.estimators.maximize.objective import Objective
from jaxmnp.estimators.mcem import MCEM, interrupted, iterate
from jaxmnp.estimators.method import Job, Method
from jaxmnp.estimators.problem import Problem
from jaxmnp.estimators.sml import SML, Prelude, estimate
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
            options.instance("first part of Hybrid", self.mcem, MCEM, "MCEM(iterations=30)")
        if self.sml is not None:
            options.instance("second part of Hybrid", self.sml, SML, "SML(GHK(draws=256))")

    @property
    def _parts(self) -> tuple[MCEM, SML]:
        return self.mcem or MCEM(), self.sml or SML()

    def _check(self, problem: Problem) -> None:
        for part in self._parts:
            part._check(problem)

    def _estimate(self, job: Job) -> Result:
        (first, second), problem = self._parts, job.problem
        # EM has a stream of its own, so SML gets the draws that it would get alone.
        own = job.rng.spawn(1)[0]
        run = Run(problem, first.draws, first.accelerate, own)
        objective = Objective.build(problem, None, job.errors, lambda: None)
        try:
            iterate(first, run, objective, own, job.progress, _CLOSE, _EFFORT)
            closer = replace(problem, start=run.theta(averaged=first.iterations is None))
            prelude = Prelude("Monte Carlo EM", (("EM", describe(run)),), run.path)
            return estimate(second, replace(job, problem=closer), prelude)
        except KeyboardInterrupt:
            return interrupted(first, run, objective, job)
