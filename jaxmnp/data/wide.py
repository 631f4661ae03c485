"""Wide data: one row for each case."""

import math
from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxmnp.data.choice_data import ChoiceData
from jaxmnp.data.choices import positions
from jaxmnp.data.column import Where, some
from jaxmnp.data.incomplete import Gaps, checked_columns, find_gaps, incomplete_cases, open_rows
from jaxmnp.data.labels import alternative_labels, label, match
from jaxmnp.data.limits import check_grid
from jaxmnp.data.options import FileOptions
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
    drop_incomplete: bool | Iterable[str] = False,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
) -> ChoiceData:
    """Read data that have one row for each case.

    Args:
        source: The path of a text, Excel, Parquet or Stata file, or a pandas or polars frame.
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
        drop_incomplete: Leave out the cases that lack a value, and warn of how many. True looks
            in every column; a list of names, in those and in the columns that have a role here.
        sep: A text file's delimiter. This and the options below are detected unless given.
        decimal: The decimal mark, "." or ",". The other may then separate thousands.
        encoding: A text file's encoding.
        header: The number of lines above the column names.
        sheet: A worksheet's name, or its position from 0.

    Raises:
        DataError: With the column, the first cases at fault and the remedy.
    """
    labels = alternative_labels(alternatives)
    specifications = [*(varying.values() if isinstance(varying, Mapping) else ()), available]
    wanted = [case, choice, panel, weight, *_named(specifications, labels)]
    table = read_table(source, FileOptions(sep, decimal, encoding, header, sheet), wanted)
    check_grid(len(table.index), len(labels))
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
    flags = _sources(table, {} if available is None else available, labels, "available=", 1)
    dropped = None
    needed = [*roles.values(), *(name for name in flags if isinstance(name, str))]
    if (checked := checked_columns(table, drop_incomplete, needed, sources)) is not None:
        gaps = _gaps(table, checked, roles, labels, flags, sources.values())
        table, cases, dropped = _complete(table, cases, gaps)
    is_open = _availability(table, flags, labels, name_cases)
    rows = np.broadcast_to(np.arange(len(cases))[:, None], is_open.shape)
    known = flags if available else ()
    variables = Variables(table, rows, is_open, cases, labels, roles, sources, {}, dropped, known)
    if "choice" not in roles:
        return ChoiceData(variables, None)
    return ChoiceData(variables, positions(table.column(roles["choice"], name_cases), labels))


def _named(specifications: Iterable[object], labels: tuple[str, ...]) -> Iterator[str]:
    """The columns that patterns and mappings ask for. `_sources` refuses the malformed ones."""
    for columns in specifications:
        if isinstance(columns, str):
            yield from (columns.replace("{}", name) for name in labels)
        elif isinstance(columns, Mapping):
            yield from (name for name in columns.values() if isinstance(name, str))


def _gaps(
    table: Table,
    checked: list[str],
    roles: dict[str, str],
    labels: tuple[str, ...],
    flags: tuple[str | float, ...],
    varying: Iterable[tuple[str | float, ...]],
) -> Gaps:
    """The missing cells, but for those that describe only unavailable alternatives."""
    exempt = {roles.get("panel"): None, roles.get("choice"): labels}
    gaps = find_gaps(table, [name for name in checked if name != roles.get("case")], exempt)
    is_open = [open_rows(table, flag) if isinstance(flag, str) else flag != 0 for flag in flags]
    used: dict[str | float, Any] = {}
    for sources in varying:
        for source, rows in zip(sources, is_open, strict=True):
            if source not in roles.values():
                used[source] = used.get(source, False) | rows
    return {name: rows & used.get(name, True) for name, rows in gaps.items()}


def _complete(table: Table, cases: pd.Index, gaps: Gaps) -> tuple[Table, pd.Index, pd.Index]:
    """The rows and the ids of the complete cases, and the ids of the others."""
    incomplete = incomplete_cases(gaps, np.arange(len(cases)), cases)
    return table.take(~incomplete), cases[~incomplete], cases[incomplete]


def _cases(table: Table, name: str | None) -> pd.Index:
    if name is None:
        return table.index if table.index.is_unique else pd.RangeIndex(len(table.index))
    codes, ids = table.case_ids(name)
    if len(ids) < len(codes):
        raise DataError(
            f"Column {name!r} has more than one row for {some('case', ids[np.bincount(codes) > 1])}"
            ", but wide data have one row for each case. Remove the duplicate rows, or give the "
            "column as panel= if it identifies people."
        )
    return ids


def _sources(
    table: Table, columns: Columns, labels: tuple[str, ...], role: str, default: float | None = None
) -> tuple[str | float, ...]:
    """The column or the constant of each alternative."""
    if isinstance(columns, str) and "{}" in columns:
        names = tuple(table.find(columns.replace("{}", name), role) for name in labels)
        if len(set(names)) < len(names):
            raise DataError(
                f"{role} finds one column for alternatives that differ only in letter case. Give "
                "each its own column, or use a mapping."
            )
        return names
    if not isinstance(columns, Mapping):
        raise DataError(
            f"{role} takes a pattern in which {{}} stands for the alternative, such as 'x.{{}}', "
            f"or a mapping from alternatives to columns or numbers, not {columns!r:.60}."
        )
    given = {}
    for key, source in columns.items():
        position = match(key, labels)
        given[label(key) if position is None else labels[position]] = source
    if len(given) < len(columns):
        raise DataError(f"{role} names an alternative twice. Labels are compared as text.")
    for name, source in given.items():
        if name not in labels:
            raise DataError(
                f"{role} names {name!r}, which is not an alternative. {suggestion(name, labels)}"
            )
        if isinstance(source, str):
            given[name] = table.find(source, role)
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
    table: Table, sources: tuple[str | float, ...], labels: tuple[str, ...], where: Where
) -> Bool[np.ndarray, "N J"]:
    is_open = np.empty((len(table.index), len(labels)), dtype=bool)
    for j, source in enumerate(sources):
        if isinstance(source, str):
            is_open[:, j] = table.column(source, where).flags()
        elif source in (0, 1):
            is_open[:, j] = source
        else:
            raise DataError(f"available= gives {labels[j]!r} the number {source:g}. Use 1 or 0.")
    return is_open
