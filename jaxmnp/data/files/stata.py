"""Stata files."""

import contextlib
import io
import re
import warnings

import pandas as pd

from jaxmnp.data.files.bytes import reading
from jaxmnp.data.files.decoding import decode_labels
from jaxmnp.data.files.value_labels import ValueLabels, apply_labels
from jaxmnp.data.labels import label
from jaxmnp.errors import DataError

# From Stata 14, whose file format is 118, text is in UTF-8.
_UNICODE = re.compile(rb"<stata_dta><header><release>(?!117)")


def read_stata(raw: bytes, name: str, encoding: str | None) -> tuple[pd.DataFrame, ValueLabels]:
    """A Stata file, and the numbers behind its value labels and its dates."""
    with reading(name, "Stata"), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        frame = pd.read_stata(io.BytesIO(raw), convert_categoricals=False, convert_dates=False)
        displayed = _displayed(raw, frame)
    # pandas reads as Latin-1 the text of an old file, and text that is not the UTF-8 it should be.
    if not _UNICODE.match(raw) or any(warning.category is UnicodeWarning for warning in caught):
        frame, displayed = _recoded([frame, displayed], name, encoding)
    elif encoding:
        raise DataError(f"encoding= does not apply to {name}, which is in UTF-8. Leave it out.")
    labels = {}
    dates = {}
    for column, shown in displayed.items():
        pairs = pd.DataFrame({"code": frame[column], "shown": shown}).dropna().drop_duplicates()
        by_code = dict(zip(pairs["code"], pairs["shown"], strict=True))
        if isinstance(shown.dtype, pd.CategoricalDtype):
            labels[column] = {code: text for code, text in by_code.items() if isinstance(text, str)}
        # A year is shown as the number that it is. Other dates count as their numbers in formulas.
        elif pairs["shown"].is_unique and not pairs["shown"].dt.year.eq(pairs["code"]).all():
            frame[column] = shown
            dates[column] = {label(date): float(code) for code, date in by_code.items()}
    return frame, apply_labels(frame, labels) | dates


def _displayed(raw: bytes, frame: pd.DataFrame) -> pd.DataFrame:
    """The columns that have value labels or a date format, as Stata displays them."""
    try:
        displayed = pd.read_stata(io.BytesIO(raw))
    except (ValueError, OverflowError):
        # pandas refuses the whole file for one repeated label, or for one date out of its range.
        displayed = pd.DataFrame(index=frame.index)
        for column in frame.select_dtypes("number"):
            with contextlib.suppress(ValueError, OverflowError):
                displayed[column] = pd.read_stata(io.BytesIO(raw), columns=[column])[column]
    return displayed.select_dtypes(["category", "datetime"])


def _recoded(frames: list[pd.DataFrame], name: str, encoding: str | None) -> list[pd.DataFrame]:
    """The frames with their names and text, which pandas read as Latin-1, in the true code page."""
    texts = []
    for frame in frames:
        texts += list(frame.columns)
        for _, values in frame.items():
            if values.dtype.kind == "O":
                texts += [text for text in values.unique() if isinstance(text, str)]
    misread = [text for text in dict.fromkeys(texts) if "\x80" <= max(text, default="") <= "\xff"]
    if not misread:
        return frames
    decoded = decode_labels([text.encode("latin-1") for text in misread], name, encoding)
    corrections = dict(zip(misread, decoded, strict=True))

    def corrected(values: pd.Series) -> pd.Series:
        if isinstance(values.dtype, pd.CategoricalDtype):
            return values.cat.rename_categories(corrections)
        if values.dtype.kind == "O":
            return values.map(lambda text: corrections.get(text, text))
        return values

    return [
        pd.DataFrame(
            {corrections.get(column, column): corrected(frame[column]) for column in frame}
        )
        for frame in frames
    ]
