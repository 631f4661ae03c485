"""Finding the cases that lack a value, for `drop_incomplete=`."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxmnp import validation
from jaxmnp.data.column import some, warn_of_data
from jaxmnp.data.files.table import Table
from jaxmnp.data.labels import match
from jaxmnp.errors import DataError, listing

# For each column, the rows in which it lacks a value.
Missing = dict[str, Bool[np.ndarray, " rows"]]

NOT_APPLICABLE = (
    "If an attribute is blank because it does not apply to some products, give those cells the "
    "value 0 and keep the cases."
)


def checked_columns(
    table: Table,
    option: bool | str | Iterable[str] | None,
    roles: Iterable[str],
    varying: Mapping[str, tuple[str | float, ...]],
    may_be_blank: Collection[str | float],
) -> list[str] | None:
    """The columns in which a missing value drops a case; None if none is to be dropped.

    The columns in `may_be_blank`, such as ranks, count only if the option lists them.
    """
    roles = [name for name in roles if name not in may_be_blank]
    if option is None or isinstance(option, bool | np.bool_):
        if not option:
            return None
        # A column with nothing in it is left over from a spreadsheet, and would drop every case.
        names = [name for name in table.columns if not missing_cells(table, [name], {})[name].all()]
        names = [name for name in names if name not in may_be_blank]
        return list(dict.fromkeys([*roles, *names]))
    if not isinstance(option, Iterable):
        raise DataError(
            f"drop_incomplete= takes True, or a list of column names, not {option!r:.60}."
        )
    names = list(roles)
    for name in validation.one_or_several("drop_incomplete=", option, DataError):
        exact = str(name) in table.columns and str(name) not in varying
        position = None if exact else match(name, varying)
        if position is None:
            names.append(table.find(name, "drop_incomplete="))
        else:
            names += [part for part in list(varying.values())[position] if isinstance(part, str)]
    return list(dict.fromkeys(names))


def missing_cells(
    table: Table, names: Iterable[str], labels: Mapping[str | None, Collection[str] | None]
) -> Missing:
    """The missing cells of each column.

    `labels` has the columns in which a mark such as NA may be a label. The mark is a label if the
    column's entry lists it, or if that entry is None and the column holds other text.
    """
    return {
        name: table.column(name, table.name_rows).missing(labels.get(name, ())) for name in names
    }


def available_rows(table: Table, name: str) -> Bool[np.ndarray, " rows"]:
    """The rows in which a column of availability does not say no."""
    column = table.column(name, table.name_rows)
    codes, distinct = pd.factorize(column.values)
    return np.array([*(column.flag(str(cell).strip()) != 0 for cell in distinct), True])[codes]


def incomplete_cases(
    missing: Missing, codes: Int[np.ndarray, " rows"], cases: pd.Index
) -> Bool[np.ndarray, " N"]:
    """The cases with a missing value in any of their rows, with a warning that counts them."""
    incomplete = np.zeros(len(cases), dtype=bool)
    counts: Counter[str] = Counter()
    for name, rows in missing.items():
        incomplete[codes[rows]] = True
        counts[name] = len(np.unique(codes[rows]))
    causes = listing(f"{name!r} in {count:,}" for name, count in counts.most_common() if count)
    if incomplete.all():
        raise DataError(
            f"All {len(cases):,} cases have missing values ({causes}). Give drop_incomplete= only "
            f"the columns that the model uses. {NOT_APPLICABLE}"
        )
    if incomplete.any():
        advice = f" {NOT_APPLICABLE}" if incomplete.mean() > 0.5 else ""
        warn_of_data(
            f"Dropped {incomplete.sum():,} of {len(cases):,} cases as incomplete "
            f"({some('case', cases[incomplete])}). Values are missing from {causes}.{advice}"
        )
    return incomplete


def complete_rows(
    table: Table, cases: pd.Index, missing: Missing
) -> tuple[Table, pd.Index, pd.Index]:
    """The rows and the ids of the complete cases, and the ids of the incomplete cases."""
    incomplete = incomplete_cases(missing, np.arange(len(cases)), cases)
    return table.take(~incomplete), cases[~incomplete], cases[incomplete]
