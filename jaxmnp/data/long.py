"""Long data: one row for each alternative of each case."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxmnp.data.choice_data import ChoiceData
from jaxmnp.data.choices import long_choices, positions
from jaxmnp.data.column import Column, some
from jaxmnp.data.incomplete import checked_columns, find_gaps, incomplete_cases, open_rows
from jaxmnp.data.labels import alternative_labels, fold, label
from jaxmnp.data.limits import MAX_ALTERNATIVES, check_grid
from jaxmnp.data.options import FileOptions
from jaxmnp.data.table import Source, Table, read_table
from jaxmnp.data.variables import Variables
from jaxmnp.errors import DataError, listing


def read_long(
    source: Source,
    *,
    case: str,
    alternative: str,
    choice: str | None = None,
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
        case: The column that identifies a choice situation.
        alternative: The column of alternatives' labels, which are compared as text.
        choice: The column that marks the chosen row (0/1, true/false, yes/no) or repeats the
            chosen label. Leave it out for data that have no choices.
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
    table = read_table(source, options, [case, alternative, choice, panel, weight, available])
    roles = {
        "case": table.find(case, "case="),
        "alternative": table.find(alternative, "alternative="),
    }
    roles |= table.roles(choice=choice, panel=panel, weight=weight, available=available)
    if roles["alternative"] in (roles["case"], roles.get("choice")):
        raise DataError(
            f"Column {roles['alternative']!r} is given as alternative= and also as case= or "
            "choice=. Each needs a column of its own."
        )
    dropped = None
    if (checked := checked_columns(table, drop_incomplete, roles.values(), {})) is not None:
        table, dropped = _complete(table, checked, roles)
    case_codes, cases = table.case_ids(roles["case"])

    def name_cases(bad: np.ndarray) -> str:
        return some("case", cases[np.unique(case_codes[bad])])

    column = table.column(roles["alternative"], name_cases)
    codes, labels = _alternatives(column, alternatives, case_codes)
    check_grid(len(cases), len(labels))
    rows = np.full((len(cases), len(labels)), -1)
    rows[case_codes, codes] = np.arange(len(codes))
    is_open = rows >= 0
    if is_open.sum() < len(codes):
        repeated = rows[case_codes, codes] != np.arange(len(codes))
        raise DataError(
            f"{column.title} has the same alternative in more than one row of "
            f"{name_cases(repeated)} (first {labels[codes[repeated][0]]!r}). Remove the duplicate "
            f"rows. If column {roles['case']!r} identifies people, give it as panel=, and as "
            "case= a column that identifies each choice."
        )
    if "available" in roles:
        is_open[case_codes, codes] = table.column(roles["available"], name_cases).flags()
    variables = Variables(table, rows, is_open, cases, labels, roles, dropped=dropped)
    return ChoiceData(variables, long_choices(variables) if "choice" in roles else None)


def _complete(table: Table, checked: list[str], roles: dict[str, str]) -> tuple[Table, pd.Index]:
    """The rows of the complete cases, and the ids of the others."""
    codes, cases = table.case_ids(roles["case"])
    labels = list(map(label, table.columns[roles["alternative"]].drop_duplicates()))
    exempt = {roles.get("panel"): None, roles["alternative"]: labels, roles.get("choice"): labels}
    gaps = find_gaps(table, [name for name in checked if name != roles["case"]], exempt)
    if "available" in roles:
        is_open = open_rows(table, roles["available"])
        gaps = {
            name: rows & (is_open | (name == roles["alternative"])) for name, rows in gaps.items()
        }
    incomplete = incomplete_cases(gaps, codes, cases)
    return table.take(~incomplete[codes]), cases[incomplete]


def _alternatives(
    column: Column, given: Iterable[object] | None, case_codes: Int[np.ndarray, " rows"]
) -> tuple[Int[np.ndarray, " rows"], tuple[str, ...]]:
    """The position of each row's alternative, and the labels."""
    if given is not None:
        labels = alternative_labels(given)
        return positions(column, labels), labels
    found = _one_spelling(column, case_codes)
    cases = int(case_codes.max()) + 1
    count, rows = len(found.categories), len(found)
    shown = listing(map(repr, found.categories))
    if count < 2:
        raise DataError(
            f"{column.title} holds only {shown}, but a choice needs at least two alternatives. "
            "Check alternative=, or use read_wide() for data with one row for each case."
        )
    # Real alternatives recur from case to case, and ids do not.
    rare = count > 20 and cases > 2 and count > rows / 2
    mostly_padding = cases * count > max(50 * rows, 10**7)
    if count > MAX_ALTERNATIVES or rare or mostly_padding:
        raise DataError(
            f"{column.title} has {count:,} different values in {rows:,} rows ({shown}), so it "
            "looks like an id or a variable. Give as alternative= the column whose labels recur "
            f"in each case, or list them in alternatives= (at most {MAX_ALTERNATIVES:,})."
        )
    return found.codes, tuple(found.categories)


def _one_spelling(column: Column, case_codes: Int[np.ndarray, " rows"]) -> pd.Categorical:
    """The labels, with those that differ only in letter case spelled the commonest way."""
    found = column.labels()
    if len(found.categories) > 10 * MAX_ALTERNATIVES:  # an id, which the caller refuses
        return found
    group, keys = pd.factorize(found.categories.map(fold))
    if len(keys) == len(group):
        return found
    codes = group[found.codes]
    rows = pd.DataFrame({"case": case_codes, "group": codes})
    clash = (rows.duplicated() & ~rows.assign(spelling=found.codes).duplicated()).to_numpy()
    if clash.any():
        row = int(clash.argmax())
        first = found[int(((case_codes == case_codes[row]) & (codes == codes[row])).argmax())]
        column.refuse(
            clash,
            f"It also holds {first!r} there. Remove the duplicate rows, or list both in "
            "alternatives= if they are different alternatives.",
        )
    commonest = pd.Series(np.bincount(found.codes)).groupby(group).idxmax()
    return pd.Categorical.from_codes(codes, found.categories[commonest.to_numpy()])
