"""Reading a whole column of plain numbers at once, where Arrow stores its text.

These functions are shortcuts for `Column`, which reads one cell at a time. Each function gives
exactly what `Column` would, or else None.
"""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float, Int

from jaxmnp.data.numerals import ID_DIGITS

# Cells to try before all the others. Arrow is slow to fail on a column that holds no numbers.
_TRIAL_CELLS = 100
# By decimal mark, the numbers that have no thousands separator and only one meaning.
_PLAIN_NUMBER = {",": r"-?[0-9]+(,[0-9]+)?", "": r"-?[0-9]+"}


def is_arrow_text(values: pd.Series | pd.Index) -> bool:
    return isinstance(values.dtype, pd.StringDtype) and values.dtype.storage == "pyarrow"


def floats(values: pd.Series, decimal: str) -> Float[np.ndarray, " cells"] | None:
    """The cells as numbers, if every one is finite and plainly written."""
    if not is_arrow_text(values):
        return None
    cells = pa.array(values.array)
    if decimal != ".":
        is_plain = pc.match_substring_regex(cells, rf"\A(?:{_PLAIN_NUMBER[decimal]})\z")
        if not pc.all(is_plain, skip_nulls=False).as_py():
            return None
        cells = pc.replace_substring(cells, ",", ".")
    try:
        pc.cast(cells[:_TRIAL_CELLS], pa.float64())
        numbers = np.array(pc.cast(cells, pa.float64()))
    except pa.ArrowInvalid:
        return None
    return numbers if np.isfinite(numbers).all() else None


def integer_ids(values: pd.Series) -> tuple[Int[np.ndarray, " cells"], pd.Index] | None:
    """Codes in order of first appearance and their ids, if every cell is a plain integer.

    A plain integer would be written back just as it was read, which 007 and +7 would not.
    """
    if not is_arrow_text(values) or values.empty:
        return None
    cells = pa.array(values.array)
    # The rows of a case are usually together, so only the first of each run is read.
    starts = np.append(True, np.array(pc.not_equal(cells[1:], cells[:-1]).fill_null(True)))
    texts = cells.filter(pa.array(starts))
    try:
        pc.cast(texts[:_TRIAL_CELLS], pa.int64())
        integers = pc.cast(texts, pa.int64())
    except pa.ArrowInvalid:
        return None
    if not pc.all(pc.equal(pc.cast(integers, texts.type), texts), skip_nulls=False).as_py():
        return None
    ids = np.array(integers)
    if ids.min() <= -(10**ID_DIGITS) or ids.max() >= 10**ID_DIGITS:
        return None
    runs = np.cumsum(starts)
    runs -= 1
    if (ids[1:] > ids[:-1]).all():
        return runs, pd.Index(ids)
    codes, distinct = pd.factorize(ids)
    return codes[runs], pd.Index(distinct)
