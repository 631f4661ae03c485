"""Excel workbooks: the sheet, its header and its cells, which keep their types."""

import io
import itertools
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from jaxmnp.data.files import reading
from jaxmnp.data.header import SEARCHED, Cells, Score, check_titles, column_names, score
from jaxmnp.data.labels import label, match
from jaxmnp.data.numerals import file_mark
from jaxmnp.data.options import FileOptions
from jaxmnp.errors import DataError, listing, suggestion


class _Sheet(NamedTuple):
    """The rows that hold anything, each with its line from 0, and which of them is the header."""

    name: str
    rows: list[tuple[int, list[Any]]]
    header: int
    score: Score


def read_workbook(raw: bytes, name: str, options: FileOptions, wanted: Collection[str]) -> Cells:
    """The cells of the stated sheet, or else of the only one that has the wanted columns."""
    with reading(name, "Excel"):
        from python_calamine import CalamineWorkbook

        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        found = [
            _sheet(title, book.get_sheet_by_name(title), options.header, wanted)
            for title in _titles(book.sheet_names, options.sheet, name)
        ]
    sheets = [sheet for sheet in found if sheet is not None]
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
    rows, place = [row for _, row in sheets[0].rows], sheets[0].header
    if options.header is None and len(rows) > place + 1:
        above = [_text(row) for row in rows[:place]]
        check_titles(above, _text(rows[place + 1]), sheets[0].rows[place][0], name)
    cells = np.array(rows[place + 1 :], dtype=object).reshape(-1, len(rows[place]))
    # Numbers stored as text follow their author's locale, as between semicolons.
    return Cells(column_names(_text(rows[place])), cells, file_mark(cells, ";"))


def _titles(titles: list[str], sheet: str | int | None, name: str) -> list[str]:
    if sheet is None:
        return titles
    is_position = not isinstance(sheet, str) and sheet < len(titles)
    position = int(sheet) if is_position else match(sheet, titles)
    if position is None:
        raise DataError(
            f"{name} has no sheet {sheet!r}, which sheet= asks for. {suggestion(sheet, titles)}"
        )
    return [titles[position]]


def _sheet(title: str, sheet: Any, header: int | None, wanted: Collection[str]) -> _Sheet | None:
    rows = []
    lines = enumerate(sheet.to_python(skip_empty_area=False))
    for line, row in itertools.islice(lines, header, None):
        trimmed = [cell.strip() if isinstance(cell, str) else cell for cell in row]
        if trimmed.count("") < len(trimmed):
            rows.append((line, trimmed))
    if not rows:
        return None
    top = [_text(row) for _, row in rows[: SEARCHED if header is None else 1]]
    scores = [score(row, top[k + 1 : k + 2], wanted) for k, row in enumerate(top)]
    return _Sheet(title, rows, scores.index(max(scores)), max(scores))


def _text(row: list[Any]) -> list[str]:
    return [cell if isinstance(cell, str) else label(cell) for cell in row]
