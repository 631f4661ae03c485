"""Advice for an attribute that is blank because it does not apply to some kinds of product."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxmnp.data.column import Column
from jaxmnp.data.variables import Variables
from jaxmnp.errors import DataError, listing

# A variable with more values than this does not name kinds of product.
_MOST_KINDS = 50
# Kinds of product explain the blanks if they hold this share of them. The rest may be true gaps.
_EXPLAINED_SHARE = 0.9
# A kind that is blank in fewer cells than this may be so by chance.
_LEAST_CELLS = 3


def explained_blanks(variables: Variables, name: str) -> DataError | None:
    """The error for a variable whose blanks seem to mean "does not apply"; otherwise None."""
    column = variables.column(name)
    blank = column.missing()
    if not blank.any() or blank.all():
        return None
    fault = f"{column.title} has missing values ({column.where(blank)})."
    # A separate level for the blanks would be collinear with the kinds of product.
    filling = "any one of its levels, the same in all" if column.holds_text() else "the value 0"
    for title, kinds in _kinds_of_product(variables, variables.find(name, "the formula")):
        sizes = np.bincount(kinds.codes)
        is_blank_kind = np.bincount(kinds.codes, blank) == sizes
        explained = int(sizes[is_blank_kind].sum())
        if explained < max(_EXPLAINED_SHARE * blank.sum(), _LEAST_CELLS * is_blank_kind.sum()):
            continue
        names = listing(map(repr, kinds.categories[is_blank_kind]))
        others = int(blank.sum()) - explained
        rest = f" The other blanks ({others:,}) need their true values." if others else ""
        return DataError(
            f"{fault} It is blank wherever {title} is one of {names}. If the attribute does not "
            f"apply to those products, give their cells {filling}, and let the model have a "
            f"constant for each kind of product.{rest}"
        )
    cases = np.unique(np.nonzero(variables.available)[0][blank])
    if len(cases) >= _LEAST_CELLS and 2 * len(cases) > len(variables.cases):
        return DataError(
            f"{fault} If the attribute does not apply there, give those cells {filling}. "
            "Otherwise fill in the true values, since drop_incomplete= would remove most cases."
        )
    return None


def _kinds_of_product(
    variables: Variables, blank_variable: str
) -> Iterator[tuple[str, pd.Categorical]]:
    """Ways to group cells: by alternative, then by each variable with few labels and no blanks."""
    if variables.sampled is None:
        codes, positions = pd.factorize(np.nonzero(variables.available)[1])
        labels = [variables.alternatives[j] for j in positions]
        yield "the alternative", pd.Categorical.from_codes(codes, labels)
    # Only a variable that differs within a case can qualify, and the columns of wide data do not.
    names = variables.varying or variables.table.columns
    for name in names:
        if name == blank_variable or name in variables.roles.values():
            continue
        kinds = _few_labels(variables.column(name))
        if kinds is None:
            continue
        if (kinds.codes != kinds.codes[variables.starts.repeat(variables.counts)]).any():
            yield repr(name), kinds


def _few_labels(column: Column) -> pd.Categorical | None:
    try:
        if column.count() > _MOST_KINDS or column.missing().any():
            return None
        return column.labels()
    except DataError:
        return None
