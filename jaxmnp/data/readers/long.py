"""Long data: one row for each alternative of each case."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from jaxmnp.data.choice_data import ChoiceData
from jaxmnp.data.column import Column, some
from jaxmnp.data.counts import check_one_outcome, read_counts
from jaxmnp.data.files.options import FileOptions
from jaxmnp.data.files.table import Source, Table, read_table
from jaxmnp.data.labels import label, matches
from jaxmnp.data.limits import check_grid
from jaxmnp.data.readers.alternatives import labelled, outside_label, unlabelled
from jaxmnp.data.readers.choices import long_choices
from jaxmnp.data.readers.incomplete import (
    Gaps,
    checked_columns,
    find_gaps,
    incomplete_cases,
    open_rows,
)
from jaxmnp.data.variables import Variables
from jaxmnp.errors import DataError, listing


def read_long(
    source: Source,
    *,
    case: str | Sequence[str],
    alternative: str | None = None,
    choice: str | None = None,
    count: str | None = None,
    outside: object = None,
    alternatives: Iterable[object] | None = None,
    panel: str | None = None,
    weight: str | None = None,
    available: str | None = None,
    drop_incomplete: bool | Iterable[str] = False,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
) -> ChoiceData:
    """Read data that have one row for each alternative of each case.

    Args:
        source: The path of a text, Excel, Parquet or Stata file, or a pandas or polars frame.
        case: The column that identifies a choice situation, or several that do so together, such
            as ["person", "task"].
        alternative: The column of alternatives' labels, which are compared as text. Without it, a
            case's rows are its alternatives, numbered from 1.
        choice: The column that marks the chosen row (0/1, true/false, yes/no) or repeats the
            chosen label. Leave it out for data that have no choices.
        count: In place of `choice`, the column of how many chose each alternative.
        outside: The label of an opt-out. Its cells in a formula's first and third parts are
            ignored, and it always has a constant.
        alternatives: Every alternative, in order. By default, the order of first appearance.
        panel: The column that identifies the person who made the choice.
        weight: The column of case weights.
        available: The column that says whether a row's alternative could be chosen. An
            alternative without a row is unavailable too.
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
    options = FileOptions(sep, decimal, encoding, header, sheet)
    named = dict(alternative=alternative, choice=choice, count=count, panel=panel, weight=weight)
    named["available"] = available
    wanted = [*(case if isinstance(case, list | tuple) else [case]), *named.values()]
    table = read_table(source, options, wanted)
    ids = table.case_columns(case)
    roles = table.roles(**named)
    check_one_outcome(choice, count)
    _check_roles(ids, roles, alternatives)
    ids = _with_person(table, ids, roles)
    dropped = None
    if (
        checked := checked_columns(table, drop_incomplete, [*ids, *roles.values()], {})
    ) is not None:
        table, dropped = _complete(table, checked, ids, roles, outside)
    case_codes, cases = table.case_ids(ids)

    def name_cases(bad: np.ndarray) -> str:
        return some("case", cases[np.unique(case_codes[bad])]) + table.at_line(np.flatnonzero(bad))

    layout = {"case": ids[0] if len(ids) == 1 else ids, "alternative": roles.get("alternative")}
    layout |= {role: roles[role] for role in ("available", "weight") if role in roles}
    if "alternative" in roles:
        column = table.column(roles["alternative"], name_cases)
        codes, labels, sampled = labelled(column, alternatives, case_codes, outside)
        _check_distinct(column, column.ids()[0] if sampled else codes, case_codes, ids)
    else:
        codes, labels, sampled = unlabelled(case_codes)
    check_grid(len(cases), len(labels))
    rows = np.full((len(cases), len(labels)), -1)
    rows[case_codes, codes] = np.arange(len(codes))
    is_open = rows >= 0
    if "available" in roles:
        is_open[case_codes, codes] = table.column(roles["available"], name_cases).flags()
    own_ids = roles.pop("alternative") if sampled else None
    variables = Variables(
        table=table,
        rows=rows,
        available=is_open,
        cases=cases,
        alternatives=labels,
        roles=roles,
        dropped=dropped,
        case_columns=ids,
        outside=outside_label(outside, labels),
        sampled=own_ids,
        layout=layout,
    )
    variables.check_open()
    if "count" in roles:
        return ChoiceData(variables, None, read_counts(variables, roles["count"]))
    return ChoiceData(variables, long_choices(variables) if "choice" in roles else None)


