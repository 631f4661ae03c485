"""The posterior that a Gibbs sampler draws from, and the state of a chain."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmnp.estimators.augmentation.random_effects import EffectStructure, LocationShifts
from jaxmnp.estimators.augmentation.regression import RegressionData
from jaxmnp.models.priors.hyperparameters import CovariancePrior, NormalizedWishart
from jaxmnp.numerics import small_matrices

# The degrees of freedom of the half-t prior. At 2, each correlation's prior is uniform.
HALF_T_DF = 2


class State(NamedTuple):
    """W, the whitened β, Σ, b and D. Under the unidentified prior their common scale is arbitrary.

    A checkpoint stores the fields in this order.

    Attributes:
        tuning: What a mixed logit's chain has learned of the posterior's shape.
        divergences: A mixed logit's `Divergences` since the chain last stopped to record a draw.
    """

    utilities: Float[Array, "J L"]
    beta: Float[Array, " K"]
    covariance: Float[Array, "D D"]
    effects: Float[Array, "M I"]
    effect_covariance: Float[Array, "M M"]
    tuning: PyTree = None
    divergences: PyTree = None

    def scaled(self, factor: Float[Array, ""]) -> "State":
        """The state with all utilities multiplied by a factor, which changes no choice (§2.2)."""
        return State(
            utilities=factor * self.utilities,
            beta=factor * self.beta,
            covariance=factor**2 * self.covariance,
            effects=factor * self.effects,
            effect_covariance=factor**2 * self.effect_covariance,
        )


class Expansion(NamedTuple):
    """A log density at some point, with its gradient and its information matrix."""

    value: Float[Array, ""]
    gradient: Float[Array, " P"]
    information: Float[Array, "P P"]


class EffectPrior(eqx.Module):
    """Huang and Wand's (2013) prior of D: half-t standard deviations, and uniform correlations.

    The prior is a mixture of inverse Wisharts over their diagonal scale. One inverse Wishart would
    keep the variances away from zero, by an amount that depends on the units.

    Attributes:
        scales: The scale of the half-t, for each effect.
    """

    structure: EffectStructure
    scales: Float[Array | np.ndarray, " M"]

    @property
    def members(self) -> Float[np.ndarray, "G M"]:
        """For each of the G standard deviations, 1 for the effects that have it."""
        positions = np.array(self.structure.deviations, int)
        return (np.unique(positions)[:, None] == positions).astype(float)

    @property
    def block_sizes(self) -> Float[np.ndarray, " M"]:
        """For each effect, the number of effects in its correlated block, itself included."""
        sizes = np.ones(self.structure.size)
        for first, last in self.structure.blocks:
            sizes[first:last] = last - first
        return sizes

    def mixing_rates(self, covariance: Float[Array, "M M"]) -> Float[Array, " M"]:
        """Given D, the inverse Wishart's diagonal scale is gamma distributed, with these rates."""
        return HALF_T_DF * jnp.diag(small_matrices.inverse(covariance)) + 1 / self.scales**2

    def log_density(self, covariance: Float[Array, "M M"]) -> Float[Array, ""]:
        """The log density of D's standard deviations and correlations, up to a constant."""
        sizes = self.block_sizes
        by_effect = (
            sizes / 2 * jnp.log(jnp.diag(covariance))
            - (HALF_T_DF + 2 * sizes) * jnp.log(jnp.diag(small_matrices.cholesky(covariance)))
            - (HALF_T_DF + sizes) / 2 * jnp.log(self.mixing_rates(covariance))
        )
        # A standard deviation that several effects share counts once.
        return (self.members @ by_effect / self.members.sum(1)).sum()


class Moves(eqx.Module):
    """The moves that `acceleration.py` and `collapse.py` add to the paper's sweep.

    Attributes:
        accelerate: Add our moves.
        collapse: Also move Σ with one alternative's utilities integrated out.
        rescale: Move the common scale of the utilities and the parameters.
        constant_shifts: The shift of β that adds 1 to each alternative's utility, if there is one.
    """

    accelerate: bool = eqx.field(static=True)
    collapse: bool = eqx.field(static=True)
    rescale: bool = eqx.field(static=True)
    location_shifts: LocationShifts
    constant_shifts: Float[Array | np.ndarray, "J K"] | None


class Target(eqx.Module):
    """The posterior to draw from: the data and the priors.

    Attributes:
        beta_mean, beta_precision: The normal prior of the whitened β: b̄ and A in eq. 3.
        covariance_prior: The prior of Σ, or None if Σ is known.
        effect_prior: The prior of D.
    """

    data: RegressionData
    beta_mean: Float[Array | np.ndarray, " K"]
    beta_precision: Float[Array | np.ndarray, "K K"]
    covariance_prior: CovariancePrior | None
    effect_prior: EffectPrior
    moves: Moves

    @property
    def has_effects(self) -> bool:
        return self.effect_prior.structure.size > 0

    @property
    def cases(self) -> Float[Array, ""]:
        """The number of cases, n."""
        return self.data.weight.sum()

    def log_prior(
        self, beta: Float[Array, " K"], effect_covariance: Float[Array, "M M"]
    ) -> Float[Array, ""]:
        """The log prior of β, and of D's standard deviations and correlations."""
        deviation = beta - self.beta_mean
        total = -0.5 * deviation @ self.beta_precision @ deviation
        if self.has_effects:
            total += self.effect_prior.log_density(effect_covariance)
        return total


def log_normalized_wishart(
    prior: NormalizedWishart, inverse: Float[Array, "D D"], log_determinant: Float[Array, ""]
) -> Float[Array, ""]:
    """The log density of Σ's free entries, from Σ⁻¹ and the log determinant of Σ⁻¹."""
    size = len(inverse)
    trace = (prior.scale * inverse).sum()
    return ((prior.df + size + 1) * log_determinant - prior.df * size * jnp.log(trace)) / 2
