"""The unconstrained, well-scaled vector θ over which a model is optimized."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmnp.models.specification import Specification
from jaxmnp.models.term_transform import TermTransform
from jaxmnp.models.transforms import FLOOR, ConstantTransform, CovarianceTransform
from jaxmnp.models.utility import Values

Theta = Float[np.ndarray, " T"]


class Parameterization(eqx.Module):
    """θ is the whitened free coefficients, then the covariance map's numbers, then the terms'.

    β = offset + basis·θ, where the basis makes the information per case about the identity. So θ
    has no units, and a step of 1 in any direction moves the utilities that matter by about 1.
    """

    offset: Float[Array | np.ndarray, " K"]
    basis: Float[Array | np.ndarray, "K F"]
    whitening: Float[Array | np.ndarray, "F K"]
    covariance: CovarianceTransform
    terms: TermTransform
    entries: Int[Array | np.ndarray, "Q 2"]
    base: int = eqx.field(static=True)

    @classmethod
    def build(
        cls,
        specification: Specification,
        fixed: Float[np.ndarray, " P"],
        root: Float[np.ndarray, "F F"],
        spread: Float[np.ndarray, " K"],
    ) -> "Parameterization":
        """`fixed` is NaN for free parameters, `root` whitens the free coefficients, and `spread`
        is the typical size of each column within a case."""
        coefficients, entries, terms = specification.split(fixed)
        free, offset = np.isnan(coefficients), np.nan_to_num(coefficients)
        # The log of a coefficient's size has no units once it is measured from its column's.
        logged = free & (specification.log_signs != 0)
        offset[logged] = -np.log(spread[logged])
        if logged.any():
            linear, whitened = np.flatnonzero(~logged[free]), np.eye(len(root))
            whitened[np.ix_(linear, linear)] = np.linalg.qr(root[:, linear], mode="r")
            root = whitened
        select, neutral = np.eye(len(free))[free], specification.complete(fixed, "fixed")
        matrix, structure = specification.covariance(neutral), specification.structure
        return cls(
            offset=offset,
            basis=select.T @ np.linalg.inv(root),
            whitening=root @ select,
            covariance=(
                structure._map(matrix, np.isnan(entries))
                if np.isnan(entries).any()
                else ConstantTransform(matrix)
            ),
            terms=TermTransform.build(
                specification.parameters,
                terms,
                specification.units(spread),
                specification.correlations(neutral, "fixed"),
            ),
            entries=specification.others[specification.entries].astype(np.int32),
            base=specification.base,
        )

    def split(self, theta: Array | Theta) -> tuple:
        first, last = self.basis.shape[1], len(theta) - len(self.terms.free)
        return theta[:first], theta[first:last], theta[last:]

    def __call__(self, theta: Float[Array, " T"]) -> Values:
        linear, kernel, terms = self.split(theta)
        matrix = self.covariance(kernel)
        keep = np.delete(np.eye(len(matrix) + 1), self.base, axis=1).astype(matrix.dtype)
        coefficients = jnp.append(self.offset + self.basis @ linear, 0)
        return Values(coefficients, keep @ matrix @ keep.T, self.terms(terms))

    def reported(self, values: Values) -> Float[Array, " P"]:
        """The parameters, in the order of `Specification.names`."""
        entries = values.covariance[self.entries[:, 0], self.entries[:, 1]]
        return jnp.concatenate(
            [values.coefficients[:-1], entries, self.terms.reported(values.terms)]
        )

    def invert(self, specification: Specification, params: Float[np.ndarray, " P"]) -> Theta:
        """The θ of a valid value for every parameter."""
        coefficients, _, terms = specification.split(params)
        linear = np.asarray(self.whitening) @ (coefficients - np.asarray(self.offset))
        kernel = self.covariance.invert(specification.covariance(params))
        return np.concatenate([linear, kernel, self.terms.invert(terms)])

    def is_sd(self, theta: Theta) -> Bool[np.ndarray, " T"]:
        """The elements of θ that are standard deviations of random terms."""
        free = np.asarray(self.terms.is_sd)[np.asarray(self.terms.free)]
        return np.append(np.zeros(len(theta) - len(free), bool), free)

    def _distance(self, theta: Theta) -> Theta:
        linear, kernel, terms = self.split(theta)
        parts = [np.full(len(linear), np.inf), self.covariance.distance(kernel)]
        return np.concatenate([*parts, self.terms.distance(terms)])

    def boundary_distance(self, theta: Theta) -> Theta:
        """How far each element is from its nearest boundary, which may be a deviation's zero."""
        return np.fmin(self._distance(theta), np.where(self.is_sd(theta), np.abs(theta), np.inf))

    def nearest_boundary(self, theta: Theta) -> Theta:
        """Each element on that boundary, or as it is if it has none."""
        linear, kernel, terms = self.split(theta)
        edge = np.concatenate(
            [linear, self.covariance.boundary(kernel), self.terms.boundary(terms)]
        )
        distance = self.boundary_distance(theta)
        edge[self.is_sd(theta) & (distance == np.abs(theta))] = 0
        return np.where(np.isfinite(distance), edge, theta)

    def room(self, theta: Theta, step: Theta) -> Theta:
        """How far each element can go in the step's direction before a matrix is singular, or a
        parameter at its limit. One that is there already may pass through."""
        gap, distance = self.nearest_boundary(theta) - theta, self._distance(theta)
        heading = (gap * step > 0) & ~self.on_boundary(theta)
        return np.where(heading, np.maximum(np.abs(gap), distance), np.inf)

    def on_boundary(self, theta: Theta) -> Bool[np.ndarray, " T"]:
        """The elements of θ that hold Σ, correlations or a bounded parameter at the boundary."""
        return self._distance(theta) < 2 * FLOOR

    def is_bounded(self, theta: Theta) -> Bool[np.ndarray, " T"]:
        """The elements of θ that stand for Σ, for correlations, or for a parameter with a limit."""
        return np.isfinite(self._distance(theta))

    def near_boundary(self, theta: Theta) -> bool:
        """Whether the boundary is so near that the slope away from it is lost."""
        return bool((self._distance(theta) < 10 * FLOOR).any())

    def terms_on_boundary(self, theta: Theta) -> bool:
        return bool(self.split(self.on_boundary(theta))[2].any())


def without_effect(bounded: Any, jacobian: Any) -> Any:
    """The `bounded` elements of θ that move no parameter: on the boundary, or behind one that is.

    The arrays may be NumPy's or JAX's.
    """
    return bounded & ((jacobian**2).sum(axis=0) < (2 * FLOOR) ** 2)
