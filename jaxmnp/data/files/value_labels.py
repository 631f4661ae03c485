"""Value labels, as Stata, SPSS and R's haven attach them to numbers."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxmnp.data.labels import label

# For each column that has them, the number that each value label stands for.
ValueLabels = dict[str, dict[str, float]]


def apply_labels(frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]]) -> ValueLabels:
    """Make each column categorical, in place, if all its values have distinct labels.

    Args:
        labels: For each labelled column, the label of each value.
    """
    value_labels = {}
    for column, texts in labels.items():
        codes = sorted(frame[column].dropna().unique())
        levels = [label(texts.get(code)) for code in codes]
        # A label on a few values, such as "none" on 0, leaves a quantity a quantity.
        if not levels or "" in levels or len(set(levels)) < len(levels):
            continue
        coded_by_numbers = pd.api.types.is_numeric_dtype(frame[column])
        positions = pd.Index(codes).get_indexer(frame[column])
        # The alphabetical order of codes such as G, F and P says nothing about the levels.
        frame[column] = pd.Categorical.from_codes(positions, levels, ordered=coded_by_numbers)
        # Labels that are themselves numbers mean those numbers, not their codes.
        if coded_by_numbers and pd.to_numeric(pd.Series(levels), errors="coerce").isna().any():
            value_labels[column] = dict(zip(levels, map(float, codes), strict=True))
    return value_labels
