"""Terms Zb with a known Z, whose parameters are the scales and correlations of b ~ N(0, D).

In Ben-Akiva and Bolduc (1996), Z is the identity in eq. 13, the memberships G in eq. 18, and the
variables X in eq. 22.
"""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmnp.errors import ModelError
from jaxmnp.models.terms.base import Case, Parameter, deviation
from jaxmnp.models.terms.indexed import Indexed
from jaxmnp.numerics import linalg


class Scaled(Indexed):
    """The parameters are the scales, and then any correlations, row by row of the upper half.

    Attributes:
        scales: For each element of b, the position of its scale.
    """

    scales: tuple[int, ...] = eqx.field(static=True)

    @property
    def size(self) -> int:
        return len(self.scales)

    @property
    def _scale_count(self) -> int:
        """One for each element of b, or one that all share."""
        return max(self.scales) + 1

    def correlated_normals(
        self, p: Float[Array, " Q"], eta: Float[Array, "M R"]
    ) -> Float[Array, "M R"]:
        """Standard normals with the term's correlations."""
        if len(p) <= self.size:
            return eta
        zeros = jnp.zeros((self.size, self.size), p.dtype)
        upper = zeros.at[np.triu_indices(self.size, 1)].set(p[self.size :])
        return linalg.factor(upper + upper.T + jnp.eye(self.size)) @ eta

    def realized(
        self, p: Float[Array, " Q"], coefficients: Float[Array, " K+1"], eta: Float[Array, "M R"]
    ) -> Float[Array, "M R"]:
        b = p[: self._scale_count, None] * self.correlated_normals(p, eta)
        rows = self.coefficient_rows()
        return b if rows is None else (rows @ coefficients)[:, None] + b

    def index(
        self, p: Float[Array, " Q"], coefficients: Float[Array, " K+1"]
    ) -> Float[Array, "L 1+M"]:
        rows = self.coefficient_rows()
        location = jnp.zeros(self.size, p.dtype) if rows is None else rows @ coefficients
        factor = self.correlated_normals(p, jnp.eye(self.size, dtype=p.dtype))
        return jnp.column_stack([location, p[: self._scale_count, None] * factor])

    def normal_loadings(self, p: Float[Array, " Q"], case: Case) -> Float[Array, "J M"]:
        """F = ZΓ, where Γ is the Cholesky factor of D."""
        scaled = self.incidence(case) * p[: self._scale_count]
        if len(p) <= self.size:
            return scaled
        return scaled @ self.correlated_normals(p, jnp.eye(self.size))

    loadings = normal_loadings


def scaled_parameters(
    names: Sequence[str], correlated: bool = False, shared: str | None = None
) -> tuple[list[Parameter], tuple[int, ...]]:
    """The parameters and `Scaled.scales` of a full or a diagonal D, or of θI under one name."""
    if shared is not None:
        return [deviation(shared, 0)], (0,) * len(names)
    parameters = [deviation(name, k) for k, name in enumerate(names)]
    if correlated:
        parameters += [
            Parameter(f"corr.{names[i]}.{names[j]}", 0.0, limit=1, signs=(i, j), pair=(i, j))
            for i, j in np.transpose(np.triu_indices(len(names), 1)).tolist()
        ]
    return parameters, tuple(range(len(names)))


def check_form(term: str, correlated: bool, shared_sd: bool) -> None:
    if correlated and shared_sd:
        raise ModelError(f"{term} takes correlated=True or shared_sd=True, not both. Drop one.")


def described(term: str, correlated: bool, shared_sd: bool) -> str:
    """A term's description in a summary, with the form of its D."""
    if correlated:
        return f"correlated {term}"
    if shared_sd:
        return f"{term}, with one standard deviation"
    return term
