"""The prior of a logit's β and D in the sampler's form, and the draw of D under that prior."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmnp.estimators.gibbs.posterior_density import HALF_T_DF, EffectPrior
from jaxmnp.estimators.gibbs.steps import effect_covariance_from, wishart_given
from jaxmnp.models.priors.hyperparameters import Wishart
from jaxmnp.numerics import small_matrices
from jaxmnp.numerics.random import Stream


class MeanPrior(NamedTuple):
    """The prior μ | D ~ N(μ̄, D/a) of the random coefficients' means.

    Then √a (μ̄ - μ) ~ N(0, D), as if it were one more person's b.

    Attributes:
        offset, loadings: √a (μ̄ - μ) is offset - loadings @ the whitened β.
        applies: 1 for each effect that has this prior, and 0 for the others.
    """

    offset: Float[Array | np.ndarray, " M"]
    loadings: Float[Array | np.ndarray, "M K"]
    applies: Float[Array | np.ndarray, " M"]

    def effect(self, beta: Float[Array, " K"]) -> Float[Array, " M"]:
        return self.offset - self.loadings @ beta


class PopulationPrior(eqx.Module):
    """The prior of β and D.

    Attributes:
        beta_mean, beta_precision: The normal prior of the whitened β, apart from `means`.
        effects: D's structure, and the prior of D unless there is a `wishart`.
        wishart: The inverse Wishart prior of each of D's blocks.
    """

    beta_mean: Float[Array | np.ndarray, " K"]
    beta_precision: Float[Array | np.ndarray, "K K"]
    means: MeanPrior
    effects: EffectPrior
    wishart: Wishart | None

    def given(
        self, beta: Float[Array, " K"], precision: Float[Array, "M M"]
    ) -> tuple[Float[Array, " K"], Float[Array, "K K"]]:
        """The gradient at β of its log prior given D⁻¹, and that prior's precision."""
        weighted = self.means.loadings.T @ precision
        gradient = self.beta_precision @ (self.beta_mean - beta)
        gradient += weighted @ self.means.effect(beta)
        return gradient, self.beta_precision + weighted @ self.means.loadings

    def log_density_of_beta(
        self, beta: Float[Array, " K"], inverse_factor: Float[Array, "M M"]
    ) -> Float[Array, ""]:
        """The log prior of β, given the inverse of D's Cholesky factor."""
        deviation = beta - self.beta_mean
        standardized = inverse_factor @ self.means.effect(beta)
        squares = deviation @ self.beta_precision @ deviation + standardized @ standardized
        return self.means.applies @ jnp.log(jnp.diag(inverse_factor)) - squares / 2

    def log_density_of_factor(self, inverse_factor: Float[Array, "M M"]) -> Float[Array, ""]:
        """The log prior of the free entries of D's Cholesky factor L, with its diagonal in logs."""
        sizes = self.effects.block_sizes
        logs = -jnp.log(jnp.diag(inverse_factor))
        if self.wishart is None:
            rates = HALF_T_DF * (inverse_factor**2).sum(0) + 1 / self.effects.scales**2
            by_effect = -(HALF_T_DF + 2 * sizes) * logs - (HALF_T_DF + sizes) / 2 * jnp.log(rates)
        else:
            trace = (inverse_factor @ self.wishart.scale * inverse_factor).sum(1)
            by_effect = -(self.wishart.df + sizes + 1) * logs - trace / 2
        # The Jacobian from D has each L_jj once for each row of its block from j on, and once more.
        later_rows = np.zeros(len(sizes))
        for first, last in self.effects.structure.blocks:
            later_rows[first:last] = np.arange(last - first)[::-1]
        by_effect += (later_rows + 2) * logs
        # A standard deviation that several effects share counts once.
        members = self.effects.members
        return by_effect @ (members / members.sum(1, keepdims=True)).sum(0)

    def draw_covariance(
        self,
        beta: Float[Array, " K"],
        effects: Float[Array, "M I"],
        covariance: Float[Array, "M M"],
        stream: Stream,
    ) -> Float[Array, "M M"]:
        """D, given β and everyone's b."""
        df, scale = self.wishart or wishart_given(self.effects, covariance, stream)
        of_means = self.means.effect(beta)
        scatter = effects @ effects.T + jnp.outer(of_means, of_means)
        counts = effects.shape[1] + self.means.applies
        return effect_covariance_from(self.effects, df, scale, counts, scatter, stream)


def inverse_factor_of(covariance: Float[Array, "M M"]) -> Float[Array, "M M"]:
    """L⁻¹, for the lower L with LL' = D."""
    identity = jnp.eye(len(covariance), dtype=covariance.dtype)
    return small_matrices.solve_lower(small_matrices.cholesky(covariance), identity)
