"""Labelled series and frames, put in the order of the data's cases and alternatives."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxmnp.data.column import warn_of_data
from jaxmnp.data.labels import label, matches
from jaxmnp.data.variables import Variables
from jaxmnp.errors import DataError, listing


def locate(wanted: pd.Index, given: pd.Index) -> Int[np.ndarray, " wanted"]:
    """The position of each wanted id among the given ids, or -1. Ids are compared as text."""
    if wanted.equals(given):
        return np.arange(len(wanted))
    if given.nlevels > 1 and None not in given.names and set(given.names) == set(wanted.names):
        given = given.reorder_levels(wanted.names)
    known = _as_text(given)
    if wanted.nlevels != given.nlevels or not known.is_unique:
        return np.full(len(wanted), -1)
    return known.get_indexer(_as_text(wanted))


def reordering(wanted: pd.Index, given: pd.Index) -> Int[np.ndarray, " wanted"] | None:
    """The position of each wanted id among the given ids; None unless both hold the same ids."""
    if len(wanted) != len(given):
        return None
    order = locate(wanted, given)
    return order if (order >= 0).all() else None


def _as_text(index: pd.Index) -> pd.MultiIndex:
    levels = (index.get_level_values(k) for k in range(index.nlevels))
    return pd.MultiIndex.from_arrays([[*map(label, level)] for level in levels])


def aligned(values: Any, variables: Variables, needed: Bool[np.ndarray, "N J"], title: str) -> Any:
    """Labelled values as an array by case, or by case and alternative. Unlabelled ones are kept."""
    if isinstance(values, Mapping):
        values = pd.Series(values)
    if isinstance(values, pd.Series) and values.index.nlevels == variables.cases.nlevels + 1:
        if not values.index.is_unique:
            raise DataError(f"{title} repeats a case and alternative. Give each one value.")
        swapped = values.index.names[0] == _alternative_column(variables)
        values = values.unstack(0 if swapped else -1)
    if isinstance(values, pd.DataFrame):
        table = values.to_numpy()[case_rows(values.index, variables, title)]
        return _by_alternative(table, values.columns, variables, needed, title)
    if not isinstance(values, pd.Series):
        return values
    positions = _label_positions(values.index, variables)
    in_order = _is_default(values.index) and len(values) == len(variables.cases)
    if (positions >= 0)[needed].all() and not in_order:
        named_as_alternatives = values.index.name == _alternative_column(variables)
        if named_as_alternatives or (_rows(values.index, variables) < 0).any():
            return values.to_numpy()[positions]
        if values.index.name is None and variables.case_columns:
            raise DataError(
                f"{title} has labels that fit both the cases and the alternatives. Give a series "
                "whose index has the name of the column that you mean."
            )
    return values.to_numpy()[case_rows(values.index, variables, title)]


def _alternative_column(variables: Variables) -> str:
    return variables.roles.get("alternative") or variables.sampled or "alternative"


def _is_default(index: pd.Index) -> bool:
    """Whether the index only counts from 0, as when nobody gave labels."""
    return index.name is None and index.equals(pd.RangeIndex(len(index)))


def _rows(index: pd.Index, variables: Variables) -> Int[np.ndarray, " N"]:
    """Each case's position in the index, or -1. An index named as the panel holds people's ids."""
    panel = variables.roles.get("panel")
    people = variables.people()
    if people is not None and index.names == [panel] and variables.case_columns != (panel,):
        return locate(people, index)[variables.groups(panel, "panel=")]
    # An unnamed index may hold the source's row numbers, which only happen to include the ids.
    unnamed = index.names == [None] and bool(variables.case_columns)
    if unnamed and (len(index) > len(variables.cases) or _is_default(index)):
        return np.full(len(variables.cases), -1)
    return locate(variables.cases, index)


def case_rows(index: pd.Index, variables: Variables, title: str) -> Int[np.ndarray, " N"]:
    """The row of each case: by label if every case has one, and otherwise in order."""
    rows = _rows(index, variables)
    if (rows >= 0).all():
        return rows
    missing = f"{title} has no label for {variables.name_cases(rows < 0)}"
    named = any(name in variables.case_columns for name in index.names)
    if len(index) != len(rows) or (named and index.is_unique):
        raise DataError(f"{missing}. Index it by the ids in data.cases, each once.")
    remedy = "Index it by data.cases, or pass an array."
    if not _is_default(index):
        warn_of_data(f"{missing}, so its rows are taken in order. {remedy}")
    elif (by_label := locate(variables.cases, index)).min() == 0 and (np.diff(by_label) < 0).any():
        doubt = f"{title} is numbered from 0, as the cases are in another order"
        warn_of_data(f"{doubt}. Its rows are taken in order. {remedy}")
    return np.arange(len(rows))


def _label_positions(labels: pd.Index, variables: Variables) -> Int[np.ndarray, "N J"]:
    """The position among the labels of each cell's alternative, or -1."""
    codes, ids = variables.label_codes
    positions = matches(ids, [*map(label, labels)])
    return np.append(positions, -1)[codes]


def _by_alternative(
    table: np.ndarray,
    columns: pd.Index,
    variables: Variables,
    needed: Bool[np.ndarray, "N J"],
    title: str,
) -> np.ndarray:
    """The table with its columns in the order of the alternatives."""
    if columns.nlevels > 1:
        columns = columns.get_level_values(-1)
    positions = _label_positions(columns, variables)
    if (positions >= 0)[needed].all():
        return np.take_along_axis(table, positions, axis=1)
    if len(columns) == 1:
        return table
    absent = pd.unique(variables.cell_labels[needed & (positions < 0)])
    missing = f"{title} has no column for {listing(map(repr, absent))}"
    if len(columns) != needed.shape[1] or ((positions >= 0).any() and not _is_default(columns)):
        raise DataError(f"{missing}. Label its columns with the alternatives.")
    if not _is_default(columns):
        remedy = "Name them as the alternatives, or pass an array."
        warn_of_data(f"{missing}, so its columns are taken in order. {remedy}")
    return table
