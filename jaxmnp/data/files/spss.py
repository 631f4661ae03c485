"""SPSS files, read by pyreadstat."""

import io
import re

import pandas as pd

from jaxmnp.data.files.bytes import reading
from jaxmnp.data.files.value_labels import ValueLabels, apply_labels
from jaxmnp.errors import DataError

_DATE_FORMAT = re.compile(r"[AEJS]?DATE|YMDHMS|QYR|MOYR|WKYR")
_TIME_FORMAT = re.compile(r"[DM]?TIME")
# SPSS counts seconds from 14 October 1582. This many seconds had passed by 1970.
_SECONDS_BEFORE_1970 = 12_219_379_200


def read_spss(raw: bytes, name: str, encoding: str | None) -> tuple[pd.DataFrame, ValueLabels]:
    """A .sav or .zsav file. The codes that it declares as missing, such as 99, become missing."""
    with reading(name, "SPSS", extra="formats"):
        import pyreadstat

        try:
            # pyreadstat's own conversion would turn a duration of 25 hours into one o'clock.
            frame, described = pyreadstat.read_sav(
                io.BytesIO(raw), encoding=encoding, disable_datetime_conversion=True
            )
        except (pyreadstat.ReadstatError, UnicodeError) as error:
            if not re.search("encoding|character set|decode", str(error)):
                raise
            raise DataError(
                f"The text of {name} is not in {encoding or 'the code page that the file states'}. "
                "Give the right one with encoding=, such as 'cp1252'."
            ) from None
        for column, display in described.original_variable_types.items():
            if _DATE_FORMAT.match(display or ""):
                seconds = frame[column] - _SECONDS_BEFORE_1970
                frame[column] = pd.to_datetime(seconds, unit="s", errors="coerce")
            elif _TIME_FORMAT.match(display or ""):
                frame[column] = pd.to_timedelta(frame[column], unit="s")
        return frame, apply_labels(frame, described.variable_value_labels)
