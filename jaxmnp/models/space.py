"""The unconstrained, well-scaled vector θ over which a model is optimized."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmnp.models.covariance_maps import FLOOR, ConstantMap, CovarianceMap
from jaxmnp.models.specification import Specification, Values


class Space(eqx.Module):
    """θ is the whitened free coefficients, followed by the covariance map's numbers.

    β = offset + basis·θ, where the basis makes the information per case about the identity. So θ
    has no units, and a step of 1 in any direction moves the utilities that matter by about 1.
    """

    offset: Float[Array | np.ndarray, " K"]
    basis: Float[Array | np.ndarray, "K F"]
    whitening: Float[Array | np.ndarray, "F K"]
    covariance: CovarianceMap
    entries: Int[Array | np.ndarray, "Q 2"]
    base: int = eqx.field(static=True)

    @classmethod
    def build(
        cls,
        specification: Specification,
        fixed: Float[np.ndarray, " P"],
        root: Float[np.ndarray, "F F"],
    ) -> "Space":
        """`fixed` is NaN for free parameters, and `root` whitens the free coefficients."""
        coefficients, entries = specification.split(fixed)
        select = np.eye(len(coefficients))[np.isnan(coefficients)]
        matrix, free = specification.complete_covariance(entries, "fixed"), np.isnan(entries)
        structure = specification.structure
        return cls(
            offset=np.nan_to_num(coefficients),
            basis=select.T @ np.linalg.inv(root),
            whitening=root @ select,
            covariance=structure._map(matrix, free) if free.any() else ConstantMap(matrix),
            entries=specification.others[specification.entries].astype(np.int32),
            base=specification.base,
        )

    def __call__(self, theta: Float[Array, " T"]) -> Values:
        count = self.basis.shape[1]
        matrix = self.covariance(theta[count:])
        keep = np.delete(np.eye(len(matrix) + 1), self.base, axis=1).astype(matrix.dtype)
        coefficients = self.offset + self.basis @ theta[:count]
        return Values(jnp.append(coefficients, 0), keep @ matrix @ keep.T)

    def reported(self, values: Values) -> Float[Array, " P"]:
        """The parameters, in the order of `Specification.names`."""
        entries = values.covariance[self.entries[:, 0], self.entries[:, 1]]
        return jnp.concatenate([values.coefficients[:-1], entries])

    def invert(
        self, coefficients: Float[np.ndarray, " K"], matrix: Float[np.ndarray, "D D"]
    ) -> Float[np.ndarray, " T"]:
        """The θ of β and Σ."""
        return np.append(np.asarray(self.whitening) @ coefficients, self.covariance.invert(matrix))

    def on_boundary(self, theta: Float[np.ndarray, " T"]) -> Bool[np.ndarray, " T"]:
        """The elements of θ that hold a variance at zero."""
        count = self.basis.shape[1]
        return np.append(np.zeros(count, bool), self.covariance.distance(theta[count:]) < 2 * FLOOR)

    def near_boundary(self, theta: Float[np.ndarray, " T"]) -> bool:
        """Whether some variance is so small that the slope toward a larger one all but vanishes."""
        return bool((self.covariance.distance(theta[self.basis.shape[1] :]) < 10 * FLOOR).any())
