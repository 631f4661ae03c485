"""Delimited text files: their delimiter, header and rows.

Cells stay text. A column gets its type when it is used, from the cells that count.
"""

import contextlib
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxmnp.data.files.decoding import decode
from jaxmnp.data.files.header import (
    COMPARED_ROWS,
    SEARCHED_ROWS,
    Cells,
    Score,
    as_columns,
    check_titles,
    column_names,
    score,
)
from jaxmnp.data.files.options import FileOptions
from jaxmnp.data.files.regular_text import split_regular
from jaxmnp.data.numerals import file_mark
from jaxmnp.errors import DataError, counted

_USUAL_DELIMITERS = (",", ";", "\t")
# Spaces can separate fields in three ways. Any run of spaces may be one delimiter.
_ANY_SPACES = "any spaces"
# Or a delimiter takes two spaces or more, so that a label may hold a single space.
_TWO_SPACES = "two spaces"
# Or each space is a delimiter, so that cells may be empty.
_EACH_SPACE = " "
_SPACES = (_ANY_SPACES, _TWO_SPACES, _EACH_SPACE)
_BLANK = re.compile(r"[\s,;|\"]*")
# A cell of the rule of dashes that some programs print below the header.
_RULE = re.compile(r"(:?[-=]{2,}:?)?")
_WIDE_SPACE = re.compile(r"\s{2,}|\t")
_OTHER_SPACE = re.compile(r"[^\S \r\n]")
# Excel's way to declare the delimiter on the first line.
_DECLARED = re.compile(r'\s*"?sep=(.)"?[,;\t ]*(?=[\r\n])', re.IGNORECASE)
# Characters after which the search for the header may stop, since very long lines make it slow.
_SEARCHED_CHARACTERS = 200_000
# The length of text from which Arrow splits it. Shorter text takes a few milliseconds either way.
LARGE_TEXT = 100_000


class _Rank(NamedTuple):
    """How plausible a layout is. Greater is better, and earlier fields count first.

    Attributes:
        earliness: Minus the header's line.
        even_rows: With a usual delimiter, the number of rows below that are as long as the header.
        fields: With a usual delimiter, the header's length.
    """

    score: Score
    earliness: int
    usual_delimiter: bool
    even_rows: int
    fields: int


class _Layout(NamedTuple):
    """One way to read the file: a delimiter, the header's line from 0, and the first rows."""

    rank: _Rank
    delimiter: str
    line: int
    header: list[str]
    below: list[list[str]]


def read_text_file(raw: bytes, name: str, options: FileOptions, wanted: Collection[str]) -> Cells:
    """Split a file into cells. `wanted` has the names, after `fold`, to expect in its header."""
    text = decode(raw, name, options.encoding)
    sep = options.sep
    if declared := _DECLARED.match(text):
        sep = sep or declared[1]
        text = re.sub(r"[^\r\n]", "", declared[0]) + text[declared.end() :]
    lines = _head(text, options.header or 0)
    layouts = sorted(
        _layouts(lines, _delimiters(sep), options.header, wanted),
        key=lambda layout: layout.rank,
        reverse=True,
    )
    if not layouts:
        below = f" below header={options.header}" if options.header else ""
        raise DataError(
            f"The file {name} is empty{below}. It needs a row of column names, then data."
        )
    best = layouts[0]
    if len(layouts) > 1:
        other = layouts[1]
        is_tie = other.rank == best.rank and other.header != best.header
        if is_tie and other.delimiter in _USUAL_DELIMITERS:
            raise DataError(
                f"The columns of {name} could be separated by {best.delimiter!r} or by "
                f"{other.delimiter!r}. Say which with sep=."
            )
    if options.header is None and best.below:
        above = [row for line in lines[: best.line] for row in _sample([line], best.delimiter)]
        check_titles(above, best.below[0], best.line, name)
    if len(text) >= LARGE_TEXT and (cells := _read_regular(text, best, lines)) is not None:
        return cells
    # The header alone cannot tell the kinds of white space apart; the whole file can.
    spaced = [
        other
        for other in layouts[1:]
        if other.delimiter in _SPACES
        and (other.line, other.header) == (best.line, best.header)
        and len(best.header) > 1
    ]
    try:
        return _read(text, best, lines, name)
    except DataError:
        for other in spaced:
            with contextlib.suppress(DataError):
                return _read(text, other, lines, name)
        if '"' in text and best.delimiter not in _SPACES:
            start = sum(map(len, lines[: best.line]))
            tight = text[:start] + _tighten_quotes(text[start:], best.delimiter)
            with contextlib.suppress(DataError):
                return _read(tight, best, lines, name)
        raise


