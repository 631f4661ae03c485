"""The Monte Carlo EM algorithm of Natarajan, McCulloch and Kiefer (2000).

If the latent utilities were observed, W = Xβ + Zb + ε would be a linear mixed model. The E-step
estimates its sufficient statistics by Gibbs sampling, given the choices, and the M-steps maximize
its likelihood in one block of parameters at a time. The paper writes y for our W, w for the
choices, and Ω for our Σ. Without a panel there is no b.

    §3.2      §7, panels
    Step 0                 starting values             `run.py`
    Step 1    Step 1'      the E-step                  `e_step`, with the `Sampler` of §3.4
              Step 2a'     D                           `update_effect_covariance`
    Step 2a   Step 2b'     β, given Σ                  `update_beta`
    Step 2b   Step 2c'     Σ, given the new β          `update_covariance`
    Step 3                 stop, or return to step 1   `stopping.py`
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxmnp.estimators.augmentation import latent_utilities
from jaxmnp.estimators.augmentation.random_effects import EffectConditional
from jaxmnp.estimators.augmentation.regression import Moments
from jaxmnp.estimators.mcem.covariance_fit import fisher_scoring, kept_invertible
from jaxmnp.estimators.mcem.mixed_model import Iterate, MixedModel
from jaxmnp.numerics.random import Stream

T = TypeVar("T")


class State(NamedTuple):
    """The parameters, and the last utilities drawn. A checkpoint stores them in this order."""

    parameters: Iterate
    utilities: Float[Array, "J L"]


class Sweeps(NamedTuple):
    """The Gibbs sweeps of one E-step: n_burn and n_rep in §3.4. The paper's n_skip is 1 here."""

    discarded: ArrayLike
    kept: ArrayLike


def iteration(model: MixedModel, state: State, stream: Stream, sweeps: Sweeps) -> State:
    """Steps 1 and 2 of the algorithm."""
    old = state.parameters
    sampler = Sampler.of(model, old.beta, model.covariance(old), model.terms(old))
    utilities, expected = e_step(sampler, Statistics.of, state.utilities, stream, sweeps)
    terms = update_effect_covariance(model, old.terms, expected.effect_square)
    beta_change, residual_square = update_beta(model, sampler.precision, expected.moments)
    covariance = update_covariance(model, old.covariance, residual_square)
    return State(Iterate(old.beta + beta_change, covariance, terms), utilities)


class Draw(NamedTuple):
    """One joint draw of the missing data.

    Attributes:
        residual: e = W - Xβ - Zb.
        effect_score: `EffectRegression.score` of these utilities, from which the next b is drawn.
    """

    utilities: Float[Array, "J L"]
    effects: Float[Array, "M I"]
    residual: Float[Array, "J L"]
    effect_score: Float[Array, "M I"]


class Sampler(NamedTuple):
    """The Gibbs sampler of W and b, given the choices and the parameters (§3.4 and §7).

    Attributes:
        fixed_part: Xβ.
        precision: The precision of the errors.
        effects: The distribution of b given W, or None in a model without effects.
    """

    model: MixedModel
    fixed_part: Float[Array, "J L"]
    precision: Float[Array, "J J"]
    effects: EffectConditional | None

    @classmethod
    def of(cls, model: MixedModel, beta: Array, covariance: Array, terms: Array) -> "Sampler":
        precision = model.data.precision(covariance)
        effects = None
        if model.structure.size:
            effects = EffectConditional.of(model.data, precision, model.effect_covariance(terms))
        return cls(model, model.data.fixed_part(beta), precision, effects)

    def start(self, utilities: Float[Array, "J L"]) -> Draw:
        """Step (a): a draw with these utilities and no effects, for `sweep` to go on from."""
        data = self.model.data
        residual = utilities - self.fixed_part
        zeros = jnp.zeros((self.model.structure.size, len(data.person_weight)))
        score = self.effects.regression.score(data, residual) if self.effects else zeros
        return Draw(utilities, effects=zeros, residual=residual, effect_score=score)

    def sweep(self, last: Draw, stream: Stream) -> Draw:
        """Draw b given W, and then W given b and the choices by steps (b) to (d)."""
        data = self.model.data
        mean = self.fixed_part
        effects = last.effects
        if self.effects:
            effects = self.effects.draw(last.effect_score, stream.fork(1))
            mean = mean + data.random_part(effects)
        utilities = latent_utilities.draw_all(
            data,
            last.utilities,
            mean,
            self.precision,
            stream.fork(0),
            draw_base=self.model.accelerated,
        )
        return self.start(utilities)._replace(effects=effects, residual=utilities - mean)


