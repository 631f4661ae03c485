"""Each case's utilities and probabilities: for a newcomer, or for a person with past choices."""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmnp.data import ChoiceData
from jaxmnp.errors import warn
from jaxmnp.models.terms.distributions import DISTRIBUTIONS
from jaxmnp.numerics.devices import computing
from jaxmnp.postestimation import precision
from jaxmnp.postestimation.fitted import FittedModel
from jaxmnp.postestimation.individual import coefficient_draws
from jaxmnp.postestimation.probabilities.choose import predictors
from jaxmnp.postestimation.ratios import coefficient_covariance
from jaxmnp.runtime.progress import reported
from jaxmnp.simulators.base import ProbabilityMethod

# The draws for each case with which a prediction starts.
_DRAWS = 1024
# A posterior's rows share out the draws, but in no more than this number of parts.
_MOST_SHARES = 32


def utilities(fit: FittedModel, data: ChoiceData | None) -> pd.DataFrame:
    """The mean over people of utility without the errors; in a plain model, Xβ."""
    fit = fit.with_alternatives_of(data)
    data, design = fit.encode(data)
    priors = fit.specification.prior_probabilities(fit.params, design)
    for term, bound in zip(fit.specification.random, fit.specification.bound_terms, strict=True):
        if term._is_custom and not bound.normal:
            warn(
                f"These utilities leave out the term {term._describe()}, whose mean may not be "
                "zero. predict() allows for the whole term."
            )
    table = np.zeros(design.available.shape)
    for prior, of_class in zip(priors.T, fit.by_class, strict=True):
        specification = of_class.specification
        values = specification.values(of_class.params)
        values = values.replaced(coefficients=_mean_coefficients(of_class))
        without_terms = replace(specification, random=()).utilities(fit.encoding.layout)
        with computing():
            table += prior[:, None] * np.asarray(without_terms.mean(values, design))
    table[~design.available] = np.nan
    return pd.DataFrame(table, index=data.cases, columns=fit.specification.alternatives)


def _mean_coefficients(fit: FittedModel) -> Float[np.ndarray, " K+1"]:
    """The coefficients that give one class's mean utility. A random scale has a mean of 1."""
    specification = fit.specification
    means = specification.values(fit.params).coefficients
    rows = fit.predictive_rows(_DRAWS)
    for k in range(len(specification.coefficients)):
        if (distribution := specification.distribution(k)) is not None:
            moments = DISTRIBUTIONS[distribution].moments
            scales = np.sqrt(coefficient_covariance(specification, k, k, rows))
            means[k] = np.mean([moments(m, s)[0] for m, s in zip(rows[:, k], scales, strict=True)])
    for k in set(specification.units).intersection(specification.varied):
        # Values in money count by the price's coefficient, with which they may be correlated.
        draws = coefficient_draws(fit)(fit.params)
        changes = (draws - draws.mean(axis=1, keepdims=True)) @ draws[k] / draws[k].sum()
        changes[k] = 0
        means += changes
    return means


@reported("Predicting")
def predict(
    fit: FittedModel,
    rows: Float[np.ndarray, "S P"],
    data: ChoiceData | None,
    simulator: ProbabilityMethod | None,
    seed: int,
    given: ChoiceData | None,
) -> pd.DataFrame:
    """The probabilities, averaged over the rows of parameters, or over people's own draws."""
    fit = fit.with_alternatives_of(data, given)
    data, design = fit.encode(data)
    (predictor,) = predictors(fit, [data], given, simulator, seed)
    if predictor.own_rows is not None:
        rows = predictor.own_rows

    def compute(draws: int, draw_set: int) -> Float[np.ndarray, "N J"]:
        sets = draw_set * len(rows) + np.arange(len(rows))
        request = precision.Request(rows, draws // min(len(rows), _MOST_SHARES), sets)
        table = np.zeros(design.available.shape)
        for cases, by_row in predictor.chunks(design, request, None, None):
            table[cases] = by_row[..., 0].mean(axis=0)
        return table

    def twice(draws: int) -> precision.Attempt:
        first = compute(draws, 0)
        second = compute(draws, 1)
        error = precision.relative_error(np.abs(first - second) / 2, first)
        return precision.Attempt(first, draws, error)

    cells = predictor.cells(design)
    if simulator is not None or not cells or predictor.own_rows is not None:
        table = compute(_DRAWS, 0)
    else:
        attempt = precision.until_precise(twice, _DRAWS, 2 * cells)
        precision.warn_of_noise(attempt.error)
        table = attempt.values
    if missed := np.isnan(table).all(axis=1).sum():
        warn(
            f"In {missed:,} case(s) the simulator's draws missed every alternative, so the "
            "probabilities are NaN. Raise its draws, or use a smooth simulator such as GHK()."
        )
    return pd.DataFrame(table, index=data.cases, columns=fit.specification.alternatives)
