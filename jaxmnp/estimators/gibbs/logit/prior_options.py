"""From the options of a user's prior to the `PopulationPrior` of a logit."""

import numpy as np
from jaxtyping import Float

from jaxmnp.errors import ModelError, listing
from jaxmnp.estimators.gibbs.logit.prior import MeanPrior, PopulationPrior
from jaxmnp.estimators.gibbs.posterior_density import EffectPrior
from jaxmnp.estimators.problem import Problem
from jaxmnp.models.priors.base import Prior
from jaxmnp.models.priors.covariance import NormalizedPrior
from jaxmnp.models.priors.hyperparameters import Wishart


def population_prior(
    problem: Problem,
    prior: Prior,
    beta_mean: Float[np.ndarray, " K"],
    beta_precision: Float[np.ndarray, "K K"],
    effects: EffectPrior,
) -> PopulationPrior:
    """The default priors of the whitened β and of D, changed by the prior's `random_` options."""
    specification = problem.specification
    size = effects.structure.size
    means = MeanPrior(np.zeros(size), np.zeros((size, len(beta_mean))), np.zeros(size))
    if not prior._population_options():
        return PopulationPrior(beta_mean, beta_precision, means, effects, None)

    assert isinstance(prior, NormalizedPrior)
    names = tuple(name for term in specification.bound_terms for name in term.effects)
    wishart = prior._random_wishart(names)
    if wishart is not None:
        _check_wishart(wishart, effects)
    if prior.random_mean_weight is not None:
        means = _mean_prior(problem, prior, prior.random_mean_weight)
        beta_precision = _flat_along(problem, beta_precision, specification.varied)
    return PopulationPrior(beta_mean, beta_precision, means, effects, wishart)


def _check_wishart(wishart: Wishart, effects: EffectPrior) -> None:
    largest = int(effects.block_sizes.max())
    if wishart.df <= largest - 1:
        raise ModelError(
            f"random_nu={wishart.df:g} is too small for the prior of {largest} correlated terms to "
            f"be proper. Give more than {largest - 1}."
        )
    free = np.eye(len(wishart.scale), dtype=bool)
    for first, last in effects.structure.blocks:
        free[first:last, first:last] = True
    if wishart.scale[~free].any():
        raise ModelError(
            "random_scale= has an entry for two random terms that the model makes independent. Set "
            "it to 0, or put them in one term with correlated=True."
        )
    if any(np.ptp(np.diag(wishart.scale)[members > 0]) for members in effects.members):
        raise ModelError(
            "random_scale= differs between random terms that share a standard deviation. Give them "
            "the same number."
        )


def _mean_prior(problem: Problem, prior: Prior, weight: float) -> MeanPrior:
    specification = problem.specification
    positions = specification.varied
    if not positions:
        raise ModelError(
            "random_mean_weight= is for the means of RandomCoefficients, and this model has none. "
            "Leave it out."
        )
    names = [specification.coefficients[k] for k in positions]
    free = np.flatnonzero(np.isnan(specification.split(problem.fixed).coefficients))
    if fixed := [name for k, name in zip(positions, names, strict=True) if k not in free]:
        raise ModelError(
            f"random_mean_weight= gives {listing(map(repr, fixed))} a prior, but fixed= holds it. "
            "Leave out one of them."
        )
    free_names = tuple(specification.coefficients[k] for k in free)
    given = prior._named_variances(free_names)
    if twice := [name for name in names if name in given]:
        raise ModelError(
            f"random_mean_weight= and coefficient_variance= both set the prior variance of "
            f"{listing(map(repr, twice))}. Leave it out of coefficient_variance=."
        )
    prior_means = np.zeros(len(specification.coefficients))
    prior_means[free], _ = prior._coefficients(free_names, np.eye(len(free)))

    terms = specification.bound_terms
    applies = np.concatenate([np.full(term.effect.size, bool(term.varied)) for term in terms])
    selector = np.zeros((len(applies), len(prior_means)))
    selector[applies, positions] = np.sqrt(weight)
    transform = problem.parameterization.coefficients
    return MeanPrior(
        offset=selector @ (prior_means - np.asarray(transform.offset)),
        loadings=selector @ np.asarray(transform.basis),
        applies=applies.astype(float),
    )


def _flat_along(
    problem: Problem, precision: Float[np.ndarray, "K K"], positions: list[int]
) -> Float[np.ndarray, "K K"]:
    """The whitened β's precision, made flat in the coefficients at `positions` and no others."""
    directions = np.asarray(problem.parameterization.coefficients.whitening)[:, positions]
    directions = np.linalg.qr(directions)[0]
    cross = directions.T @ precision
    return precision - cross.T @ np.linalg.lstsq(cross @ directions, cross)[0]
