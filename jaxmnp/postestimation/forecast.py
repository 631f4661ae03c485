"""Each case's utilities and probabilities: for a newcomer, or for a person with past choices."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.special import softmax

from jaxmnp import validation
from jaxmnp.data import ChoiceData, Design
from jaxmnp.data.alignment import locate
from jaxmnp.errors import DataError, warn_of
from jaxmnp.models.terms.distributions import DISTRIBUTIONS
from jaxmnp.models.utility import utility
from jaxmnp.postestimation import precision
from jaxmnp.postestimation.held_out import sequence_logs
from jaxmnp.postestimation.prediction import DRAWS
from jaxmnp.simulators.base import ProbabilityMethod

if TYPE_CHECKING:
    from jaxmnp.results.result import Result

# Cells of the design to hold at a time, with a person's past repeated for each new choice.
_CELLS = 2**23


def utilities(fit: "Result", data: ChoiceData | None = None) -> pd.DataFrame:
    """Xβ, as cases by alternatives, with NaN where one is unavailable.

    A random coefficient is at its mean over people. Only differences within a case mean anything.
    """
    fit = fit._among(data)
    (data, design), specification = fit._encoded(data), fit._specification
    means = specification.values(fit._params).coefficients
    for k in range(len(specification.coefficients)):
        if (varying := specification.varying(k)) is not None:
            law, rows = DISTRIBUTIONS[varying[0]], fit._predictive(DRAWS)
            means[k] = np.mean([law.moments(row[k], row[varying[1]])[0] for row in rows])
    table = np.where(design.available, utility(means[None], fit._encoding.layout, design), np.nan)
    return pd.DataFrame(table, index=data.cases, columns=specification.alternatives)


def predict(
    fit: "Result",
    rows: Float[np.ndarray, "S P"],
    data: ChoiceData | None,
    simulator: ProbabilityMethod | None,
    seed: int,
    given: ChoiceData | None,
) -> pd.DataFrame:
    """The probabilities, averaged over the rows of parameters."""
    fit = fit._among(data, given)
    (data, design), predictor = fit._encoded(data), fit._predictor(simulator, seed)
    compute, cells = partial(predictor.mean, design, rows), predictor.cells(design)
    if given is not None:
        given, past = fit._encoded(given, choices=True)
        people = _known_people(data, given)
        if not all(term.per_occasion for term in fit._specification.random):
            assert given.panel is not None
            history = (past, given.panel, people)
            compute = partial(_given_past, fit, design, history, rows, simulator, seed)
            cells = int(design.available.sum() * (1 + len(given) / (given.panel.max() + 1)))

    def twice(draws: int) -> tuple[np.ndarray, float]:
        first, second = (compute(draws, number) for number in range(2))
        return first, precision.relative_error(np.abs(first - second) / 2, first)

    if simulator is not None or not cells:
        table = compute(DRAWS, 0)
    else:
        table, _, error = precision.until_precise(twice, DRAWS, 2 * cells)
        precision.warn_of_noise(error, stacklevel=3)
    if missed := np.isnan(table).all(axis=1).sum():
        message = (
            f"In {missed:,} case(s) the simulator's draws missed every alternative, so the "
            "probabilities are NaN. Raise its draws, or use a smooth simulator such as GHK()."
        )
        warn_of([message], stacklevel=3)
    return pd.DataFrame(table, index=data.cases, columns=fit._specification.alternatives)


def _known_people(data: ChoiceData, given: ChoiceData) -> Int[np.ndarray, " N"]:
    """The number in `given` of each case's person, or -1 for a newcomer."""
    if data.people is None or given.people is None:
        raise DataError("given= matches people by their ids. Read both data sets with panel=.")
    people = locate(data.people, given.people)[data.panel]
    if (people < 0).all():
        raise DataError("None of these people has a choice in given=. Check the ids in panel=.")
    return people


def _given_past(
    fit: "Result",
    design: Design,
    history: tuple[Design, Int[np.ndarray, " n"], Int[np.ndarray, " N"]],
    rows: Float[np.ndarray, "S P"],
    simulator: ProbabilityMethod | None,
    seed: int,
    draws: int,
    number: int,
) -> Float[np.ndarray, "N J"]:
    """P(j | past) is in proportion to the probability of the past choices followed by j."""
    past, panel, people = history
    lengths = np.append(np.bincount(panel), 0)
    starts, by_person = np.cumsum(lengths) - lengths, np.argsort(panel, kind="stable")
    case, chosen = np.nonzero(design.available)
    logs = np.full((len(rows), *design.available.shape), -np.inf)
    rng = validation.generator(seed, f"given {number}")
    step = max(1, _CELLS // ((lengths.max() + 1) * sum(x[0].size for x in design)))
    for first in range(0, len(case), step):
        own, choice = case[first : first + step], chosen[first : first + step]
        counts = lengths[people[own]]
        sequence = np.arange(len(own)).repeat(counts)
        within = np.arange(len(sequence)) - (np.cumsum(counts) - counts)[sequence]
        earlier = by_person[starts[people[own]][sequence] + within]
        new = Design(*(x[own] for x in design))._replace(chosen=choice.astype(np.int32))
        joined = Design(*(np.concatenate([x, y[earlier]]) for x, y in zip(new, past, strict=True)))
        owner = np.append(np.arange(len(own)), sequence)
        each = max(draws // len(rows), draws // 16)
        found, cases = sequence_logs(fit, joined, owner, rows, each, rng, simulator)
        logs[:, own[owner[cases]], choice[owner[cases]]] = found
    return softmax(logs, axis=2).mean(axis=0)
