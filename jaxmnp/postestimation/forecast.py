"""Each case's utilities and probabilities: for a newcomer, or for a person with past choices."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.special import softmax

from jaxmnp import validation
from jaxmnp.data import ChoiceData, Design
from jaxmnp.data.alignment import locate
from jaxmnp.data.ranks import joined
from jaxmnp.errors import DataError, warn
from jaxmnp.models.terms.distributions import DISTRIBUTIONS
from jaxmnp.numerics.devices import computing
from jaxmnp.postestimation import precision
from jaxmnp.postestimation.fitted import FittedModel
from jaxmnp.postestimation.held_out import sequence_logs
from jaxmnp.postestimation.individual import coefficient_draws
from jaxmnp.postestimation.prediction import DRAWS, Predictor, as_if_chosen, cells_per_case
from jaxmnp.postestimation.ratios import coefficient_covariance
from jaxmnp.simulators.base import ProbabilityMethod

# Cells of the design in memory at a time, with a person's past repeated for each new choice.
_CELLS_AT_A_TIME = 2**23
# A posterior's rows share out the draws, but in no more than this number of parts.
_MOST_SHARES = 16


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
    rows = fit.predictive_rows(DRAWS)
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


def predict(
    fit: FittedModel,
    rows: Float[np.ndarray, "S P"],
    data: ChoiceData | None,
    simulator: ProbabilityMethod | None,
    seed: int,
    given: ChoiceData | None,
) -> pd.DataFrame:
    """The probabilities, averaged over the rows of parameters."""
    fit = fit.with_alternatives_of(data, given)
    data, design = fit.encode(data)
    predictor = Predictor(fit, simulator, seed)
    compute = partial(predictor.mean, design, rows)
    cells = predictor.cells(design)
    if given is not None:
        given, past_design = fit.encode_choices(given)
        person_of_case = _match_people(data, given)
        if fit.specification.remembers_people:
            assert given.panel is not None
            past = (past_design, given.panel)
            compute = partial(_given_past, predictor, design, person_of_case, past, rows)
            choices_per_person = len(given) / (given.panel.max() + 1)
            cells = int(design.available.sum() * (1 + choices_per_person))

    def twice(draws: int) -> precision.Attempt:
        first = compute(draws, 0)
        second = compute(draws, 1)
        error = precision.relative_error(np.abs(first - second) / 2, first)
        return precision.Attempt(first, draws, error)

    if simulator is not None or not cells:
        table = compute(DRAWS, 0)
    else:
        attempt = precision.until_precise(twice, DRAWS, 2 * cells)
        precision.warn_of_noise(attempt.error)
        table = attempt.values
    if missed := np.isnan(table).all(axis=1).sum():
        warn(
            f"In {missed:,} case(s) the simulator's draws missed every alternative, so the "
            "probabilities are NaN. Raise its draws, or use a smooth simulator such as GHK()."
        )
    return pd.DataFrame(table, index=data.cases, columns=fit.specification.alternatives)


def _match_people(data: ChoiceData, given: ChoiceData) -> Int[np.ndarray, " N"]:
    """The number in `given` of each case's person, or -1 for a newcomer."""
    if data.people is None or given.people is None:
        raise DataError("given= matches people by their ids. Read both data sets with panel=.")
    people = locate(data.people, given.people)[data.panel]
    if (people < 0).all():
        raise DataError("None of these people has a choice in given=. Check the ids in panel=.")
    return people


def _given_past(
    predictor: Predictor,
    design: Design,
    person_of_case: Int[np.ndarray, " N"],
    past: tuple[Design, Int[np.ndarray, " n"]],
    rows: Float[np.ndarray, "S P"],
    draws: int,
    draw_set: int,
) -> Float[np.ndarray, "N J"]:
    """P(j | past) is in proportion to the probability of the past choices followed by j.

    So there is one sequence of choices for each available alternative of each new case. `past`
    has the earlier choices and the person who made each; `person_of_case` numbers people alike.
    """
    past_design, past_panel = past
    # The last length is a newcomer's, whose number is -1.
    lengths = np.append(np.bincount(past_panel), 0)
    starts = np.cumsum(lengths) - lengths
    by_person = np.argsort(past_panel, kind="stable")
    all_cases, all_choices = np.nonzero(design.available)
    logs = np.full((len(rows), *design.available.shape), -np.inf)
    rng = validation.generator(predictor.seed, f"given {draw_set}")
    draws_per_row = draws // min(len(rows), _MOST_SHARES)
    chunk = max(1, _CELLS_AT_A_TIME // ((lengths.max() + 1) * cells_per_case(design)))
    for first in range(0, len(all_cases), chunk):
        cases = all_cases[first : first + chunk]
        choices = all_choices[first : first + chunk]
        people = person_of_case[cases]
        counts = lengths[people]
        # For each copy of an earlier choice: its sequence, its position there, and its source.
        sequence = np.arange(len(cases)).repeat(counts)
        position = np.arange(len(sequence)) - (np.cumsum(counts) - counts)[sequence]
        source = by_person[starts[people][sequence] + position]
        sequences = joined(as_if_chosen(design, cases, choices), past_design.take(source))
        panel = np.append(np.arange(len(cases)), sequence)
        by_sequence, first_cases = sequence_logs(
            predictor.fit, sequences, panel, rows, draws_per_row, rng, predictor.simulator
        )
        order = panel[first_cases]
        logs[:, cases[order], choices[order]] = by_sequence
    return softmax(logs, axis=2).mean(axis=0)
