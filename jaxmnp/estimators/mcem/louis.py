"""Louis's observed information, -E(H | choices) - Var(S | choices), by Monte Carlo.

Natarajan, McCulloch and Kiefer (2000, §4). The complete data's score S and Hessian H come from
autodiff. People are independent, so Var(S) is summed over them, which leaves out the noise of
their products with each other.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmnp.estimators.augmentation.regression import Moments
from jaxmnp.estimators.mcem.steps import Draw, Regression, Sampler
from jaxmnp.numerics.devices import compiled
from jaxmnp.numerics.random import Stream


class Batch(NamedTuple):
    """Averages over some sweeps of one chain.

    Attributes:
        matrix: -H - Σ w SS', over people of weight w.
        scores: Each person's S. Here and in `matrix`, S lacks the part that is not random.
    """

    matrix: Float[Array, "T T"]
    scores: Float[Array, "T I"]


def information(
    first: Batch, second: Batch, weight: Float[np.ndarray, " I"], copies: int
) -> Float[np.ndarray, "T T"]:
    """An unbiased estimate from two independent chains. One would overstate E(S) E(S)'."""
    shape = (len(first.matrix), copies, len(weight) // copies)
    one, other = (np.reshape(batch.scores, shape).mean(axis=1) for batch in (first, second))
    total = one * weight.reshape(copies, -1).sum(axis=0) @ other.T
    total += (np.asarray(first.matrix) + np.asarray(second.matrix)) / 2
    return (total + total.T) / 2


class _Family(NamedTuple):
    """The complete data's law at θ + δ.

    Like `Objective.bend`, it leaves out the curvature of the map from θ to the parameters.

    Attributes:
        steps, means: The slopes in δ of `linear` and of the effects' mean. A coefficient can be
            either, and the one with less complete information gives the less noisy difference.
    """

    model: Regression
    errors: Float[Array, "D D"]
    error_slopes: Float[Array, "D D T"]
    terms: Float[Array, " Q"]
    term_slopes: Float[Array, "Q T"]
    steps: Float[Array, "K T"]
    means: Float[Array, "M T"]

    @classmethod
    def of(cls, model: Regression, theta: Float[Array, " T"]) -> "_Family":
        def values(theta: Array) -> tuple[Array, Array]:
            _, kernel, _, terms = model.parameterization.split(theta)
            return model.parameterization.covariance.unpadded(kernel), model.parameterization.terms(
                terms
            )

        (errors, terms), slopes = values(theta), jax.jacfwd(values)(theta)
        data, shifts, moves = model.data, model.shifts, model.moves
        none = data.moments(jnp.zeros(data.available.shape))
        within = moves.T @ data.regression(none, data.precision(errors))[0]
        between = shifts.T @ jnp.linalg.solve(model.effects(terms), shifts)
        steps = jnp.eye(len(moves), len(theta))
        taken = jnp.linalg.solve(
            within @ moves + data.person_weight.sum() * between, within @ steps
        )
        steps, means = steps - moves @ taken, shifts @ taken
        return cls(model, errors, slopes[0], terms, slopes[1], steps, means)

    def __call__(self, delta: Float[Array, " T"]) -> tuple[Array, Array, Array, Array]:
        """The step of `linear`, Σ, and the effects' mean and covariance."""
        effects = self.model.effects(self.terms + self.term_slopes @ delta)
        errors = self.errors + self.error_slopes @ delta
        return self.steps @ delta, errors, self.means @ delta, effects

    def natural(self, delta: Float[Array, " T"]) -> Float[Array, " S"]:
        """To first order in δ, the log-likelihood is these times `_sufficient`, plus a constant."""
        step, errors, mean, effects = self(delta)
        inverse = jnp.linalg.inv(effects)
        parts = [self.model.data.basis @ step, _quadratic(jnp.linalg.inv(errors))]
        return jnp.concatenate([*parts, inverse @ mean, _quadratic(inverse)])

    def log_likelihood(
        self, delta: Float[Array, " T"], moments: Moments, total: Array, square: Array
    ) -> Float[Array, ""]:
        """Of the complete data, from the residuals' moments and the sums of b and of bb'."""
        (step, errors, mean, effects), data = self(delta), self.model.data
        people, mixed = data.person_weight.sum(), jnp.outer(total, mean)
        square = square - mixed - mixed.T + people * jnp.outer(mean, mean)
        within = _normal(errors, data.scatter(moments, step), data.weight.sum())
        return within + (_normal(effects, square, people) if len(mean) else 0)


def _normal(covariance: Array, scatter: Array, count: Array) -> Array:
    root = jnp.linalg.cholesky(covariance)
    trace = jnp.trace(jax.scipy.linalg.cho_solve((root, True), scatter))
    return -count * jnp.log(jnp.diag(root)).sum() - trace / 2


def _quadratic(precision: Float[Array, "D D"]) -> Float[Array, " S"]:
    """The coefficients of `_products` in -x'Px/2."""
    i, j = np.triu_indices(len(precision))
    return precision[i, j] * np.where(i == j, -0.5, -1)


def _products(x: Float[Array, "D L"]) -> list[Float[Array, "_ L"]]:
    return [x[i] * x[i:] for i in range(len(x))]


def _sufficient(sampler: Sampler, draw: Draw) -> Float[Array, "S I"]:
    """The statistics of each person in which their score is linear."""
    data, (j, f) = sampler.model.data, sampler.model.data.cells
    residual = draw.residual - draw.residual[data.base]
    differences = jnp.delete(residual, data.base, axis=0) * (data.weight > 0)
    cells = data.features[f] * (sampler.precision @ residual)[j]
    lanes = jnp.concatenate([cells, *_products(differences)])
    return jnp.concatenate([data.by_person(lanes), draw.effects, *_products(draw.effects)])


@compiled
def batch(
    model: Regression,
    theta: Float[Array, " T"],
    utilities: Float[Array, "J L"],
    stream: Stream,
    sweeps: Int[Array, ""],
) -> tuple[Float[Array, "J L"], Batch]:
    """Go on with a chain at θ."""
    family, data, origin = _Family.of(model, theta), model.data, jnp.zeros_like(theta)
    sampler = Sampler.of(
        model, model.parameterization.split(theta).coefficients, family.errors, family.terms
    )

    def statistics(draw: Draw) -> tuple:
        each, weighted = _sufficient(sampler, draw), draw.effects * data.person_weight
        complete = data.moments(draw.residual), weighted.sum(1), weighted @ draw.effects.T
        return complete, each, each * data.person_weight @ each.T

    def sweep(k: Array, state: tuple[Draw, tuple]) -> tuple[Draw, tuple]:
        draw = sampler.next(state[0], stream.fork(k))
        return draw, jax.tree.map(jnp.add, state[1], statistics(draw))

    first = sampler.first(utilities)
    zeros = jax.tree.map(jnp.zeros_like, statistics(first))
    last, sums = lax.fori_loop(0, sweeps, sweep, (first, zeros))
    complete, each, outer = jax.tree.map(lambda x: x / sweeps, sums)
    hessian = jax.hessian(family.log_likelihood)(origin, *complete)
    slopes = jax.jacfwd(family.natural)(origin)
    return last.utilities, Batch(-hessian - slopes.T @ outer @ slopes, slopes.T @ each)
