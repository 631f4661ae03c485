"""Terms that add Z h(ξ) to utility, for known variables Z and a normal index ξ = μ + Γη.

The parameters move only μ and Γ. The logit's Hessian needs that form (`engine/logit_hessian.py`).
"""

import abc

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmnp.models.terms.base import Case, Effect


class Indexed(Effect):
    @abc.abstractmethod
    def incidence(self, case: Case) -> Float[Array, "J K"]:
        """Z, the variables that the term multiplies."""

    @abc.abstractmethod
    def index(
        self, p: Float[Array, " Q"], coefficients: Float[Array, " _"]
    ) -> Float[Array, "L 1+M"]:
        """μ beside Γ."""

    def from_index(
        self, index: Float[Array, "L 1+M"], eta: Float[Array, "M R"]
    ) -> Float[Array, "K R"]:
        """h(ξ). By default it is ξ itself."""
        return index[:, :1] + index[:, 1:] @ eta

    def centring(self, index: Float[Array, "L 1+M"]) -> Float[Array, " L"]:
        """How firmly to hold each element of ξ when the parameters move, as a precision.

        Where h is steep or kinked, a draw whose ξ moves has a very noisy second derivative.
        """
        return jnp.zeros_like(index[:, 0])
