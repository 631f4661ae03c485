"""Tables as CSV, in which a label cannot become a spreadsheet's formula."""

import csv
import io
import re
from collections.abc import Iterable
from numbers import Real

import numpy as np
import pandas as pd

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")


def csv_text(frame: pd.DataFrame) -> str:
    """The frame and its index as CSV, at full precision, with nothing for a missing value.

    Text that a spreadsheet would take for a formula gains a leading apostrophe.
    """
    index = frame.index
    columns = frame.columns
    names = [[*index.names, *columns.get_level_values(k)] for k in range(columns.nlevels)]
    for upper in names[:-1]:
        upper[: index.nlevels] = [None] * index.nlevels
    labels = [index.get_level_values(k) for k in range(index.nlevels)]
    # Column by column, so that integers beside floats stay integers.
    values = [frame.iloc[:, k] for k in range(len(columns))]
    return csv_rows([*names, *zip(*labels, *values, strict=True)])


def csv_rows(rows: Iterable[Iterable[object]]) -> str:
    """Rows of any lengths as CSV, with cells written as in `csv_text`."""
    lines = []
    for row in rows:
        line = io.StringIO()
        # The default ending, \r\n, is what makes the writer quote both of those characters.
        csv.writer(line).writerow(map(_cell, row))
        lines.append(line.getvalue().removesuffix("\r\n") + "\n")
    return "".join(lines)


def _cell(value: object) -> str:
    if isinstance(value, Real | np.bool_):
        return "" if value != value else str(value)
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    text = str(value)
    if _NUMBER.fullmatch(text):
        return text
    # Some spreadsheets trim a cell first, and some split it at a semicolon or a tab.
    text = re.sub(r"(?<=[;\t\r\n])(?=\s*[=+\-@])", "'", text)
    risky = text.startswith(("\t", "\r")) or text.lstrip().startswith(("=", "+", "-", "@"))
    return "'" + text if risky else text
