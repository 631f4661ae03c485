"""Excel workbooks: the sheet, its header and its cells, which keep their types."""

import contextlib
import io
import pickle
import subprocess
import sys
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from jaxmnp.data import limits
from jaxmnp.data.files import sheet_reader
from jaxmnp.data.files.bytes import reading
from jaxmnp.data.files.header import (
    SEARCHED_ROWS,
    Cells,
    Score,
    as_columns,
    check_titles,
    column_names,
    score,
)
from jaxmnp.data.files.options import FileOptions
from jaxmnp.data.labels import label, match
from jaxmnp.data.numerals import file_mark
from jaxmnp.errors import DataError, listing, suggestion

# The rows that hold anything, each with its line from 0.
Rows = list[tuple[int, list[Any]]]


class _Sheet(NamedTuple):
    """The rows of a sheet, the position of its header among them, and that header's score."""

    name: str
    rows: Rows
    header: int
    score: Score


def read_workbook(raw: bytes, name: str, options: FileOptions, wanted: Collection[str]) -> Cells:
    """The cells of the stated sheet, or else of the only one that has the wanted columns."""
    with reading(name, "Excel"):
        rows_by_title = _read_sheets(raw, options.sheet, name)
    trimmed = [
        _sheet(title, rows, options.header, wanted) for title, rows in rows_by_title.items() if rows
    ]
    sheets = [sheet for sheet in trimmed if sheet is not None]
    too_large = [repr(title) for title, rows in rows_by_title.items() if rows is None]
    if too_large and not any(sheet.score.names == len(wanted) for sheet in sheets):
        raise DataError(
            f"The sheet {listing(too_large)} of {name} spans more cells than memory holds. Delete "
            "any stray cell far from the table (Ctrl+End finds it), or save the table as CSV."
        )
    if not sheets:
        raise DataError(
            f"The {'workbook' if options.sheet is None else 'sheet of'} {name} is empty. It needs "
            "a row of column names, then data."
        )
    most = max(sheet.score.names for sheet in sheets)
    sheets = [sheet for sheet in sheets if sheet.score.names == most]
    if len(sheets) > 1:
        doubt = "could each hold the data" if most == len(wanted) else "lack a column asked for"
        raise DataError(
            f"The sheets {listing(repr(sheet.name) for sheet in sheets)} of {name} {doubt}. "
            "Choose one with sheet=."
        )
    (sheet,) = sheets
    rows = [row for _, row in sheet.rows]
    lines = [line for line, _ in sheet.rows]
    position = sheet.header
    if options.header is None and len(rows) > position + 1:
        above = [_text(row) for row in rows[:position]]
        check_titles(above, _text(rows[position + 1]), lines[position], name)
    cells = np.array(rows[position + 1 :], dtype=object).reshape(-1, len(rows[position]))
    columns = as_columns(cells)
    # Numbers stored as text follow their author's locale, as they do in a file with semicolons.
    mark = file_mark(columns, ";")
    line_numbers = np.array(lines[position + 1 :], dtype=int) + 1
    return Cells(column_names(_text(rows[position])), columns, mark, line_numbers)


def _read_sheets(raw: bytes, sheet: str | int | None, name: str) -> dict[str, Rows | None]:
    """The rows of each sheet by its title, with None for a sheet that is too large."""
    import python_calamine  # noqa: F401  # so that a missing library is reported as missing

    titles, *read = _ask_reader(raw, None if sheet is None else [])
    wanted = _titles(titles, sheet, name)
    while len(read) < len(wanted):
        waiting = [titles.index(title) for title in wanted[len(read) :]]
        _, *more = _ask_reader(raw, waiting)
        read += more or [None]
    return dict(zip(wanted, read, strict=True))


def _ask_reader(raw: bytes, positions: list[int] | None) -> list[Any]:
    """Run `sheet_reader.py`: the sheets' titles, then each sheet's rows until the reader stops."""
    request = pickle.dumps((sys.path, raw, positions, limits.memory() // 2))
    command = [sys.executable, "-P", sheet_reader.__file__]
    output = io.BytesIO(subprocess.run(command, input=request, capture_output=True).stdout)
    answers = []
    with contextlib.suppress(EOFError, pickle.UnpicklingError):
        while not isinstance(answer := pickle.load(output), Exception):
            answers.append(answer)
        raise answer
    if not answers:
        raise ValueError("the reader stopped, perhaps for lack of memory")
    return answers


def _titles(titles: list[str], sheet: str | int | None, name: str) -> list[str]:
    """The titles of the sheets to read."""
    if sheet is None:
        return titles
    is_position = not isinstance(sheet, str) and sheet < len(titles)
    position = int(sheet) if is_position else match(sheet, titles)
    if position is None:
        raise DataError(
            f"{name} has no sheet {sheet!r}, which sheet= asks for. {suggestion(sheet, titles)}"
        )
    return [titles[position]]


def _sheet(title: str, lines: Rows, header: int | None, wanted: Collection[str]) -> _Sheet | None:
    """Trim a sheet and find its header. An empty sheet gives None."""
    rows = []
    for line, row in lines:
        trimmed = [cell.strip() if isinstance(cell, str) else cell for cell in row]
        if line >= (header or 0) and trimmed.count("") < len(trimmed):
            rows.append((line, trimmed))
    if not rows:
        return None
    top = [_text(row) for _, row in rows[: SEARCHED_ROWS if header is None else 1]]
    scores = [score(row, top[k + 1 : k + 3], wanted) for k, row in enumerate(top)]
    return _Sheet(title, rows, scores.index(max(scores)), max(scores))


def _text(row: list[Any]) -> list[str]:
    return [cell if isinstance(cell, str) else label(cell) for cell in row]