def _delimiters(sep: str | None) -> tuple[str, ...]:
    """The delimiters to try."""
    if sep is None:
        return (*_USUAL_DELIMITERS, "|", *_SPACES)
    return _SPACES if sep == " " else (sep,)


def _head(text: str, skipped: int) -> list[str]:
    """Enough of the first lines to find the header in."""
    lines: list[str] = []
    filled = 0
    size = 0
    for line in re.finditer(r"[^\r\n]*(\r\n?|\n)|[^\r\n]+", text):
        lines.append(line[0])
        if len(lines) > skipped and not _BLANK.fullmatch(line[0]):
            filled += 1
            size += len(line[0])
        if filled > SEARCHED_ROWS + COMPARED_ROWS:
            break
        if size > _SEARCHED_CHARACTERS and filled > 4 * COMPARED_ROWS:
            break
    return lines


def _layouts(
    lines: list[str], delimiters: Iterable[str], header: int | None, wanted: Collection[str]
) -> Iterator[_Layout]:
    """The layouts with each line as the header and each delimiter, until one scores perfectly."""
    filled = [k for k in range(header or 0, len(lines)) if not _BLANK.fullmatch(lines[k])]
    # Each line is tried afresh, so that a quotation mark in a title does no harm.
    for position, line in enumerate(filled[: SEARCHED_ROWS if header is None else 1]):
        settled = False
        for delimiter in delimiters:
            rows = _sample((lines[k] for k in filled[position:]), delimiter)
            # Only the first line may be a header with nothing below it.
            if not rows or (position > 0 and len(rows) == 1):
                continue
            row, *below = rows
            fit = score(row, below, wanted)
            if delimiter in _USUAL_DELIMITERS:
                even_rows = sum(len(other) == len(row) for other in below)
                rank = _Rank(fit, -line, usual_delimiter=True, even_rows=even_rows, fields=len(row))
            else:
                rank = _Rank(fit, -line, usual_delimiter=False, even_rows=0, fields=0)
            settled |= fit == Score(len(wanted), fits=True, split=True, not_title=True)
            yield _Layout(rank, delimiter, line, row, below)
        if settled:
            return


def _sample(lines: Iterable[str], delimiter: str) -> list[list[str]]:
    """The first few rows, split leniently."""
    rows = []
    with contextlib.suppress(csv.Error):
        for row in itertools.islice(_reader(lines, delimiter, strict=False), 1 + COMPARED_ROWS):
            rows.append([cell.strip() for cell in row])
    return rows


def _reader(lines: Iterable[str], delimiter: str, *, strict: bool) -> Iterator[list[str]]:
    if delimiter == _ANY_SPACES:
        lines = (_OTHER_SPACE.sub(" ", line.strip()) + "\n" for line in lines)
    elif delimiter == _TWO_SPACES:
        lines = (_WIDE_SPACE.sub("\t", line.strip()) + "\n" for line in lines)
    character = {_ANY_SPACES: " ", _TWO_SPACES: "\t"}.get(delimiter, delimiter)
    return csv.reader(
        lines, delimiter=character, skipinitialspace=delimiter != _EACH_SPACE, strict=strict
    )


