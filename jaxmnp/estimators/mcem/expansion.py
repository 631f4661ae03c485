"""A faster iteration of Monte Carlo EM, by parameter expansion (Liu, Rubin and Wu, 1998).

The M-step also estimates what the model normalizes: the scale of the utilities, and the mean and
the scale of the effects. It then converts back to the model's parameters. EM's fixed point stays
where it is, and is reached in fewer iterations.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmnp.estimators.mcem import steps
from jaxmnp.estimators.mcem.covariance_fit import fisher_scoring, kept_invertible
from jaxmnp.estimators.mcem.mixed_model import Iterate, MixedModel
from jaxmnp.estimators.mcem.steps import Draw, Sampler, State, Statistics, Sweeps
from jaxmnp.numerics.random import Stream


class _ExpandedStatistics(NamedTuple):
    """The paper's statistics, and the complete data's score and information for effect multipliers.

    A multiplier scales one effect for all people. The score is taken where every multiplier is 1.
    """

    paper: Statistics
    score: Float[Array, " M"]
    information: Float[Array, "M M"]

    @classmethod
    def of(cls, sampler: Sampler, draw: Draw) -> "_ExpandedStatistics":
        weighted = draw.effects * sampler.model.data.person_weight
        by_person = sampler.effects.regression.information if sampler.effects else 0
        information = (weighted[:, None] * draw.effects * by_person).sum(-1)
        score = (weighted * draw.effect_score).sum(1) - information.sum(1)
        return cls(Statistics.of(sampler, draw), score, information)


def iteration(model: MixedModel, state: State, stream: Stream, sweeps: Sweeps) -> State:
    """`steps.iteration`, with parameter expansion if the model is `accelerated`."""
    if not model.accelerated:
        return steps.iteration(model, state, stream, sweeps)
    old = state.parameters
    sampler = Sampler.of(model, old.beta, model.covariance(old), model.terms(old))
    utilities, expected = steps.e_step(
        sampler, _ExpandedStatistics.of, state.utilities, stream, sweeps
    )
    beta_change, residual_square = steps.update_beta(
        model, sampler.precision, expected.paper.moments
    )
    covariance, scale = update_covariance_and_scale(model, old.covariance, residual_square)
    terms = old.terms
    if len(terms):
        from_effects, effect_square = _move_effect_mean(model, old, expected.paper)
        beta_change += from_effects
        terms = steps.update_effect_covariance(model, old.terms, effect_square)
        terms *= _deviation_factors(model, expected, scale)
    return State(Iterate((old.beta + beta_change) / scale, covariance, terms), utilities / scale)


def update_covariance_and_scale(
    model: MixedModel, old: Array, residual_square: Float[Array, "D D"]
) -> tuple[Array, Float[Array, ""]]:
    """`steps.update_covariance` for errors of covariance scale² Σ, and that scale.

    The scale stays at 1 if some other parameter is fixed in units of utility.
    """
    if not model.scale_free:
        return steps.update_covariance(model, old, residual_square), jnp.ones(())
    if model.closed_form_covariance:
        square = kept_invertible(residual_square, residual_square[0, 0])
        return square / square[0, 0], jnp.sqrt(square[0, 0])
    covariance = model.parameterization.covariance.unpadded
    new = fisher_scoring(covariance, old, residual_square, any_scale=True)
    ratio = jnp.linalg.solve(covariance(new), residual_square)
    return new, jnp.sqrt(jnp.diag(ratio).mean())


def _move_effect_mean(
    model: MixedModel, old: Iterate, expected: Statistics
) -> tuple[Float[Array, " K"], Float[Array, "M M"]]:
    """Move the effects' mean into β, as far as it has matching coefficients.

    Returns:
        The change in β, and the mean of bb' afterwards.
    """
    shifts = model.location_shifts
    mean = expected.effect_mean
    weighted = jnp.linalg.solve(model.effect_covariance(model.terms(old)), shifts.effects).T
    amounts = jnp.linalg.solve(weighted @ shifts.effects, weighted @ mean)
    remainder = mean - shifts.effects @ amounts
    square = expected.effect_square + jnp.outer(remainder, remainder) - jnp.outer(mean, mean)
    return shifts.beta @ amounts, square


def _deviation_factors(
    model: MixedModel, expected: _ExpandedStatistics, scale: Float[Array, ""]
) -> Float[Array, " R"]:
    """What multiplies `Iterate.terms`: for a standard deviation, its multiplier over the scale."""
    transform = model.parameterization.terms
    information = model.members.T @ expected.information @ model.members
    # A parameter that scales no effect has no information. A 1 there keeps its multiplier at 1.
    information += jnp.diag(jnp.diag(information) == 0)
    multipliers = 1 + jnp.linalg.solve(information, expected.score @ model.members)
    factors = jnp.where(transform.is_sd, multipliers / scale, 1)
    return factors if model.closed_form_terms else factors[transform.free]
