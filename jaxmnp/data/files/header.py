"""Telling the row of column names from the titles above it, in text files and worksheets.

The best evidence is the names that the caller asked for. The shape of the rows comes second.
"""

import re
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int, Shaped

from jaxmnp.data.files.qualtrics import extra_header_rows
from jaxmnp.data.labels import fold
from jaxmnp.errors import DataError

# Rows that are searched for the header, not counting blank ones. Titles are rarely longer.
SEARCHED_ROWS = 100
# Rows below a candidate header that it is compared with, so that one odd row does not decide.
COMPARED_ROWS = 5
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")


class Cells(NamedTuple):
    """The cells of a text file or a worksheet.

    Attributes:
        header: The name of each column.
        columns: The cells of each column.
        decimal: "." or ",", or empty if the file does not show which.
        lines: The line of each row, from 1.
    """

    header: list[str]
    columns: list[pd.Series]
    decimal: str
    lines: Int[np.ndarray, " rows"]


def as_columns(cells: Shaped[np.ndarray, "rows columns"]) -> list[pd.Series]:
    """The columns of a table of cells, with no type inferred."""
    return [pd.Series(column, dtype=object) for column in cells.T]


class Score(NamedTuple):
    """How much a row looks like the header. Greater is better, and earlier fields count first.

    Attributes:
        names: The number of wanted column names in the row.
        fits: Whether most of the rows below have about as many fields as this row.
        split: Whether the row has more than one field.
        not_title: Whether the row shows none of the signs of a title.
    """

    names: int
    fits: bool
    split: bool
    not_title: bool


def score(row: Sequence[str], below: Sequence[Sequence[str]], wanted: Collection[str]) -> Score:
    """How much a row looks like the header, given the rows below and the folded names wanted."""
    names = set(map(fold, row)).intersection(wanted)
    filled = sum(map(bool, row))
    fitting = sum(filled <= len(other) <= len(row) + 1 for other in below)
    # A title can mention the names, but then the next row has them too.
    text_names = {name for name in names if not _NUMBER.fullmatch(name)}
    repeated_below = bool(text_names and below) and text_names.issubset(map(fold, below[0]))
    # Qualtrics repeats a name in the next row, if the column has no question.
    repeated_below = repeated_below and not extra_header_rows(row, below)
    padded = filled == 1 and len(row) > 2
    return Score(
        names=len(names),
        fits=2 * fitting >= len(below),
        split=len(row) > 1,
        not_title=not (repeated_below or padded),
    )


def check_titles(
    above: Iterable[Sequence[str]], first: Sequence[str], line: int, name: str
) -> None:
    """Refuse to skip a row that is shaped like the first row of data."""

    def shape(row: Sequence[str]) -> list[bool | None]:
        return [bool(_NUMBER.fullmatch(cell)) if cell else None for cell in row]

    data = shape(first)
    if any(data) and any(shape(row) == data for row in above):
        raise DataError(
            f"The column names of {name} are on line {line + 1}, but a line above them looks like "
            f"data. Move the names to the top, or skip what is above them with header={line}."
        )


def column_names(row: Sequence[str]) -> list[str]:
    """The header's cells, with pandas' names for the empty ones."""
    return [name or f"Unnamed: {position}" for position, name in enumerate(row)]
