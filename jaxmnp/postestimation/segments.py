"""A question's table for each segment of the data."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxmnp.data import ChoiceData
from jaxmnp.data.alignment import reordering
from jaxmnp.data.choice_data import sizes, variables_of
from jaxmnp.data.labels import match
from jaxmnp.errors import DataError, listing

Masks = dict[Any, Bool[np.ndarray, " N"]]


def values_by_case(data: ChoiceData, column: str, role: str) -> pd.Series:
    """A column that has one value for each case, under the name that the data give it."""
    variables = variables_of(data)
    inside = variables.inside(variables.outside)
    # An opt-out's cells may be blank.
    variables = inside if inside.counts.all() else variables
    name = variables.find(column, role)
    variables.groups(name, role)
    cells = pd.Series(variables.column(name, role).natural())
    return cells.iloc[variables.starts].reset_index(drop=True).rename(name)


def _masks(data: ChoiceData, by: str) -> tuple[str, Masks]:
    """The cases of each segment that has some weight, in the order of the segments' labels."""
    values = values_by_case(data, by, "by=")
    codes, labels = pd.factorize(values, sort=True)
    weights = np.bincount(codes, sizes(data))
    return str(values.name), {label: codes == k for k, label in enumerate(labels) if weights[k]}


def by_segment(
    question: Callable[[ChoiceData], pd.DataFrame], data: ChoiceData, by: str | None
) -> pd.DataFrame:
    """The question's table. With `by`, the segment is the first level of its index."""
    if by is None:
        return question(data)
    name, masks = _masks(data, by)
    tables = {label: question(data.subset(mask)) for label, mask in masks.items()}
    return pd.concat(tables, names=[name])


def change_by_segment(
    question: Callable[[ChoiceData, ChoiceData], pd.DataFrame],
    data: ChoiceData,
    baseline: ChoiceData,
    by: str | None,
) -> pd.DataFrame:
    """As `by_segment`, for two sides. A case that is on both keeps its segment of the baseline."""
    if by is None:
        return question(data, baseline)
    order = reordering(baseline.cases, data.cases)
    if order is None:
        name, before = _masks(baseline, by)
        _, after = _masks(data, by)
        if unmatched := before.keys() ^ after.keys():
            raise DataError(
                f"Only one side has the segment {listing(map(repr, unmatched))} of {name!r}. Leave "
                "its cases out with subset()."
            )
    elif match(by, variables_of(baseline).names) is None:
        name, after = _masks(data, by)
        before = {label: mask[order] for label, mask in after.items()}
    else:
        name, before = _masks(baseline, by)
        after = {label: mask[np.argsort(order)] for label, mask in before.items()}
    tables = {
        label: question(data.subset(after[label]), baseline.subset(mask))
        for label, mask in before.items()
    }
    return pd.concat(tables, names=[name])
