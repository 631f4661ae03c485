"""Wide data: one row for each case."""

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxmnp.data.choice_data import ChoiceData
from jaxmnp.data.choices import positions
from jaxmnp.data.column import Where, some
from jaxmnp.data.labels import alternative_labels, label
from jaxmnp.data.table import Source, Table, read_table
from jaxmnp.data.variables import Variables
from jaxmnp.errors import DataError, listing, suggestion

Columns: TypeAlias = str | Mapping[Any, str | float]


def read_wide(
    source: Source,
    *,
    choice: str | None = None,
    alternatives: Iterable[object],
    varying: Mapping[str, Columns] | None = None,
    case: str | None = None,
    panel: str | None = None,
    weight: str | None = None,
    available: Columns | None = None,
) -> ChoiceData:
    """Read data that have one row for each case.

    Args:
        source: The path of a CSV file, or a pandas data frame.
        choice: The column of chosen labels. Leave it out for data that have no choices.
        alternatives: The labels, in order. They are compared as text.
        varying: For each variable that differs by alternative, a pattern such as "cost.{}", where
            {} stands for the label, or a mapping from each label to a column or a number.
        case: The column of case ids. By default the frame's index if it is unique, otherwise row
            numbers from 0.
        panel: The column that identifies the person who made the choice.
        weight: The column of case weights.
        available: A pattern or a mapping, as in `varying`, of columns that say whether an
            alternative could be chosen. One that a mapping leaves out always could.

    Raises:
        DataError: With the column, the first cases at fault and the remedy.
    """
    labels = alternative_labels(alternatives)
    table = read_table(source)
    roles = table.roles(case=case, choice=choice, panel=panel, weight=weight)
    cases = _cases(table, roles.get("case"))

    def name_cases(bad: np.ndarray) -> str:
        return some("case", cases[bad])

    if not isinstance(varying, Mapping | None):
        raise DataError(
            "varying= takes a mapping from each variable to its columns, such as "
            f"{{'cost': 'cost.{{}}'}}, not a {type(varying).__name__}."
        )
    sources = {
        str(name): _sources(table, columns, labels, f"varying[{name!r}]")
        for name, columns in (varying or {}).items()
    }
    for role, name in roles.items():
        if name in sources:
            raise DataError(f"{name!r} is both the {role} column and in varying=. Rename one.")
    is_open = _availability(table, available, labels, name_cases)
    rows = np.broadcast_to(np.arange(len(cases))[:, None], is_open.shape)
    variables = Variables(table, rows, is_open, cases, labels, roles, sources)
    if "choice" not in roles:
        return ChoiceData(variables, None)
    return ChoiceData(variables, positions(table.column(roles["choice"], name_cases), labels))


def _cases(table: Table, name: str | None) -> pd.Index:
    if name is None:
        return table.index if table.index.is_unique else pd.RangeIndex(len(table.index))
    codes, ids = table.column(name, table.name_rows).ids()
    if len(ids) < len(codes):
        raise DataError(
            f"Column {name!r} has more than one row for {some('case', ids[np.bincount(codes) > 1])}"
            ", but wide data have one row for each case. Remove the duplicate rows, or give the "
            "column as panel= if it identifies people."
        )
    return ids.rename(name)


def _sources(
    table: Table, columns: Columns, labels: tuple[str, ...], role: str, default: float | None = None
) -> tuple[str | float, ...]:
    """The column or the constant of each alternative."""
    if isinstance(columns, str) and "{}" in columns:
        return tuple(table.find(columns.replace("{}", name), role) for name in labels)
    if not isinstance(columns, Mapping):
        raise DataError(
            f"{role} takes a pattern in which {{}} stands for the alternative, such as 'x.{{}}', "
            f"or a mapping from alternatives to columns or numbers, not {columns!r:.60}."
        )
    given = {label(name): source for name, source in columns.items()}
    if len(given) < len(columns):
        raise DataError(f"{role} names an alternative twice. Labels are compared as text.")
    for name, source in given.items():
        if name not in labels:
            raise DataError(
                f"{role} names {name!r}, which is not an alternative. {suggestion(name, labels)}"
            )
        if isinstance(source, str):
            table.find(source, role)
        elif not isinstance(source, Real | np.bool_) or not math.isfinite(source):
            raise DataError(
                f"{role} must give {name!r} a column name or a finite number, not {source!r:.60}."
            )
    if default is not None:
        given = dict.fromkeys(labels, default) | given
    absent = [repr(name) for name in labels if name not in given]
    if absent:
        raise DataError(f"{role} leaves out {listing(absent)}. Give each a column, or a number.")
    return tuple(s if isinstance(s, str) else float(s) for s in map(given.__getitem__, labels))


def _availability(
    table: Table, available: Columns | None, labels: tuple[str, ...], where: Where
) -> Bool[np.ndarray, "N J"]:
    is_open = np.empty((len(table.index), len(labels)), dtype=bool)
    sources = _sources(table, {} if available is None else available, labels, "available=", 1)
    for j, source in enumerate(sources):
        if isinstance(source, str):
            is_open[:, j] = table.column(source, where).flags()
        elif source in (0, 1):
            is_open[:, j] = source
        else:
            raise DataError(f"available= gives {labels[j]!r} the number {source:g}. Use 1 or 0.")
    return is_open
