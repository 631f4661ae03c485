"""The replications that a study's one program could not settle, fitted one by one as by `fit`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Int

from jaxmnp import validation
from jaxmnp.errors import ModelError
from jaxmnp.estimators.batch import Estimates, keeps_labels
from jaxmnp.estimators.method import FitContext, Method
from jaxmnp.estimators.price_sign import fit_with_either_sign
from jaxmnp.estimators.problem import Problem, prepare
from jaxmnp.models.named_values import Params
from jaxmnp.postestimation.details import STAND_IN
from jaxmnp.results.result import Result
from jaxmnp.runtime.progress import Progress
from jaxmnp.studies.simulate import Simulation


@dataclass(frozen=True)
class Refitter:
    """What all of a study's fits share. `alpha` is the share that the intervals leave out."""

    simulation: Simulation
    problem: Problem
    fixed: Params | None
    alpha: float
    progress: Progress

    def completed(
        self, method: Method, batch: Estimates, chosen: Int[np.ndarray, "R N"], seeds: Sequence[int]
    ) -> Estimates:
        """The estimates of a batch, with a whole fit in place of each that is in doubt."""
        if not (method._maximizes and keeps_labels(self.problem)):
            return batch
        batch = Estimates(*(np.array(part) for part in batch))
        for k in np.flatnonzero(~batch.converged | batch.has_stand_in).tolist():
            self.progress.say(f"Searching further in the replication of seed {seeds[k]}")
            try:
                result = self._fit(method, chosen[k], seeds[k])
            except ModelError:
                # As when nobody chose some alternative.
                batch.converged[k] = False
                continue
            for part, value in zip(batch, self._row(result), strict=True):
                part[k] = value
        return batch

    def _fit(self, method: Method, chosen: Int[np.ndarray, " N"], seed: int) -> Result:
        simulation = self.simulation
        data = simulation.with_outcome(chosen)
        # The choices are drawn one to a case, so any weights are sampling weights.
        errors = method._errors[0] if data.weights is None else "sandwich"

        def search(problem: Problem, method: Method) -> Result:
            rng = validation.generator(seed, "fit")
            return method._estimate(FitContext(problem, errors, None, rng, Progress(False)))

        problem = prepare(simulation.model, data, simulation.named_truth, self.fixed)
        return fit_with_either_sign(problem, method, search)

    def _row(self, result: Result) -> Estimates:
        fitted = result._fitted
        params, errors = fitted.params, fitted.standard_errors
        converged = result.converged and np.isfinite(errors).all()
        has_stand_in = STAND_IN in fitted.details.facts
        return Estimates.with_normal_intervals(params, errors, converged, has_stand_in, self.alpha)
