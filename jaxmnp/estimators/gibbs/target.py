"""The posterior that a Gibbs sampler draws from, and a chain's place in it."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmnp.estimators.augmentation.regression import Augmented
from jaxmnp.estimators.gibbs.hierarchy import Hierarchy
from jaxmnp.models.priors.covariance import Normalized, Regression, Wishart
from jaxmnp.numerics.random import Stream


class State(NamedTuple):
    """W, the whitened free coefficients, Σ, b and D. Under `Wishart` their scale is arbitrary."""

    utilities: Float[Array, "J L"]
    linear: Float[Array, " K"]
    covariance: Float[Array, "D D"]
    effects: Float[Array, "M I"]
    spread: Float[Array, "M M"]

    def scaled(self, factor: Float[Array, ""]) -> "State":
        """The same model, with utility in other units."""
        powers = (1, 1, 2, 1, 2)
        return State(*(factor**power * x for power, x in zip(powers, self, strict=True)))

    def metropolis(self, proposal: "State", log_ratio: Float[Array, ""], stream: Stream) -> "State":
        """The proposal, with probability exp(`log_ratio`), or else this state. NaN rejects."""
        accepted = jnp.log(stream.uniform()) < log_ratio
        return jax.tree.map(
            lambda new, old: old if new is old else jnp.where(accepted, new, old), proposal, self
        )


class Target(eqx.Module):
    """The data, the prior, and the moves to make.

    Attributes:
        mean, precision: Of the prior of `State.linear`.
        errors: The prior of Σ, or None if Σ is known.
        translations: From `effects.translations`.
        constants: The move of `linear` that adds 1 to each alternative's utility, if there is one.
        collapse: Move Σ with one alternative's utilities at a time integrated out.
        rescale: Move the common scale of the utilities and the parameters.
        accelerate: Add the moves that the paper does not have.
    """

    data: Augmented
    mean: Float[Array, " K"]
    precision: Float[Array, "K K"]
    errors: Regression | Wishart | Normalized | None
    hierarchy: Hierarchy
    translations: tuple[Float[Array, "M T"], Float[Array, "K T"]]
    constants: Float[Array, "J K"] | None
    collapse: bool = eqx.field(static=True)
    rescale: bool = eqx.field(static=True)
    accelerate: bool = eqx.field(static=True)

    def log_prior(
        self, linear: Float[Array, " K"], spread: Float[Array, "M M"]
    ) -> Float[Array, ""]:
        """Of the coefficients, and of the effects' standard deviations and correlations."""
        gap = linear - self.mean
        total = -0.5 * gap @ self.precision @ gap
        return total + self.hierarchy.log_density(spread) if len(spread) else total


def log_normalized(
    prior: Normalized, inverse: Float[Array, "D D"], log_determinant: Float[Array, ""]
) -> Float[Array, ""]:
    """The density of Σ in its free entries, from Σ⁻¹ and its log determinant."""
    size, trace = len(inverse), (prior.scale * inverse).sum()
    return ((prior.df + size + 1) * log_determinant - prior.df * size * jnp.log(trace)) / 2


def split(covariance: Float[Array, "D D"]) -> tuple[Float[Array, " D-1"], Float[Array, "D-1 D-1"]]:
    """The regression γ of the other errors on the first, and its residual covariance Φ."""
    gamma = covariance[1:, 0] / covariance[0, 0]
    return gamma, covariance[1:, 1:] - jnp.outer(gamma, covariance[1:, 0])


def join(gamma: Float[Array, " D-1"], phi: Float[Array, "D-1 D-1"]) -> Float[Array, "D D"]:
    """Σ, with a first entry of 1 (McCulloch, Polson and Rossi, eq. 5)."""
    column = jnp.append(1, gamma)
    return jnp.outer(column, column) + jnp.pad(phi, (1, 0))
