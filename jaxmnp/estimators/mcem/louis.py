"""Louis's observed information by Monte Carlo (Natarajan, McCulloch and Kiefer, 2000, §4.1).

For the complete data's score S and Hessian H, eq. 4 is

    I = -E(H | choices) - Var(S | choices) = -E(H) - E(SS') + E(S) E(S)'.

`run_batch` draws the missing data and averages over the draws, which are the paper's steps (1) and
(2). `information` puts the three terms together. S and H come from automatic differentiation, in
place of the appendix's formulas. People are independent, so Var(S) is a sum over them. That leaves
out the products of different people's scores, which are only noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float, Int

from jaxmnp.estimators.mcem.mixed_model import MixedModel
from jaxmnp.estimators.mcem.steps import Draw, Sampler, Statistics, Sweeps, e_step
from jaxmnp.numerics.linalg import over_cases
from jaxmnp.numerics.random import Stream
from jaxmnp.runtime.compilation import compiled


class Batch(NamedTuple):
    """Means over some sweeps of one chain. The score S omits its constant part, of no variance.

    Attributes:
        utilities: The last utilities drawn, for the next batch to go on from.
        matrix: -H, less the weighted sum over people of SS'.
        scores: Each person's S.
    """

    utilities: Float[Array, "J L"]
    matrix: Float[Array, "T T"]
    scores: Float[Array, "T I"]


def information(
    first: Batch, second: Batch, person_weight: Float[np.ndarray, " I"], copies: int
) -> Float[np.ndarray, "T T"]:
    """The information of eq. 4, from two independent chains. With one, noise adds to E(S) E(S)'."""

    def mean_scores(batch: Batch) -> np.ndarray:
        shape = (len(batch.matrix), copies, len(person_weight) // copies)
        return np.reshape(np.asarray(batch.scores, float), shape).mean(axis=1)

    weight = person_weight.reshape(copies, -1).sum(axis=0)
    total = mean_scores(first) * weight @ mean_scores(second).T
    total += (np.asarray(first.matrix, float) + np.asarray(second.matrix, float)) / 2
    return (total + total.T) / 2


@compiled
def run_batch(
    model: MixedModel,
    theta: Float[Array, " T"],
    utilities: Float[Array, "J L"],
    stream: Stream,
    sweeps: Int[Array, ""],
) -> Batch:
    """Continue a chain at θ from the given utilities, and average over `sweeps` sweeps."""
    complete = _CompleteData.at(model, theta)
    beta = model.parameterization.split(theta).coefficients
    sampler = Sampler.of(model, beta, complete.covariance, complete.terms)
    utilities, mean = e_step(sampler, _LouisStatistics.of, utilities, stream, Sweeps(0, sweeps))
    no_change = jnp.zeros_like(theta)
    hessian = jax.hessian(complete.log_likelihood)(no_change, mean.totals)
    to_scores = jax.jacfwd(complete.natural_parameters)(no_change).T
    return Batch(
        utilities=utilities,
        matrix=-hessian - to_scores @ mean.products @ to_scores.T,
        scores=to_scores @ mean.by_person,
    )


class _LouisStatistics(NamedTuple):
    """What S and H need of one draw.

    Attributes:
        totals: The statistics in which H is linear.
        by_person: Each person's sufficient statistics, in which their S is linear.
        products: The weighted sum over people of those statistics' outer products.
    """

    totals: Statistics
    by_person: Float[Array, "S I"]
    products: Float[Array, "S S"]

    @classmethod
    def of(cls, sampler: Sampler, draw: Draw) -> "_LouisStatistics":
        data = sampler.model.data
        alternative, feature = data.cells
        residual = draw.residual - draw.residual[data.base]
        differences = jnp.delete(residual, data.base, axis=0) * (data.weight > 0)
        for_beta = data.features[feature] * (sampler.precision @ residual)[alternative]
        by_case = jnp.concatenate([for_beta, *_products(differences)])
        by_person = jnp.concatenate(
            [data.by_person(by_case), draw.effects, *_products(draw.effects)]
        )
        products = over_cases(by_person * data.person_weight, by_person)
        return cls(Statistics.of(sampler, draw), by_person, products)


class _Changed(NamedTuple):
    """The change in β, and Σ and the effects' mean and covariance, at θ + δ."""

    beta_change: Float[Array, " K"]
    covariance: Float[Array, "D D"]
    effect_mean: Float[Array, " M"]
    effect_covariance: Float[Array, "M M"]


class _CompleteData(NamedTuple):
    """The distribution of the utilities and the effects, at θ + δ for small δ.

    The parameters are taken as linear in δ, since the second derivative of the map from θ to the
    parameters has no effect at a maximum.

    A change in a random coefficient's mean can be a change in β or in the mean of b. Eq. 4 holds
    either way, but is less noisy where the complete data have less information. So β and the mean
    of b each get a share of the change, in inverse proportion to that information.

    Attributes:
        covariance, terms: Σ and the parameters of D, at θ.
    """

    model: MixedModel
    covariance: Float[Array, "D D"]
    terms: Float[Array, " Q"]
    covariance_jacobian: Float[Array, "D D T"]
    terms_jacobian: Float[Array, "Q T"]
    beta_jacobian: Float[Array, "K T"]
    effect_mean_jacobian: Float[Array, "M T"]

    @classmethod
    def at(cls, model: MixedModel, theta: Float[Array, " T"]) -> "_CompleteData":
        parameterization = model.parameterization

        def covariance_and_terms(theta: Array) -> tuple[Array, Array]:
            blocks = parameterization.split(theta)
            covariance = parameterization.covariance.unpadded(blocks.covariance)
            return covariance, parameterization.terms(blocks.terms)

        covariance, terms = covariance_and_terms(theta)
        covariance_jacobian, terms_jacobian = jax.jacfwd(covariance_and_terms)(theta)

        data = model.data
        shifts = model.location_shifts
        no_residuals = data.moments(jnp.zeros(data.available.shape))
        equations = data.normal_equations(no_residuals, data.precision(covariance))
        from_cases = shifts.beta.T @ equations.information
        from_a_person = shifts.effects.T @ jnp.linalg.solve(
            model.effect_covariance(terms), shifts.effects
        )
        all_to_beta = jnp.eye(len(shifts.beta), len(theta))
        to_effects = jnp.linalg.solve(
            from_cases @ shifts.beta + data.person_weight.sum() * from_a_person,
            from_cases @ all_to_beta,
        )
        return cls(
            model=model,
            covariance=covariance,
            terms=terms,
            covariance_jacobian=covariance_jacobian,
            terms_jacobian=terms_jacobian,
            beta_jacobian=all_to_beta - shifts.beta @ to_effects,
            effect_mean_jacobian=shifts.effects @ to_effects,
        )

    def changed(self, delta: Float[Array, " T"]) -> _Changed:
        terms = self.terms + self.terms_jacobian @ delta
        return _Changed(
            beta_change=self.beta_jacobian @ delta,
            covariance=self.covariance + self.covariance_jacobian @ delta,
            effect_mean=self.effect_mean_jacobian @ delta,
            effect_covariance=self.model.effect_covariance(terms),
        )

    def natural_parameters(self, delta: Float[Array, " T"]) -> Float[Array, " S"]:
        """What multiplies `_LouisStatistics.by_person` in the log-likelihood, to first order."""
        changed = self.changed(delta)
        effect_precision = jnp.linalg.inv(changed.effect_covariance)
        return jnp.concatenate(
            [
                self.model.data.basis @ changed.beta_change,
                _product_weights(jnp.linalg.inv(changed.covariance)),
                effect_precision @ changed.effect_mean,
                _product_weights(effect_precision),
            ]
        )

    def log_likelihood(self, delta: Float[Array, " T"], totals: Statistics) -> Float[Array, ""]:
        """The complete data's log-likelihood (§3.2), with a term for the effects in a panel."""
        data = self.model.data
        changed = self.changed(delta)
        scatter = data.scatter(totals.moments, changed.beta_change)
        value = _normal_log_likelihood(changed.covariance, scatter, data.weight.sum())
        if self.model.structure.size:
            people = data.person_weight.sum()
            mean = changed.effect_mean
            mixed = jnp.outer(totals.effect_mean, mean)
            square = totals.effect_square - mixed - mixed.T + jnp.outer(mean, mean)
            value += _normal_log_likelihood(changed.effect_covariance, people * square, people)
        return value


def _normal_log_likelihood(covariance: Array, scatter: Array, count: Array) -> Array:
    """The log-likelihood of `count` normal vectors of mean 0, whose products sum to `scatter`."""
    cholesky = jnp.linalg.cholesky(covariance)
    trace = jnp.trace(cho_solve((cholesky, True), scatter))
    return -count * jnp.log(jnp.diag(cholesky)).sum() - trace / 2


def _products(x: Float[Array, "D L"]) -> list[Float[Array, "_ L"]]:
    """The upper triangle of xx', row by row."""
    return [x[i] * x[i:] for i in range(len(x))]


def _product_weights(precision: Float[Array, "D D"]) -> Float[Array, " S"]:
    """The coefficients of `_products` in -x'Px/2."""
    rows, columns = np.triu_indices(len(precision))
    return precision[rows, columns] * np.where(rows == columns, -0.5, -1)
