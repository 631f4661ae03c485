"""Coordinates in which the entries of Σ are linear.

The data pin down linear combinations of those entries. So a ridge of the likelihood is straight
here, but curved in the Cholesky factor that θ holds, where it takes twice the steps.
"""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from jaxmnp.estimators.evaluation import Evaluation, Matrix, Vector
from jaxmnp.estimators.objective import Objective


@dataclass(frozen=True)
class Chart:
    """Its coordinates agree with θ at the `origin`, to first order. It ends near a singular Σ.

    Attributes:
        kernel: The elements of θ that stand for Σ.
        free: The positions of Σ's free entries among the parameters.
        slope: Of those entries with respect to those elements, at the origin.
    """

    objective: Objective
    origin: Vector
    params: Float[np.ndarray, " P"]
    kernel: np.ndarray
    free: np.ndarray
    slope: Matrix

    @classmethod
    def at(cls, objective: Objective, theta: Vector) -> "Chart | None":
        """None where Σ has no parameter, or is near singular."""
        problem = objective.problem
        kernel = problem.space._split(np.arange(len(theta)))[1]
        if not len(kernel) or problem.space.near_boundary(theta):
            return None
        entries = problem.specification.split(np.arange(len(problem.fixed)))[1]
        free = entries[np.isnan(problem.fixed[entries])]
        params, jacobian = objective.report(theta)
        return cls(objective, theta, params, kernel, free, jacobian[np.ix_(free, kernel)])

    def theta(self, point: Vector) -> Vector | None:
        """None beyond the chart's end."""
        problem, params, theta = self.objective.problem, self.params.copy(), point.copy()
        params[self.free] += self.slope @ (point - self.origin)[self.kernel]
        try:
            theta[self.kernel] = problem.space.covariance.invert(
                problem.specification.covariance(params)
            )
        except np.linalg.LinAlgError:
            return None
        return None if problem.space.near_boundary(theta) else theta

    def seen(self, at: Evaluation, point: Vector) -> Evaluation:
        """An evaluation at θ, as one at the point that stands for it."""
        slope = self.objective.report(at.theta)[1][np.ix_(self.free, self.kernel)]
        chain = at.chain.copy()
        chain[:, self.kernel] = chain[:, self.kernel] @ np.linalg.solve(slope, self.slope)
        return replace(at, theta=point, chain=chain)
