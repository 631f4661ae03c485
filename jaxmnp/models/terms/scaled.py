"""Terms Zb with a known Z, whose parameters are the scales and correlations of b ~ N(0, D)."""

import abc
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmnp.errors import ModelError
from jaxmnp.models.terms.base import Case, Effect, Parameter, deviation
from jaxmnp.numerics import linalg


class Scaled(Effect):
    """The parameters are the scales, and then any correlations, row by row of the upper half.

    Attributes:
        scales: For each element of b, the position of its scale.
    """

    scales: tuple[int, ...] = eqx.field(static=True)

    @abc.abstractmethod
    def incidence(self, case: Case) -> Float[Array, "J M"]:
        """Z."""

    @property
    def size(self) -> int:
        return len(self.scales)

    def mixed(self, p: Float[Array, " Q"], eta: Float[Array, "M R"]) -> Float[Array, "M R"]:
        """Standard normals with the term's correlations."""
        if len(p) <= self.size:
            return eta
        half = jnp.zeros((self.size,) * 2, p.dtype).at[np.triu_indices(self.size, 1)]
        upper = half.set(p[self.size :])
        return linalg.factor(upper + upper.T + jnp.eye(self.size)) @ eta

    def own(
        self, p: Float[Array, " Q"], coefficients: Float[Array, " K+1"], eta: Float[Array, "M R"]
    ) -> Float[Array, "M R"]:
        rows, spread = self.coefficient_rows(), p[: max(self.scales) + 1, None] * self.mixed(p, eta)
        return spread if rows is None else (rows @ coefficients)[:, None] + spread

    def normal_loadings(self, p: Float[Array, " Q"], case: Case) -> Float[Array, "J M"]:
        scaled = self.incidence(case) * p[: max(self.scales) + 1]
        return scaled if len(p) <= self.size else scaled @ self.mixed(p, jnp.eye(self.size))

    def loadings(self, p: Float[Array, " Q"], case: Case) -> Float[Array, "J M"]:
        return self.normal_loadings(p, case)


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
