"""Where a search ended, as seen by its own draws and by fresh ones."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmnp.estimators.evaluation import Evaluation, Matrix, Vector
from jaxmnp.estimators.objective import Objective
from jaxmnp.results.inference import ROBUST, Curvature

# Information below this, a standard error of ten times the errors' own spread, counts as none.
_FLAT = 0.01
# How many standard errors from the top a Newton step can be trusted.
_QUADRATIC = 0.15


@dataclass(frozen=True)
class Optimum:
    """`own` is on the `draws` that were climbed, and each of `fresh` on twice as many.

    Until the Hessian is known, BHHH's matrix stands in for it.
    """

    objective: Objective
    draws: int
    own: Evaluation
    fresh: list[Evaluation]
    params: Float[np.ndarray, " P"]
    jacobian: Float[np.ndarray, "P T"]
    information: Matrix | None = None

    @classmethod
    def at(
        cls, objective: Objective, theta: Vector, draws: int, rng: np.random.Generator
    ) -> "Optimum":
        """An estimate that was found by other means, as the simulated likelihood sees it."""
        objective = objective.redrawn(draws, rng).adapted(theta)
        fresh = [objective.redrawn(2 * draws, rng).evaluate(theta, outer=k == 0) for k in range(2)]
        return cls(objective, draws, objective.evaluate(theta), fresh, *objective.report(theta))

    def _split(self, information: Matrix) -> Curvature:
        problem = self.objective.problem
        held = problem.space.on_boundary(self.own.theta) | self.objective.held
        threshold = _FLAT / np.diag(problem.specification.covariance(self.params)).max()
        return Curvature.of(information, held, threshold, max(0, (~held).sum() - problem.moments))

    @cached_property
    def _by_scores(self) -> Curvature:
        return self._split(self.fresh[0].outer)

    @cached_property
    def curvature(self) -> Curvature:
        return self._by_scores if self.information is None else self._split(self.information)

    @property
    def distance(self) -> float:
        """From the top of its own draws' likelihood, in standard errors."""
        return self.curvature.shift(self.own.gradient[None], self.jacobian)

    @cached_property
    def _noise(self) -> Float[np.ndarray, "B T"]:
        fresh = np.mean([replicate.scores for replicate in self.fresh], axis=0)
        return (fresh - self.own.scores) @ self.own.chain

    @property
    def typical_shift(self) -> float:
        """How far draws like these typically move an estimate, in standard errors."""
        return self.curvature.shift(self._noise, self.jacobian)

    @property
    def observed_shift(self) -> float:
        """How far the fresh draws would move one. Unlike the typical shift, it includes bias."""
        return self.curvature.shift(self._noise.sum(axis=0, keepdims=True), self.jacobian)

    @property
    def simulation_shift(self) -> float:
        return max(self.typical_shift, self.observed_shift)

    @property
    def value_noise(self) -> float:
        """The standard error of the log-likelihood on draws like its own."""
        fresh = np.mean([replicate.per_case for replicate in self.fresh], axis=0)
        gaps = self.objective.weight.ravel() * (fresh - self.own.per_case)
        return float(np.sqrt(self.objective.problem.hosts.total(gaps @ gaps)))

    @property
    def shortfall(self) -> float:
        """How far below the top of the exact log-likelihood simulation has left the estimate."""
        return 0.5 * float(np.sum((self._noise.sum(axis=0) @ self.curvature.root) ** 2))

    @property
    def on_boundary(self) -> bool:
        return bool(self.objective.problem.space.on_boundary(self.own.theta).any())

    @property
    def correctable(self) -> bool:
        """Whether a Newton step is short, and the log-likelihood sure to be quadratic."""
        short = max(self.distance, self.observed_shift) <= _QUADRATIC
        regular = self.curvature.concave and not self.undetermined.any()
        return short and regular and not self.objective.problem.space.near_boundary(self.own.theta)

    def corrected(self) -> tuple[Float[np.ndarray, " P"], float]:
        """The parameters after a Newton step on the fresh draws, and the log-likelihood's gain.

        Those draws are four times as many, so the step removes most of the simulation error.
        """
        step = (self.own.gradient + self._noise.sum(axis=0)) @ self.curvature.root
        if not self.correctable:
            return self.params, 0.0
        params = self.objective.report(self.own.theta + self.curvature.root @ step)[0]
        if not np.isfinite(params).all():
            return self.params, 0.0
        return params, 0.5 * float(step @ step)

    @cached_property
    def undetermined(self) -> Bool[np.ndarray, " P"]:
        """The parameters that have no finite standard error."""
        flat = self._by_scores.undetermined(self.jacobian) | self.curvature.undetermined(
            self.jacobian
        )
        flat[np.flatnonzero(self.objective.problem.separated)] = True
        return flat

    def effective_parameters(self, groups: Int[np.ndarray, " N"] | None) -> float:
        """tr(H⁻¹J), which takes the place of their number for a composite likelihood."""
        products = self.objective.score_products(self.own.theta, groups)
        return float((self.curvature.covariance() * products).sum()) * self.objective.unit

    def covariance(
        self, kind: str, groups: Int[np.ndarray, " N"] | None
    ) -> Float[np.ndarray, "P P"]:
        """Of the parameters, by the delta method."""
        curvature = self.curvature if self.curvature.concave and kind != "bhhh" else self._by_scores
        if kind not in ROBUST:
            inner = curvature.covariance() / self.objective.unit
        else:
            inner = curvature.covariance(self.objective.score_products(self.own.theta, groups))
        if clusters := self.objective.problem.clusters(groups):
            inner *= clusters / (clusters - 1)
        covariance, flat = self.jacobian @ inner @ self.jacobian.T, self.undetermined
        covariance[flat] = covariance[:, flat] = 0
        covariance[flat, flat] = np.inf
        return covariance
