"""From θ to the model's values and named parameters, with their Jacobians."""

from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxmnp.engine.scores import scored
from jaxmnp.estimators.maximize.evaluation import Vector
from jaxmnp.estimators.problem import Problem
from jaxmnp.models.block_transforms import CoefficientTransform
from jaxmnp.models.parameterization import Parameterization
from jaxmnp.models.utility import Values
from jaxmnp.numerics import devices
from jaxmnp.runtime.compilation import compiled

# A search asks about the same few points several times each.
_REMEMBERED = 8


class Linearization(NamedTuple):
    """What θ stands for, with the derivatives for θ.

    Attributes:
        chain: The Jacobian of the flattened values that have scores.
        params, jacobian: The named parameters, and their Jacobian.
    """

    values: Values
    chain: Float[Any, "S T"]
    params: Float[Any, " P"]
    jacobian: Float[Any, "P T"]

    @property
    def tangents(self) -> Values:
        """The `chain` as values that lead with θ's elements. A known Σ's tangents are zero."""
        rows, count = self.chain.shape
        tangents = self.values.map(lambda part: np.zeros((count, *part.shape)))
        known_covariance = rows < sum(part.size for part in self.values)
        first = 0
        for part in jax.tree.leaves(scored(tangents, known_covariance)):
            size = int(np.prod(part.shape[1:]))
            part[...] = self.chain[first : first + size].T.reshape(part.shape)
            first += size
        return tangents


def linearized(parameterization: Parameterization, theta: Array) -> Linearization:
    """The values and named parameters at θ, with their Jacobians, for JAX to trace."""
    known_covariance = len(parameterization.covariance.entries) == 0

    def outputs(theta: Array) -> tuple[tuple[Array, Array], tuple[Values, Array]]:
        values = parameterization(theta)
        params = parameterization.reported(values)
        flat = ravel_pytree(scored(values, known_covariance))[0]
        return (flat, params), (values, params)

    (chain, jacobian), (values, params) = jax.jacfwd(outputs, has_aux=True)(theta)
    return Linearization(values, chain, params, jacobian)


_linearized = compiled(linearized, "cold")
_NO_COEFFICIENTS = CoefficientTransform(np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0)))


def _block_diagonal(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """SciPy's `block_diag` takes as long as a small sample's whole evaluation."""
    whole = np.zeros(np.add(first.shape, second.shape))
    whole[: len(first), : first.shape[1]] = first
    whole[len(first) :, first.shape[1] :] = second
    return whole


class Linearizer:
    """`linearized` for a caller on the host, with NumPy's arrays.

    The coefficients need no compiled code, so a new formula compiles nothing.
    Nor does a model whose only other parameters are linear too, as standard deviations are.
    """

    def __init__(self, problem: Problem) -> None:
        self._coefficients = problem.parameterization.coefficients
        others = problem.parameterization.with_transforms(coefficients=_NO_COEFFICIENTS)
        with devices.on_host():
            self._others = jax.device_put(others)
        self._terms = problem.parameterization.terms
        self._term_slopes = None
        specification = problem.specification
        if len(specification.names) == len(specification.coefficients) + len(self._terms.scale):
            self._term_slopes = self._terms.constant_slopes
            self._blank = specification.values(np.zeros(len(specification.names)))
        self._of_others = lru_cache(_REMEMBERED)(self._linearize_others)

    def _linearize_others(self, theta: bytes) -> Linearization:
        if self._term_slopes is not None:
            return self._linearize_terms(np.frombuffer(theta), self._term_slopes)
        with devices.on_host():
            linear = _linearized(self._others, np.frombuffer(theta))
        return jax.tree.map(lambda x: np.asarray(x, float), linear)

    def _linearize_terms(self, theta: Vector, slopes: Float[np.ndarray, "Q F"]) -> Linearization:
        terms = np.asarray(self._terms.fixed_values) + slopes @ theta
        signs = self._terms.reported_signs(terms)
        chain = np.vstack([np.zeros(len(theta)), slopes])
        return Linearization(
            self._blank.replaced(terms=terms), chain, signs * terms, signs[:, None] * slopes
        )

    def __call__(self, theta: Vector) -> Linearization:
        theta = np.asarray(theta, float)
        coefficients, basis = self._coefficients.linearized(theta[: self._coefficients.size])
        others = self._of_others(theta[basis.shape[1] :].tobytes())
        return Linearization(
            values=others.values.replaced(coefficients=np.append(coefficients, 0)),
            # The first row of the others' chain is that of the coefficients' padding.
            chain=_block_diagonal(basis, others.chain),
            params=np.concatenate([coefficients, others.params]),
            jacobian=_block_diagonal(basis, others.jacobian),
        )
