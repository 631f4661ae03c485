"""A mixed logit's log posterior and its gradient, in the coordinates of a Hamiltonian step.

The population's coordinates are θ: the whitened β, and then the free entries of D's Cholesky factor
L, with its diagonal in logs. The people's coordinates are the u of `centring.py`.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmnp.estimators.gibbs.logit.centring import Centring
from jaxmnp.estimators.gibbs.logit.panel import Panel
from jaxmnp.estimators.gibbs.logit.prior import PopulationPrior
from jaxmnp.estimators.gibbs.posterior_density import EffectPrior
from jaxmnp.numerics import elementary, small_matrices
from jaxmnp.numerics.linalg import over_cases


class LogitTarget(eqx.Module):
    """A logit's posterior. Its `State` has no utilities, and a Σ of 1, since the scale is fixed."""

    data: Panel
    prior: PopulationPrior
    accelerate: bool = eqx.field(static=True)

    @property
    def effect_prior(self) -> EffectPrior:
        return self.prior.effects

    def pack(self, beta: Float[Array, " K"], covariance: Float[Array, "M M"]) -> Float[Array, " P"]:
        """θ, from the whitened β and D."""
        factor = small_matrices.cholesky(covariance)
        logs = jnp.log(jnp.diag(factor))[self.effect_prior.members.argmax(1)]
        return jnp.concatenate([beta, logs, factor[self.below_diagonal]])

    def unpack(self, theta: Float[Array, " P"]) -> tuple[Float[Array, " K"], Float[Array, "M M"]]:
        """The whitened β and L, from θ."""
        members = self.effect_prior.members
        count = len(self.prior.beta_mean)
        beta, logs, others = jnp.split(theta, [count, count + len(members)])
        return beta, jnp.diag(jnp.exp(logs) @ members).at[self.below_diagonal].set(others)

    def inverted(self, theta: Float[Array, " P"]) -> tuple[Float[Array, " K"], Float[Array, "M M"]]:
        """The whitened β and L⁻¹, from θ."""
        beta, factor = self.unpack(theta)
        return beta, small_matrices.solve_lower(factor, jnp.eye(len(factor), dtype=factor.dtype))

    @property
    def below_diagonal(self) -> tuple[np.ndarray, np.ndarray]:
        correlations = np.array(self.effect_prior.structure.correlations, int).reshape(-1, 3)
        return correlations[:, 2], correlations[:, 1]


class People(NamedTuple):
    """Each person's b, their part of the log posterior, and its gradients.

    Attributes:
        in_coordinates, in_means: The gradients in u and in A_i β.
        in_rows, in_diagonal: The gradient in L⁻¹ is outer(in_rows, b) + diag(in_diagonal).
    """

    effects: Float[Array, "M I"]
    value: Float[Array, " I"]
    in_coordinates: Float[Array, "M I"]
    in_means: Float[Array, "C I"]
    in_rows: Float[Array, "M I"]
    in_diagonal: Float[Array, "M I"]


def people_at(
    data: Panel,
    centring: Centring,
    means: Float[Array, "C I"],
    inverse_factor: Float[Array, "M M"],
    coordinates: Float[Array, "M I"],
) -> People:
    """The log of p(choices | v) N(b; 0, D) |∂b/∂u|, and its gradients."""
    system = centring.at(means, inverse_factor)
    effects = system.effects(coordinates)
    likelihood, in_underlying = data.likelihoods(data.underlying(means, effects))
    standardized = inverse_factor @ effects
    pivots = jnp.diag(inverse_factor)[:, None]
    narrowing = elementary.log(system.diagonal / pivots**2)
    value = likelihood - (standardized**2 + narrowing).sum(0) / 2

    in_effects = in_underlying[: len(effects)] - inverse_factor.T @ standardized
    in_linear = system.solve_transposed(in_effects)
    root = jnp.sqrt(system.diagonal)
    through_root = pivots * (in_linear * coordinates / root - 1 / system.diagonal)
    return People(
        effects=effects,
        value=value,
        in_coordinates=root * in_linear,
        in_means=in_underlying - (centring.slopes * in_linear[:, None]).sum(0),
        in_rows=-pivots * in_linear - standardized,
        in_diagonal=through_root - in_linear * standardized + 1 / pivots,
    )


class LogPosterior(NamedTuple):
    """The whole log posterior: the people's parts, the log prior of θ, and the gradient in θ."""

    people: People
    log_prior: Float[Array, ""]
    in_theta: Float[Array, " P"]


def posterior_at(
    target: LogitTarget,
    centring: Centring,
    theta: Float[Array, " P"],
    coordinates: Float[Array, "M I"],
) -> LogPosterior:
    def population(theta: Array) -> tuple[Array, Array, Array]:
        beta, inverse_factor = target.inverted(theta)
        log_prior = target.prior.log_density_of_beta(beta, inverse_factor)
        log_prior += target.prior.log_density_of_factor(inverse_factor)
        return target.data.means(beta), inverse_factor, log_prior

    (means, inverse_factor, log_prior), pull_back = jax.vjp(population, theta)
    people = people_at(target.data, centring, means, inverse_factor, coordinates)
    in_inverse = over_cases(people.in_rows, people.effects) + jnp.diag(people.in_diagonal.sum(1))
    (in_theta,) = pull_back((people.in_means, in_inverse, jnp.ones_like(log_prior)))
    return LogPosterior(people, log_prior, in_theta)


def scores_of(
    target: LogitTarget, theta: Float[Array, " P"], people: People
) -> Float[Array, "P I"]:
    """The gradient in θ of each person's part of the log posterior."""
    size = len(people.effects)
    identity = jnp.eye(size, dtype=theta.dtype)[..., None]
    in_inverse = people.in_rows[:, None] * people.effects + identity * people.in_diagonal
    in_beta = (target.data.loadings * people.in_means).sum(1)
    _, pull_back = jax.vjp(target.inverted, theta)
    return jax.vmap(pull_back, -1, -1)((in_beta, in_inverse))[0]
