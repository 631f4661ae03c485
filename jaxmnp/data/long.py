"""Long data: one row for each alternative of each case."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Int

from jaxmnp.data.choice_data import ChoiceData
from jaxmnp.data.choices import long_choices, positions
from jaxmnp.data.column import Column, some
from jaxmnp.data.labels import MAX_ALTERNATIVES, alternative_labels
from jaxmnp.data.table import Source, read_table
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
) -> ChoiceData:
    """Read data that have one row for each alternative of each case.

    Args:
        source: The path of a CSV file, or a pandas data frame.
        case: The column that identifies a choice situation.
        alternative: The column of alternatives' labels, which are compared as text.
        choice: The column that marks the chosen row (0/1, true/false, yes/no) or repeats the
            chosen label. Leave it out for data that have no choices.
        alternatives: Every alternative, in order. By default, the order of first appearance.
        panel: The column that identifies the person who made the choice.
        weight: The column of case weights.
        available: The column that says whether a row's alternative could be chosen. An
            alternative without a row is unavailable too.

    Raises:
        DataError: With the column, the first cases at fault and the remedy.
    """
    table = read_table(source)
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
    case_codes, cases = table.column(roles["case"], table.name_rows).ids()

    def name_cases(bad: np.ndarray) -> str:
        return some("case", cases[np.unique(case_codes[bad])])

    column = table.column(roles["alternative"], name_cases)
    codes, labels = _alternatives(column, alternatives, len(cases))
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
    variables = Variables(table, rows, is_open, cases.rename(roles["case"]), labels, roles)
    return ChoiceData(variables, long_choices(variables) if "choice" in roles else None)


def _alternatives(
    column: Column, given: Iterable[object] | None, cases: int
) -> tuple[Int[np.ndarray, " rows"], tuple[str, ...]]:
    """The position of each row's alternative, and the labels."""
    if given is not None:
        labels = alternative_labels(given)
        return positions(column, labels), labels
    found = column.labels()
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
    spellings: dict[str, str] = {}
    for name in found.categories:
        first = spellings.setdefault(name.casefold(), name)
        if first != name:
            column.refuse(
                found == name,
                f"It also holds {first!r}. Use one spelling, or list both in alternatives= if "
                "they are different alternatives.",
            )
    return found.codes, tuple(found.categories)
