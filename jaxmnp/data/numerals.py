"""Numbers written as text: decimal marks and thousands separators."""

import re
from collections.abc import Iterable, Sequence

import pandas as pd

# Digits of the longest id that is read as an integer. Any number of this many fits in 64 bits.
ID_DIGITS = 18
# An id of at most that many digits, spelled so that it is written back just as it was read.
INTEGER = re.compile(rf"0|-?[1-9][0-9]{{0,{ID_DIGITS - 1}}}")
_POINT = re.compile(r"[-+−]?\d*\.\d+([eE][-+]?\d+)?")
_COMMA = re.compile(r"[-+−]?(\d*|[1-9]\d{0,2}(\.\d{3})+),\d+([eE][-+]?\d+)?")
# In 1,234 or 1.234 the mark could be decimal, or could separate thousands.
_AMBIGUOUS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}(?P<separator>[.,'’\s])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?")
UNIT_SIGNS = "%$€£¥¢₹₩₽₺₪₫₱฿₦₴"
_WITH_UNIT = re.compile(
    rf"(?P<sign>[-+−]?)\s*(?P<prefix>[{UNIT_SIGNS}]?)\s*"
    rf"(?P<digits>[-+−]?[\d.,'’\s]*\d)\s*(?P<suffix>[{UNIT_SIGNS}]?)"
)
# The number of rows searched for a file's decimal mark, which is plenty and takes milliseconds.
_SAMPLE_ROWS = 2000


def plain(text: str, decimal: str) -> str | None:
    """A cell as Python would spell it, or None if the decimal mark rules it out."""
    if decimal == ",":
        if _COMMA.fullmatch(text):
            return text.replace(".", "").replace(",", ".")
        return None if "." in text else text
    return None if not decimal and _AMBIGUOUS.fullmatch(text) else text


def ungrouped(text: str, decimal: str, stated: bool) -> str:
    """A cell without thousands separators. Only a `stated` decimal mark settles 1,234."""
    grouped = _GROUPED.fullmatch(text)
    if (
        not grouped
        or grouped["separator"] == decimal
        or (not stated and _AMBIGUOUS.fullmatch(text))
    ):
        return text
    return text.replace(grouped["separator"], "")


def split_unit(text: str) -> tuple[str, str]:
    """Split a cell such as -$1.50 or 12 % into its number and its unit, which may be empty."""
    parts = _WITH_UNIT.fullmatch(text.strip())
    if not parts:
        return text, ""
    return parts["sign"] + parts["digits"], parts["prefix"] + parts["suffix"]


def file_mark(columns: Sequence[pd.Series], delimiter: str) -> str:
    """The decimal mark that most numbers use; empty if that leaves 1.234 in doubt."""
    step = 1 + len(columns[0]) // _SAMPLE_ROWS
    samples = [column.iloc[::step].tolist() for column in columns]
    commas, points = _count_marks(cell for sample in samples for cell in sample)
    # Between comma delimiters, a rare "12,5" is a slip and not the file's convention.
    if commas > points and (delimiter != "," or commas > len(samples[0]) / 2):
        return ","
    # Files with semicolons come from countries where 1.234 may well be over a thousand.
    return "" if delimiter == ";" and not points else "."


def column_mark(cells: Iterable[object]) -> str | None:
    """The decimal mark of one column, if its cells show one and not the other."""
    texts = [ungrouped(cell.strip(), "", False) for cell in cells if isinstance(cell, str)]
    commas, points = _count_marks(texts)
    if bool(commas) == bool(points):
        return None
    return "," if commas else "."


def _count_marks(cells: Iterable[object]) -> tuple[int, int]:
    """Count decimal commas and points, leaving out numbers such as 1,234 that read both ways."""
    marked = (cell for cell in cells if isinstance(cell, str) and ("." in cell or "," in cell))
    unambiguous = [cell for cell in marked if not _AMBIGUOUS.fullmatch(cell)]
    commas = sum(1 for cell in unambiguous if _COMMA.fullmatch(cell))
    points = sum(1 for cell in unambiguous if _POINT.fullmatch(cell))
    return commas, points
