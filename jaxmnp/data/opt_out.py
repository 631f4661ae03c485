"""Recognizing an opt-out that was not declared, so that an error can name it."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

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
    has_attributes = False
    for name in names:
        try:
            codes = pd.factorize(variables.column(name).values)[0]
        except (DataError, TypeError):
            continue
        if (codes != codes[variables.starts.repeat(variables.counts)]).any():
            distinct = pd.Series(codes).groupby(alternative).nunique()
            constant &= distinct.reindex(range(count)).to_numpy() == 1
            has_attributes = True
    return (
        variables.alternatives[constant.argmax()]
        if has_attributes and constant.sum() == 1
        else None
    )