def _check_roles(ids: tuple[str, ...], roles: dict[str, str], alternatives: object) -> None:
    if "alternative" not in roles:
        if alternatives is not None:
            raise DataError("alternatives= lists the labels in a column. Name it as alternative=.")
    elif roles["alternative"] in (*ids, roles.get("choice")):
        raise DataError(
            f"Column {roles['alternative']!r} is given as alternative= and also as case= or "
            "choice=. Each needs a column of its own."
        )


def _with_person(table: Table, ids: tuple[str, ...], roles: dict[str, str]) -> tuple[str, ...]:
    """The columns that identify a case. Where tasks are numbered within people, that takes both."""
    panel = roles.get("panel")
    if panel is None or panel in ids:
        return ids
    try:
        cells = pd.DataFrame({name: table.columns[name] for name in (panel, *ids)})
        if cells.groupby(list(ids), observed=True, sort=False)[panel].nunique().max() < 2:
            return ids
        tasks, cases = (table.case_ids(names)[0] for names in (ids, (panel, *ids)))
    except (DataError, TypeError):  # the reader names the fault later
        return ids
    # A slip in a few rows' person splits few cases, and leaves some with one row.
    restarts = cases.max() + 1 >= 2 * (tasks.max() + 1) and np.bincount(cases).mean() > 1.5
    return (panel, *ids) if restarts else ids


def _check_distinct(
    column: Column, codes: np.ndarray, case_codes: np.ndarray, ids: tuple[str, ...]
) -> None:
    keys = case_codes.astype(np.int64) * (int(codes.max()) + 1) + codes
    repeated = pd.Series(keys).duplicated().to_numpy()
    if repeated.any():
        first = label(column.values.iloc[int(repeated.argmax())])
        raise DataError(
            f"{column.title} has the same alternative in more than one row of "
            f"{column.where(repeated)} (first {first!r}). Remove the duplicate rows. If column "
            f"{listing(map(repr, ids))} identifies people, give it as panel=, and as case= a "
            "column that identifies each choice. If tasks are numbered within people, give both, "
            "as in case=['person', 'task']."
        )


def _complete(
    table: Table, checked: list[str], ids: tuple[str, ...], roles: dict[str, str], outside: object
) -> tuple[Table, pd.Index]:
    """The rows of the complete cases, and the ids of the others."""
    codes, cases = table.case_ids(ids)
    if "alternative" in roles:
        places, distinct = pd.factorize(table.columns[roles["alternative"]], use_na_sentinel=False)
        labels = list(map(label, distinct))
    else:
        places, labels = unlabelled(codes).codes, list(unlabelled(codes).labels)
    exempt = {
        roles.get("panel"): None,
        roles.get("alternative"): labels,
        roles.get("choice"): labels,
    }
    gaps = find_gaps(table, [name for name in checked if name not in ids], exempt)
    if "available" in roles:
        is_open = open_rows(table, roles["available"])
        gaps = {
            name: rows & (is_open | (name == roles.get("alternative")))
            for name, rows in gaps.items()
        }
    inside = (matches(labels, [] if outside is None else [label(outside)]) < 0)[places]
    gaps = {name: rows & (inside | (name in roles.values())) for name, rows in gaps.items()}
    _refuse_opt_out(gaps, places, labels)
    incomplete = incomplete_cases(gaps, codes, cases)
    return table.take(~incomplete[codes]), cases[incomplete]


def _refuse_opt_out(gaps: Gaps, places: np.ndarray, labels: list[str]) -> None:
    """Dropping the cases that offer an opt-out would drop nearly all."""
    sizes = np.bincount(places, minlength=len(labels))
    for name, rows in gaps.items():
        (blank,) = np.nonzero(np.bincount(places[rows], minlength=len(labels)) == sizes)
        if len(blank) == 1 and sizes[blank[0]] == sizes.max() > 1:
            raise DataError(
                f"Column {name!r} is blank in every row of {labels[blank[0]]!r}. If that is an "
                f"opt-out, declare it with outside={labels[blank[0]]!r}. Otherwise give "
                "drop_incomplete= only the columns that the model uses."
            )