def _read_regular(text: str, layout: _Layout, lines: list[str]) -> Cells | None:
    """The cells that `_read` would give, found much faster; or None if the text is irregular."""
    start = sum(map(len, lines[: layout.line]))
    rows = split_regular(text, start, layout.delimiter, layout.header)
    if rows is None or all(_RULE.fullmatch(x) for cells in rows.columns for x in cells.iloc[:1]):
        return None
    mark = file_mark(rows.columns, layout.delimiter)
    return Cells(column_names(layout.header), rows.columns, mark, layout.line + 1 + rows.lines)


def _read(text: str, layout: _Layout, lines: list[str], name: str) -> Cells:
    """Split the whole text by this layout, row by row, and name any line that does not fit."""
    rows = _rows(text, layout, name)
    _, header = next(rows, (0, layout.header))
    width = _width(header, layout.below)
    flat: list[str] = []
    line_numbers = []
    for line, row in rows:
        if len(row) == width:
            flat += row
            line_numbers.append(line)
        elif not _BLANK.fullmatch("".join(row)):
            raise _uneven(line, len(row), layout, name)
    cells = np.array(flat, dtype=object).reshape(-1, width)
    if width > len(header) and (cells[:, -1] == "").all():
        cells = cells[:, :-1]
    elif width > len(header):
        # R writes no name above its row names. An unquoted decimal comma looks the same.
        below = [line for line in lines[layout.line + 1 :] if not _BLANK.fullmatch(line)]
        plausible = layout.delimiter != "," or below[0].startswith('"')
        if not plausible or len(set(cells[:, 0])) < len(cells):
            raise _uneven(lines.index(below[0], layout.line + 1) + 1, width, layout, name)
        header = ["", *header]
    if len(cells) and all(map(_RULE.fullmatch, cells[0])):
        cells = cells[1:]
        line_numbers = line_numbers[1:]
    columns = as_columns(cells)
    mark = file_mark(columns, layout.delimiter)
    return Cells(column_names(header[:width]), columns, mark, np.array(line_numbers, dtype=int))


def _width(header: list[str], below: list[list[str]]) -> int:
    """The number of fields in a row: the header's, except for row names or a trailing delimiter."""
    for width, _ in Counter(map(len, below)).most_common(1):
        if width <= len(header) + 1 and not any(header[width:]):
            return width
    return len(header)


def _uneven(line: int, count: int, layout: _Layout, name: str) -> DataError:
    delimiter = "a space" if layout.delimiter in _SPACES else repr(layout.delimiter)
    return DataError(
        f"Line {line} of {name} has {counted(count, 'field')}, but the header on line "
        f"{layout.line + 1} has {len(layout.header)}. Give every row one field for each column, "
        f"quote any text or number that holds {delimiter}, and remove notes among or below the "
        "rows. If the delimiter or the header is another, give sep= or header=."
    )


def _rows(text: str, layout: _Layout, name: str) -> Iterator[tuple[int, list[str]]]:
    """The trimmed rows that hold anything, from the header on, each with its line number."""
    lines = itertools.islice(io.StringIO(text, newline=""), layout.line, None)
    # Strict, because otherwise an unclosed quote swallows the rows below it.
    reader = _reader(lines, layout.delimiter, strict=True)
    first = layout.line + 1
    line = first
    try:
        for row in reader:
            trimmed = list(map(str.strip, row))
            if any(trimmed):
                yield line, trimmed
            line = first + reader.line_num  # type: ignore[attr-defined]
    except csv.Error as error:
        raise DataError(
            f"Line {line} of {name} cannot be split into fields ({error}). Check that each "
            "quotation mark is closed, just before a delimiter or the end of the line."
        ) from None


def _tighten_quotes(text: str, delimiter: str) -> str:
    """Remove the spaces after closing quotation marks, which a strict reader refuses."""
    mark = re.escape(delimiter)
    return re.sub(rf'("[^"]*")(?:[^\S\r\n{mark}]+(?=[{mark}\r\n]|\Z))?', r"\1", text)
