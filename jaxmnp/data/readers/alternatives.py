"""The alternative of each row of long data: by its label, or by its position within the case."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxmnp.data.column import Column
from jaxmnp.data.labels import alternative_labels, fold, label, match
from jaxmnp.data.limits import MAX_ALTERNATIVES
from jaxmnp.data.readers.choices import SURELY_AN_ID, positions
from jaxmnp.errors import DataError, listing, suggestion

Codes = Int[np.ndarray, " rows"]

# Alternatives count as sampled if there are more labels than this, and most occur only once.
_MANY_LABELS = 20
# Alternatives also count as sampled if a table of cases by labels has over this many cells a row,
_MAX_CELLS_PER_ROW = 50
# and more than this many cells in all. A smaller table costs little, however empty it is.
_MAX_SPARSE_CELLS = 10**7


class Alternatives(NamedTuple):
    """Each row's position among the labels. If `sampled`, the labels only number a case's rows."""

    codes: Codes
    labels: tuple[str, ...]
    sampled: bool = False


def outside_label(outside: object, labels: Iterable[str]) -> str | None:
    """The label that `outside=` names."""
    if outside is None:
        return None
    known = list(labels)
    position = match(outside, known) if pd.api.types.is_scalar(outside) else None
    if position is None:
        raise DataError(
            f"outside= takes the label of one alternative, and {label(outside)!r} is not among "
            f"them. {suggestion(outside, known)} An opt-out needs a row in each case of long "
            "data, and a place in the alternatives= of wide data."
        )
    return known[position]


def unlabelled(case_codes: Codes) -> Alternatives:
    """Alternatives without labels: the rows of each case, numbered from 1."""
    codes = pd.Series(case_codes).groupby(case_codes).cumcount().to_numpy()
    most = int(codes.max(initial=-1)) + 1
    if not 2 <= most <= MAX_ALTERNATIVES:
        raise DataError(
            f"The largest case has {most:,} row(s), but a choice needs at least two alternatives "
            f"and can have at most {MAX_ALTERNATIVES:,}. Check case=, or use read_wide() for data "
            "with one row for each case."
        )
    return Alternatives(codes, tuple(str(k + 1) for k in range(most)))


def labelled(
    column: Column, given: Iterable[object] | None, case_codes: Codes, outside: object
) -> Alternatives:
    """The alternatives that a column names.

    The alternatives count as sampled if a table of all cases by all labels would be nearly empty.
    """
    if given is not None:
        labels = alternative_labels(given)
        return Alternatives(positions(column, labels), labels)
    row_labels = _one_spelling(column, case_codes)
    cases = int(case_codes.max()) + 1
    count = len(row_labels.categories)
    rows = len(row_labels)
    shown = listing(map(repr, row_labels.categories))
    if count < 2:
        raise DataError(
            f"{column.title} holds only {shown}, but a choice needs at least two alternatives. "
            "Check alternative=, or use read_wide() for data with one row for each case."
        )
    rare = count > _MANY_LABELS and cases > 2 and count > rows / 2
    mostly_padding = cases * count > max(_MAX_CELLS_PER_ROW * rows, _MAX_SPARSE_CELLS)
    if not (count > MAX_ALTERNATIVES or rare or mostly_padding):
        return Alternatives(row_labels.codes, tuple(row_labels.categories))
    # Even sampled alternatives recur now and then, and the ids of rows do not.
    fractional = column.values.dtype.kind == "f" and (column.values % 1 != 0).any()
    if count == rows or fractional or np.bincount(case_codes).max() > MAX_ALTERNATIVES:
        raise DataError(
            f"{column.title} has {count:,} different values in {rows:,} rows ({shown}), so it "
            "looks like an id or a variable. Give as alternative= the column whose labels recur "
            f"in each case, or list them in alternatives= (at most {MAX_ALTERNATIVES:,}). If the "
            "labels do not matter, leave out alternative=, which numbers the rows within each case."
        )
    opt_out = outside_label(outside, row_labels.categories)
    return _sampled(case_codes, np.asarray(row_labels == opt_out), opt_out)


def _sampled(
    case_codes: Codes, is_outside: Bool[np.ndarray, " rows"], outside: str | None
) -> Alternatives:
    """Number the rows of each case. An opt-out keeps its label, and comes last."""
    inside = unlabelled(case_codes[~is_outside])
    codes = np.full(len(case_codes), len(inside.labels))
    codes[~is_outside] = inside.codes
    if outside is None:
        return Alternatives(codes, inside.labels, sampled=True)
    numbers = [f"#{number}" if outside in inside.labels else number for number in inside.labels]
    return Alternatives(codes, (*numbers, outside), sampled=True)


def _one_spelling(column: Column, case_codes: Codes) -> pd.Categorical:
    """The column's labels, in the commonest spelling where they differ only in letter case."""
    labels = column.labels()
    if len(labels.categories) > SURELY_AN_ID:  # an id, which the caller refuses
        return labels
    group, keys = pd.factorize(labels.categories.map(fold))
    if len(keys) == len(group):
        return labels
    codes = group[labels.codes]
    rows = pd.DataFrame({"case": case_codes, "group": codes})
    clash = (rows.duplicated() & ~rows.assign(spelling=labels.codes).duplicated()).to_numpy()
    if clash.any():
        row = int(clash.argmax())
        first = labels[int(((case_codes == case_codes[row]) & (codes == codes[row])).argmax())]
        column.refuse(
            clash,
            f"It also holds {first!r} there. Remove the duplicate rows, or list both in "
            "alternatives= if they are different alternatives.",
        )
    commonest = pd.Series(np.bincount(labels.codes)).groupby(group).idxmax()
    return pd.Categorical.from_codes(codes, labels.categories[commonest.to_numpy()])
