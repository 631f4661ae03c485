"""Numbers written as text: decimal marks and thousands separators."""

import re
from collections.abc import Iterable

import numpy as np
from jaxtyping import Shaped

_POINT = re.compile(r"[-+−]?\d*\.\d+([eE][-+]?\d+)?")
_COMMA = re.compile(r"[-+−]?(\d*|[1-9]\d{0,2}(\.\d{3})+),\d+([eE][-+]?\d+)?")
_AMBIGUOUS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}([.,'’\s])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?")
UNIT_SIGNS = "%$€£¥¢₹₩₽₺₪₫₱฿₦₴"
_SIGNED = re.compile(rf"([-+−]?)\s*([{UNIT_SIGNS}]?)\s*([-+−]?[\d.,'’\s]*\d)\s*([{UNIT_SIGNS}]?)")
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
    found = _GROUPED.fullmatch(text)
    if not found or found[1] == decimal or (not stated and _AMBIGUOUS.fullmatch(text)):
        return text
    return text.replace(found[1], "")


def split_unit(text: str) -> tuple[str, str]:
    """A number such as -$1.50 or 12 % without its sign of a unit, and that sign or nothing."""
    found = _SIGNED.fullmatch(text.strip())
    return (found[1] + found[3], found[2] + found[4]) if found else (text, "")


def file_mark(cells: Shaped[np.ndarray, "rows columns"], delimiter: str) -> str:
    """The decimal mark that most numbers use; empty if that leaves 1.234 in doubt."""
    sample = cells[:: 1 + len(cells) // _SAMPLE_ROWS]
    commas, points = _count(sample.ravel())
    # Between comma delimiters, a rare "12,5" is a slip and not the file's convention.
    if commas > points and (delimiter != "," or commas > len(sample) / 2):
        return ","
    # Semicolons come from places where 1.234 may well be over a thousand.
    return "" if delimiter == ";" and not points else "."


def column_mark(cells: Iterable[object]) -> str | None:
    """The decimal mark of one column, if its cells show one and not the other."""
    texts = [ungrouped(cell.strip(), "", False) for cell in cells if isinstance(cell, str)]
    commas, points = _count(texts)
    return None if bool(commas) == bool(points) else "," if commas else "."


def _count(cells: Iterable[object]) -> tuple[int, int]:
    """Decimal commas and points, leaving out numbers such as 1,234 that read both ways."""
    telling = [cell for cell in cells if isinstance(cell, str) and not _AMBIGUOUS.fullmatch(cell)]
    commas = sum(1 for cell in telling if _COMMA.fullmatch(cell))
    return commas, sum(1 for cell in telling if _POINT.fullmatch(cell))
