"""Telling the row of column names from the titles above it, in text files and worksheets.

The best evidence is the names that the caller asked for. The shape of the rows comes second.
"""

import re
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, Shaped

from jaxmnp.data.labels import fold
from jaxmnp.errors import DataError

# The header is looked for among this many rows that hold anything, and compared with a few below.
SEARCHED = 100
COMPARED = 5
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")


class Cells(NamedTuple):
    """A file's cells. `decimal` is "." or ",", or empty if the file does not show which. `lines`
    has each row's line, from 1."""

    header: list[str]
    cells: Shaped[np.ndarray, "rows columns"]
    decimal: str
    lines: Int[np.ndarray, " rows"]


class Score(NamedTuple):
    """How much a row looks like the header. Greater is better, field by field."""

    names: int
    fits: bool
    split: bool
    not_title: bool


def score(row: Sequence[str], below: Sequence[Sequence[str]], wanted: Collection[str]) -> Score:
    """Judge a row by the rows just below it and the wanted names, which are folded."""
    names = set(map(fold, row)).intersection(wanted)
    filled = sum(map(bool, row))
    fitting = sum(filled <= len(other) <= len(row) + 1 for other in below)
    # A title can mention the names, but then the next row has them too.
    words = {name for name in names if not _NUMBER.fullmatch(name)}
    echoed = bool(words and below) and words.issubset(map(fold, below[0]))
    padded = filled == 1 and len(row) > 2
    return Score(len(names), 2 * fitting >= len(below), len(row) > 1, not (echoed or padded))


def check_titles(
    above: Iterable[Sequence[str]], first: Sequence[str], line: int, name: str
) -> None:
    """Refuse to pass over a row that is shaped like the first row of data."""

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
    return [name or f"Unnamed: {place}" for place, name in enumerate(row)]
