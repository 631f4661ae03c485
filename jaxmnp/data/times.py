"""Dates, times and durations, which must not pass for categories unless the user says so."""

import datetime
import re
from collections.abc import Sequence

import numpy as np

_CLOCK = r"\d{1,4}:[0-5]\d(:[0-5]\d([.,]\d+)?)?( ?[ap]\.?m\.?)?"
_DATE = r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d){1,2})"
_WRITTEN_TIME = re.compile(
    rf"-?(\d+ days?,? )?{_CLOCK}|{_DATE}([ T]{_CLOCK}(Z|[-+]\d\d:?\d\d)?)?", re.IGNORECASE
)

TIME_REMEDY = (
    "Convert the column to numbers in a unit of your choice, such as minutes or days, or wrap it "
    "in C() in the formula if each value should have a coefficient."
)


def is_time(cell: object) -> bool:
    """Whether a cell has the type of a date, a time of day or a duration."""
    kinds = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
    return isinstance(cell, kinds)


def are_written_times(texts: Sequence[str]) -> bool:
    """Whether most of the texts are written as dates, times of day or durations are."""
    return 2 * sum(bool(_WRITTEN_TIME.fullmatch(text)) for text in texts) > len(texts)
