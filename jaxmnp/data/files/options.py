"""The options with which a user says how to read a file, in place of detecting that."""

from dataclasses import dataclass
from numbers import Integral

from jaxmnp.errors import DataError

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "\\s+": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class FileOptions:
    """The file options of `read_long` and `read_wide`. An option that is None is detected."""

    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None
    sheet: str | int | None = None

    def __post_init__(self) -> None:
        if self.sep is not None:
            sep = _DELIMITERS.get(str(self.sep), self.sep)
            if not isinstance(sep, str) or len(sep) != 1 or sep in '"\r\n':
                raise DataError(f"sep= takes one character, 'tab' or 'space', not {sep!r:.60}.")
            object.__setattr__(self, "sep", sep)
        if self.decimal not in (None, ".", ","):
            raise DataError(f"decimal= takes '.' or ',', not {self.decimal!r:.60}.")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, TypeError, ValueError):
                raise DataError(
                    f"encoding= takes a name such as 'cp1250', not {self.encoding!r:.60}."
                ) from None
        if not (self.header is None or _is_count(self.header)):
            raise DataError(
                f"header= counts the lines above the column names, not {self.header!r:.60}."
            )
        if not (self.sheet is None or isinstance(self.sheet, str) or _is_count(self.sheet)):
            raise DataError(
                f"sheet= takes a sheet's name, or its position from 0, not {self.sheet!r:.60}."
            )

    def allow(self, source: str, *names: str) -> None:
        """Refuse any given option but `decimal` and the `names` that apply to this source."""
        for name, value in vars(self).items():
            if value is not None and name not in ("decimal", *names):
                raise DataError(f"{name}= does not apply to {source}. Leave it out.")


def _is_count(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0
