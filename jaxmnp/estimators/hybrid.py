"""Monte Carlo EM to get close, and then simulated likelihood (Natarajan et al., 2000, §5)."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Int

from jaxmnp import options
from jaxmnp.estimators.em_run import Run
from jaxmnp.estimators.mcem import MCEM, describe, interrupted, iterate
from jaxmnp.estimators.method import Method
from jaxmnp.estimators.objective import Objective
from jaxmnp.estimators.problem import Problem
from jaxmnp.estimators.progress import Progress
from jaxmnp.estimators.sml import SML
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

    def _check(self, problem: Problem) -> None:
        (self.mcem or MCEM())._check(problem)
        (self.sml or SML())._check(problem)

    def _estimate(
        self,
        problem: Problem,
        errors: str,
        groups: Int[np.ndarray, " N"] | None,
        rng: np.random.Generator,
        progress: Progress,
    ) -> Result:
        first, second = self.mcem or MCEM(), self.sml or SML()
        # EM has a stream of its own, so SML gets the draws that it would get alone.
        own = rng.spawn(1)[0]
        run = Run(problem, first.draws, first.accelerate, own)
        objective = Objective.build(problem, None, errors, lambda: None)
        try:
            iterate(first, run, objective, own, progress, _CLOSE, _EFFORT)
            closer = replace(problem, start=run.theta(averaged=first.iterations is None))
            result = second._estimate(closer, errors, groups, rng, progress)
        except KeyboardInterrupt:
            return interrupted(first, run, objective, errors, groups, rng, progress)
        details, result.path = result._details, run.path
        method = f"Monte Carlo EM, then {details.method.lower()}"
        facts = (*details.facts, ("EM", describe(run)))
        result._details = replace(details, method=method, facts=facts)
        return result
