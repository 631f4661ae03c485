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
    COMPARED,
    SEARCHED,
    Cells,
    Score,
    check_titles,
    column_names,
    score,
)
from jaxmnp.data.files.options import FileOptions
from jaxmnp.data.numerals import file_mark
from jaxmnp.errors import DataError

_USUAL = (",", ";", "\t")
# Spaces can separate in three ways: any run of them; two or more, so that labels may hold one; or
# each one, so that cells may be empty.
_RUNS, _GAPS, _EACH = "runs", "gaps", " "
_SPACES = (_RUNS, _GAPS, _EACH)
_BLANK = re.compile(r"[\s,;|\"]*")
_RULE = re.compile(r"(:?[-=]{2,}:?)?")
_GAP = re.compile(r"\s{2,}|\t")
_OTHER_SPACE = re.compile(r"[^\S \r\n]")
_DECLARED = re.compile(r'\s*"?sep=(.)"?[,;\t ]*(?=[\r\n])', re.IGNORECASE)  # Excel's convention
_SAMPLE_SIZE = 200_000


class _Layout(NamedTuple):
    """One way to read the file. `line` counts from 0."""

    rank: tuple[Score, int, bool, int, int]
    delimiter: str
    line: int
    header: list[str]
    below: list[list[str]]


def read_text_file(raw: bytes, name: str, options: FileOptions, wanted: Collection[str]) -> Cells:
    """Split a file into cells. `wanted` holds folded names that its header should have."""
    text = decode(raw, name, options.encoding)
    sep = options.sep
    if declared := _DECLARED.match(text):
        sep = sep or declared[1]
        text = re.sub(r"[^\r\n]", "", declared[0]) + text[declared.end() :]
    delimiters = (*_USUAL, "|", *_SPACES) if sep is None else _SPACES if sep == " " else (sep,)
    lines = _head(text, options.header or 0)
    layouts = sorted(
        _layouts(lines, delimiters, options.header, wanted),
        key=lambda layout: layout.rank,
        reverse=True,
    )
    if not layouts:
        below = f" below header={options.header}" if options.header else ""
        raise DataError(
            f"The file {name} is empty{below}. It needs a row of column names, then data."
        )
    best = layouts[0]
    for other in layouts[1:2]:
        if other.rank == best.rank and other.delimiter in _USUAL and other.header != best.header:
            raise DataError(
                f"The columns of {name} could be separated by {best.delimiter!r} or by "
                f"{other.delimiter!r}. Say which with sep=."
            )
    if options.header is None and best.below:
        above = [row for line in lines[: best.line] for row in _sample([line], best.delimiter)]
        check_titles(above, best.below[0], best.line, name)
    # The header alone cannot tell the kinds of white space apart; the whole file can.
    spaced = [
        other
        for other in layouts[1:]
        if other.delimiter in _SPACES and (other.line, other.header) == (best.line, best.header)
    ]
    try:
        return _read(text, best, lines, name)
    except DataError:
        for other in spaced if len(best.header) > 1 else []:
            with contextlib.suppress(DataError):
                return _read(text, other, lines, name)
        if '"' in text and best.delimiter not in _SPACES:
            start = sum(map(len, lines[: best.line]))
            tight = text[:start] + _tighten_quotes(text[start:], best.delimiter)
            with contextlib.suppress(DataError):
                return _read(tight, best, lines, name)
        raise


def _head(text: str, skipped: int) -> list[str]:
    """Enough of the first lines to find the header in."""
    lines: list[str] = []
    filled = size = 0
    for found in re.finditer(r"[^\r\n]*(\r\n?|\n)|[^\r\n]+", text):
        lines.append(found[0])
        if len(lines) > skipped and not _BLANK.fullmatch(found[0]):
            filled, size = filled + 1, size + len(found[0])
        if filled > SEARCHED + COMPARED or (size > _SAMPLE_SIZE and filled > 4 * COMPARED):
            break
    return lines


def _layouts(
    lines: list[str], delimiters: Iterable[str], header: int | None, wanted: Collection[str]
) -> Iterator[_Layout]:
    filled = [k for k in range(header or 0, len(lines)) if not _BLANK.fullmatch(lines[k])]
    # Each line is tried afresh, so that a quotation mark in a title does no harm.
    for place, line in enumerate(filled[: SEARCHED if header is None else 1]):
        settled = False
        for delimiter in delimiters:
            rows = _sample((lines[k] for k in filled[place:]), delimiter)
            if len(rows) < 1 + (place > 0):
                continue
            row, *below = rows
            fit = score(row, below, wanted)
            even = sum(len(other) == len(row) for other in below)
            usual = delimiter in _USUAL
            rank = (fit, -line, usual, even * usual, len(row) * usual)
            settled |= fit.names == len(wanted) and all(fit[1:])
            yield _Layout(rank, delimiter, line, row, below)
        if settled:
            return


def _sample(lines: Iterable[str], delimiter: str) -> list[list[str]]:
    rows = []
    with contextlib.suppress(csv.Error):
        for row in itertools.islice(_reader(lines, delimiter, strict=False), 1 + COMPARED):
            rows.append([cell.strip() for cell in row])
    return rows


def _reader(lines: Iterable[str], delimiter: str, *, strict: bool) -> Iterator[list[str]]:
    if delimiter == _RUNS:
        lines = (_OTHER_SPACE.sub(" ", line.strip()) + "\n" for line in lines)
    elif delimiter == _GAPS:
        lines = (_GAP.sub("\t", line.strip()) + "\n" for line in lines)
    character = {_RUNS: " ", _GAPS: "\t"}.get(delimiter, delimiter)
    return csv.reader(
        lines, delimiter=character, skipinitialspace=delimiter != _EACH, strict=strict
    )


def _read(text: str, layout: _Layout, lines: list[str], name: str) -> Cells:
    rows = _rows(text, layout, name)
    header = next(rows, (0, layout.header))[1]
    width = _width(header, layout.below)
    flat: list[str] = []
    numbers = []
    for line, row in rows:
        if len(row) == width:
            flat += row
            numbers.append(line)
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
        cells, numbers = cells[1:], numbers[1:]
    mark = file_mark(cells, layout.delimiter)
    return Cells(column_names(header[:width]), cells, mark, np.array(numbers, dtype=int))


def _width(header: list[str], below: list[list[str]]) -> int:
    """The fields of a row: the header's, unless row names or a last delimiter explain others."""
    for width, _ in Counter(map(len, below)).most_common(1):
        if width <= len(header) + 1 and not any(header[width:]):
            return width
    return len(header)


def _uneven(line: int, count: int, layout: _Layout, name: str) -> DataError:
    delimiter = "a space" if layout.delimiter in _SPACES else repr(layout.delimiter)
    return DataError(
        f"Line {line} of {name} has {count} field{'s' * (count > 1)}, but the header on line "
        f"{layout.line + 1} has {len(layout.header)}. Give every row one field for each column, "
        f"quote any text or number that holds {delimiter}, and remove notes among or below the "
        "rows. If the delimiter or the header is another, give sep= or header=."
    )


def _rows(text: str, layout: _Layout, name: str) -> Iterator[tuple[int, list[str]]]:
    """The trimmed rows that hold anything, from the header on, each with its line number."""
    lines = itertools.islice(io.StringIO(text, newline=""), layout.line, None)
    # Strict, because otherwise an unclosed quote swallows the rows below it.
    reader = _reader(lines, layout.delimiter, strict=True)
    line = first = layout.line + 1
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
