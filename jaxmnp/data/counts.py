"""Counts as the outcome: reading them, and turning them into single choices."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxmnp.data.choice_data import ChoiceData, reweighted, variables_of
from jaxmnp.data.limits import check_memory
from jaxmnp.data.variables import Variables
from jaxmnp.errors import DataError

# The least memory that one alternative of one case takes, in bytes.
_CELL_BYTES = 64


class Choices(NamedTuple):
    """Data with one choice for each case.

    Attributes:
        source: For each case, its position in the data that it was made from.
        repeats: How many choosers it stands for. Its weight includes that factor.
    """

    data: ChoiceData
    source: Int[np.ndarray, " N"]
    repeats: Int[np.ndarray, " N"]


def check_one_outcome(choice: object, count: object) -> None:
    if choice is not None and count is not None:
        raise DataError("choice= and count= both give the outcome. Drop one of them.")


def read_counts(variables: Variables, name: str) -> Int[np.ndarray, "N J"]:
    column = variables.column(name)
    numbers = column.numbers()
    if (bad := (numbers < 0) | (numbers != np.round(numbers)) | (numbers > 2**53)).any():
        column.refuse(
            bad,
            "count= takes whole numbers that are not negative. Multiply shares by the number of "
            "choosers, and round.",
        )
    if not numbers.any():
        raise DataError(f"{column.title} is zero everywhere, so nobody chose anything. Check it.")
    counts = np.zeros(variables.available.shape, np.int64)
    counts[variables.available] = numbers
    return counts


def as_choices(data: ChoiceData, singly: bool = False) -> Choices:
    """A weighted case for each alternative that some chose, or `singly` one for each chooser.

    A person's choices share their random terms, so in a panel they are always taken singly.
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
        source, chosen, repeats = (
            source.repeat(repeats),
            chosen.repeat(repeats),
            np.ones(count, int),
        )
    levels = [data.cases.to_flat_index()[source], np.array(data.alternatives, object)[chosen]]
    ids = pd.MultiIndex.from_arrays(levels, names=["case", "chosen"])
    variables = variables.take(source, ids)
    if not singly:
        weights = repeats if data.weights is None else repeats * data.weights[source]
        variables = reweighted(variables, weights)
    return Choices(ChoiceData(variables, chosen), source, repeats)


def tallied(data: ChoiceData, choices: Choices, chosen: Int[np.ndarray, " n"]) -> ChoiceData:
    """The data, with these choices in place of those that `as_choices` gave `singly`."""
    if data.counts is None:
        return data.with_choices(chosen)
    counts = np.zeros_like(data.counts)
    np.add.at(counts, (choices.source, chosen), 1)
    return ChoiceData(variables_of(data), None, counts)
