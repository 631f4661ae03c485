"""Delimited text files: their encoding, delimiter and decimal mark.

Cells stay text. A column gets its type when it is used, from the cells that count.
"""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Shaped

from jaxmnp.errors import DataError

# UTF-32 comes first because its mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_POINT = re.compile(r"[-+]?\d*\.\d+([eE][-+]?\d+)?")
_COMMA = re.compile(r"[-+]?(\d*|[1-9]\d{0,2}(\.\d{3})+),\d+([eE][-+]?\d+)?")
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_SAMPLE_ROWS = 2000


class TextFile(NamedTuple):
    """A file's cells. `decimal` is "." or ",", or empty if the file does not show which."""

    header: list[str]
    cells: Shaped[np.ndarray, "rows columns"]
    decimal: str


def read_text_file(path: Path) -> TextFile:
    """Read a local file whose first row that is not empty names the columns."""
    text = _decode(path).rstrip("\x1a")
    declared = re.match(r"sep=(.)[\r\n]", text)  # Excel's way to state the delimiter
    if declared:
        text = text[declared.end() - 1 :]
    delimiter = declared[1] if declared else _delimiter(text[:200_000], path)
    rows = _rows(text, delimiter, path)
    first, header = next(rows, (0, []))
    if not header:
        raise DataError(f"The file {path} is empty. It needs a row of column names, then data.")
    flat: list[str] = []
    for line, row in rows:
        if len(row) != len(header):
            raise DataError(
                f"Line {line} of {path} has {len(row)} fields, but the header on line {first} has "
                f"{len(header)}. Give every row one field for each column, quote any text that "
                f"holds {delimiter!r}, and remove titles and notes."
            )
        flat += row
    cells = np.array(flat, dtype=object).reshape(-1, len(header))
    names = [name or f"Unnamed: {place}" for place, name in enumerate(header)]
    return TextFile(names, cells, _decimal_mark(cells, delimiter))


def without_decimal_comma(text: str, decimal: str) -> str | None:
    """A cell as Python would spell it, or None if the file's decimal mark rules it out."""
    if decimal == ",":
        if _COMMA.fullmatch(text):
            return text.replace(".", "").replace(",", ".")
        return None if "." in text else text
    return None if not decimal and _AMBIGUOUS.fullmatch(text) else text


def _decode(path: Path) -> str:
    try:
        raw = path.expanduser().read_bytes()
    except FileNotFoundError:
        raise DataError(
            f"There is no file {path}. Give the path of a local file, or a pandas data frame."
        ) from None
    except (OSError, ValueError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise DataError(f"Cannot read {path}: {cause}. Give the path of a CSV file.") from None
    for encoding in _encodings(raw):
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if not _CONTROL.search(text):
            return text
    raise DataError(
        f"The file {path} is binary, or is not text in UTF-8, UTF-16 or Windows-1252. Save it as "
        "CSV in UTF-8, or read it with pandas and pass the data frame."
    )


def _encodings(raw: bytes) -> list[str]:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return [encoding]
    # Without a mark, UTF-16 shows as a zero in every other byte.
    head = raw[:200]
    for start, encoding in enumerate(["utf-16-be", "utf-16-le"]):
        if head[start::2].count(0) > len(head) / 4:
            return [encoding]
    return ["utf-8", "cp1252"]


def _delimiter(sample: str, path: Path) -> str:
    """The delimiter that splits the first rows evenly, and into the most columns."""
    scores = {}
    for delimiter in ",;\t":
        reader = csv.reader(
            io.StringIO(sample[: csv.field_size_limit()], newline=""),
            delimiter=delimiter,
            skipinitialspace=True,
        )
        filled = (row for row in reader if "".join(row).strip(",;\t "))
        widths = [len(row) for row in itertools.islice(filled, 20)]
        if widths and widths[0] > 1:
            scores[delimiter] = (widths.count(widths[0]), widths[0])
    best = [delimiter for delimiter in scores if scores[delimiter] == max(scores.values())]
    if len(best) > 1:
        raise DataError(
            f"The columns of {path} could be separated by {best[0]!r} or by {best[1]!r}. Quote "
            "the column names, or read the file with pandas and pass the data frame."
        )
    return best[0] if best else ","


def _rows(text: str, delimiter: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    """The rows that hold anything, trimmed, each with the number of its first line."""
    # Strict, because otherwise an unclosed quote swallows the rows below it.
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    line = 1
    try:
        for row in reader:
            trimmed = list(map(str.strip, row))
            if any(trimmed):
                yield line, trimmed
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(
            f"Line {line} of {path} cannot be split into fields ({error}). Check that each "
            "quotation mark is closed, just before a delimiter or the end of the line."
        ) from None


def _decimal_mark(cells: Shaped[np.ndarray, "rows columns"], delimiter: str) -> str:
    """The mark that most numbers use, leaving out those such as 1,234 that read both ways."""
    sample = cells[:: 1 + len(cells) // _SAMPLE_ROWS]
    telling = [cell for cell in sample.ravel() if not _AMBIGUOUS.fullmatch(cell)]
    commas = sum(1 for cell in telling if _COMMA.fullmatch(cell))
    points = sum(1 for cell in telling if _POINT.fullmatch(cell))
    # Between comma delimiters, a rare "12,5" is a slip and not the file's convention.
    if commas > points and (delimiter != "," or commas > len(sample) / 2):
        return ","
    # Semicolons come from places where 1.234 may well be over a thousand.
    return "" if delimiter == ";" and not points else "."
