"""Telling an opt-out that was not declared from a product, so that a message can name it."""

from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxmnp.data.labels import label
from jaxmnp.data.variables import Variables
from jaxmnp.errors import DataError


def opt_out_hint(label: str) -> str:
    """The sentence that tells a user how to declare an opt-out."""
    return f"If {label!r} is an opt-out, declare it with outside={label!r} when you read the data."


def likely_opt_out(variables: Variables, names: Iterable[str]) -> str | None:
    """The only alternative whose attributes are the same in every case, such as blank or 0.

    Variables of the case, which never differ between alternatives, are ignored.
    """
    if variables.outside is not None:
        return None
    alternative = np.nonzero(variables.available)[1]
    count = len(variables.alternatives)
    constant = np.bincount(alternative, minlength=count) > 1
    attributes = _attributes(variables, names)
    for codes in attributes.values():
        distinct = pd.Series(codes).groupby(alternative).nunique()
        constant &= distinct.reindex(range(count)).to_numpy() == 1
    if attributes and constant.sum() == 1:
        return variables.alternatives[constant.argmax()]
    return None


def looks_like_a_product(
    variables: Variables, alternative: str, names: Iterable[str], levels: Collection[str]
) -> bool:
    """Whether an attribute of the alternative is a number other than 0, or one of the `levels`."""
    cells = variables.available & (np.array(variables.alternatives) == alternative)
    if not cells.any():
        return False
    alternative_only = replace(variables, available=cells)
    for name in _attributes(variables, names):
        column = alternative_only.column(name)
        numbers = column.numbers_if_any()
        if numbers is not None:
            if numbers.any():
                return True
        elif any(label(cell) in levels for cell in column.values.unique()):
            return True
    return False


def _attributes(variables: Variables, names: Iterable[str]) -> dict[str, Int[np.ndarray, " cells"]]:
    """For each named variable that differs within some case, a code for each cell's value."""
    attributes = {}
    for name in names:
        try:
            codes = pd.factorize(variables.column(name).values)[0]
        except (DataError, TypeError):
            continue
        if (codes != codes[variables.starts.repeat(variables.counts)]).any():
            attributes[name] = codes
    return attributes