class Statistics(NamedTuple):
    """The complete data's sufficient statistics.

    Their expectations take the place of the paper's μ_i and σ_i², which it keeps for each case.

    Attributes:
        moments: The sums over cases of Xe' and ee'. In a panel e needs joint draws of W and b. Step
            2c' plugs in the means of W and b instead, which leaves out their variances.
        effect_mean, effect_square: The means over people of b and of bb'.
    """

    moments: Moments
    effect_mean: Float[Array, " M"]
    effect_square: Float[Array, "M M"]

    @classmethod
    def of(cls, sampler: Sampler, draw: Draw) -> "Statistics":
        data = sampler.model.data
        people = data.person_weight.sum()
        weighted = draw.effects * data.person_weight
        return cls(
            moments=data.moments(draw.residual),
            effect_mean=weighted.sum(1) / people,
            effect_square=(weighted[:, None] * draw.effects).sum(-1) / people,
        )


def e_step(
    sampler: Sampler,
    statistics: Callable[[Sampler, Draw], T],
    utilities: Float[Array, "J L"],
    stream: Stream,
    sweeps: Sweeps,
) -> tuple[Float[Array, "J L"], T]:
    """Steps 1 and 1': the expectation of some statistics given the choices, as a mean over draws.

    The chain goes on from the given utilities, whereas the paper's chain starts again from zero.

    Returns:
        The last utilities drawn, and the mean of the statistics over the kept sweeps.
    """

    def add_sweep(number: Array, current: tuple[Draw, T]) -> tuple[Draw, T]:
        last, mean = current
        draw = sampler.sweep(last, stream.fork(number))
        weight = (number >= sweeps.discarded) / sweeps.kept
        return draw, jax.tree.map(lambda m, x: m + weight * x, mean, statistics(sampler, draw))

    first = sampler.start(utilities)
    zeros = jax.tree.map(jnp.zeros_like, statistics(sampler, first))
    last, mean = lax.fori_loop(0, sweeps.discarded + sweeps.kept, add_sweep, (first, zeros))
    return last.utilities, mean


def update_beta(
    model: MixedModel, precision: Float[Array, "J J"], moments: Moments
) -> tuple[Float[Array, " K"], Float[Array, "D D"]]:
    """Steps 2a and 2b': generalized least squares, at the old Σ.

        new β = (sum of X'Σ⁻¹X)⁻¹ sum of X'Σ⁻¹ E(W - Zb)

    Returns:
        The change in β, and S: the mean over cases of Q_i = E(ee'), at the new β.
    """
    data = model.data
    equations = data.normal_equations(moments, precision)
    change = jnp.linalg.solve(equations.information, equations.score)
    square = data.scatter(moments, change) / data.weight.sum()
    return change, (square + square.T) / 2


def update_covariance(model: MixedModel, old: Array, residual_square: Float[Array, "D D"]) -> Array:
    """Steps 2b and 2c': maximize -ln det Σ - tr(Σ⁻¹S) over the free entries of Σ (eq. 3).

    The paper uses an optimizer. But if σ11 = 1 is the only restriction, the regression of the other
    errors on the first is free, and the maximum is

        Σ = [[1, γ'], [γ, Φ + γγ']],    γ = S21 / S11,    Φ = S22 - S21 S12 / S11.

    `old` and the result are in the form of `Iterate.covariance`.
    """
    if not model.closed_form_covariance:
        return fisher_scoring(model.parameterization.covariance.unpadded, old, residual_square)
    square = kept_invertible(residual_square, residual_square[0, 0])
    one_and_gamma = square[0] / square[0, 0]
    return square + (1 - square[0, 0]) * jnp.outer(one_and_gamma, one_and_gamma)


def update_effect_covariance(
    model: MixedModel, old: Array, effect_square: Float[Array, "M M"]
) -> Array:
    """Step 2a': D is the mean over people of E(bb'), or the restricted D that fits that best.

    `old` and the result are in the form of `Iterate.terms`.
    """
    if not len(old):
        return old
    if not model.closed_form_terms:

        def effect_covariance(theta: Array) -> Array:
            return model.effect_covariance(model.parameterization.terms(theta))

        return fisher_scoring(effect_covariance, old, effect_square)
    if model.structure.correlations:
        effect_square = kept_invertible(effect_square, jnp.diag(effect_square))
    return model.structure.parameters(effect_square)
