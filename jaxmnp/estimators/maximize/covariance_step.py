"""Steps that follow a straight line in Σ, and not in its Cholesky factor.

A step's quadratic model takes Σ to be linear in θ, but Σ = LL' is not. In a large sample some
directions of Σ are known far better than others. A long step in a weak direction then loses more,
through its second-order change in the strong ones, than it gains, and the search creeps along a
curved ridge. So the step is bent, to give just the change in Σ that the model assumed.
"""

import numpy as np

from jaxmnp.estimators.maximize.evaluation import Vector
from jaxmnp.estimators.maximize.linearization import Linearization
from jaxmnp.estimators.maximize.tolerances import TO_BOUNDARY
from jaxmnp.models.parameterization import Parameterization


def destination(
    parameterization: Parameterization, linear: Linearization, theta: Vector, step: Vector
) -> Vector:
    """θ after the bent step, or after the plain one where Σ is too near to singular for that."""
    plain = theta + step
    transform = parameterization.covariance
    elements = parameterization.split(theta).covariance
    if not len(elements) or parameterization.near_boundary(theta):
        return plain
    current = linear.values.covariance
    try:
        # Several θ give one Σ, and `invert` returns only one such θ.
        if not np.allclose(transform.invert(current), elements, atol=1e-3):
            return plain
        bent = transform.invert(current + np.tensordot(step, linear.tangents.covariance, 1))
    except np.linalg.LinAlgError:
        return plain
    if (transform.distance(bent) < (1 - TO_BOUNDARY) * transform.distance(elements)).any():
        return plain
    parameterization.split(plain).covariance[:] = bent
    return plain
