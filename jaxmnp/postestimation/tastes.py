"""The coefficients of the people in some cases, in the units in which the model reports them.

With wtp=, those units are money, and the price's own coefficient is −1. A scale is left out.
"""

import jax
import numpy as np
from jaxtyping import Float

from jaxmnp.data import Design
from jaxmnp.models.terms.distributions import DISTRIBUTIONS
from jaxmnp.models.utility import Located, Utilities
from jaxmnp.numerics.devices import computing
from jaxmnp.postestimation.fitted import FittedModel
from jaxmnp.postestimation.ratios import coefficient_covariance

_coefficients = jax.jit(Utilities.coefficients)


class Tastes:
    """For one latent class, as `FittedModel.by_class` gives it. A `row` has that class's values."""

    def __init__(self, fit: FittedModel) -> None:
        self._specification = fit.specification
        self._utilities = fit.specification.utilities(fit.encoding.layout)
        self.dimension = self._utilities.size(self._utilities.all_terms)

    def means(self, row: Float[np.ndarray, " P"]) -> Float[np.ndarray, " K+1"]:
        """The mean of each coefficient, before any `located` shift."""
        specification = self._specification
        means = specification.values(row).coefficients
        for k in set(specification.varied):
            scale = np.sqrt(coefficient_covariance(specification, k, k, row[None])[0])
            means[k] = DISTRIBUTIONS[str(specification.distribution(k))].moments(row[k], scale)[0]
        return self._in_units(means)

    def draws(
        self, row: Float[np.ndarray, " P"], normals: Float[np.ndarray, "M R"]
    ) -> Float[np.ndarray, "K+1 R"]:
        """The coefficients of people who have these η, before any `located` shift."""
        with computing():
            draws = _coefficients(self._utilities, self._specification.values(row), normals)
        return self._in_units(np.array(draws))

    def located(self, row: Float[np.ndarray, " P"], design: Design) -> Located:
        """Each case's factors and shifts of the coefficients, as N × (K + 1)."""
        located = self._utilities.located(self._specification.values(row), design.added)
        shape = (len(design.weight), len(self._specification.coefficients) + 1)
        return Located(*(np.broadcast_to(part, shape) for part in located))

    def _in_units(self, coefficients: np.ndarray) -> np.ndarray:
        for k, value in self._specification.units.items():
            coefficients[k] = value
        return coefficients


def by_class(fit: FittedModel, row: Float[np.ndarray, " P"]) -> Float[np.ndarray, "C one"]:
    """Each latent class's part of a row of parameters."""
    return row[fit.specification.class_positions]
