"""Turning counts of choosers into single choices, and back."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxmnp.data.choice_data import ChoiceData, reweighted, variables_of, with_outcome
from jaxmnp.data.limits import check_memory

# The least memory that one alternative of one case takes, in bytes.
_CELL_BYTES = 64


class Choices(NamedTuple):
    """Data with one choice for each case.

    Attributes:
        source: For each case, the position of the original case that it was made from.
        repeats: The number of choosers that each case stands for. The weights include this factor.
    """

    data: ChoiceData
    source: Int[np.ndarray, " N"]
    repeats: Int[np.ndarray, " N"]


def as_choices(data: ChoiceData, singly: bool = False) -> Choices:
    """The data with one choice in each case.

    Counts become a weighted case for each alternative that somebody chose, or with `singly` a case
    for each chooser. A person's choices share their random terms, so a panel is always taken
    singly.
    """
    variables = variables_of(data)
    if data.counts is None:
        return Choices(data, np.arange(len(data)), np.ones(len(data), int))
    source, chosen = np.nonzero(data.counts)
    repeats = data.counts[source, chosen]
    singly = singly or data.panel is not None
    count = int(repeats.sum()) if singly else len(source)
    what = f"{count:,} separate choices"
    check_memory(_CELL_BYTES * count * len(data.alternatives), what, "Use fewer cases or choices.")
    if singly:
        source = source.repeat(repeats)
        chosen = chosen.repeat(repeats)
        repeats = np.ones(count, int)
    levels = [data.cases.to_flat_index()[source], np.array(data.alternatives, object)[chosen]]
    ids = pd.MultiIndex.from_arrays(levels, names=["case", "chosen"])
    variables = variables.take(source, ids)
    if not singly:
        weights = repeats if data.weights is None else repeats * data.weights[source]
        variables = reweighted(variables, weights)
    return Choices(ChoiceData(variables, chosen), source, repeats)


def tallied(data: ChoiceData, choices: Choices, chosen: Int[np.ndarray, " n"]) -> ChoiceData:
    """The data with new counts, from a choice for each case of `as_choices(data, singly=True)`."""
    counts = np.zeros(data.available.shape, np.intp)
    np.add.at(counts, (choices.source, chosen), 1)
    return with_outcome(data, counts=counts)
