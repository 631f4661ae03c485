"""The cells of one column, read as numbers, labels, flags or ids."""

import re
import string
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NoReturn

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from pandas.api import types

from jaxmnp.data import arrow_text
from jaxmnp.data.labels import fold, label, matches
from jaxmnp.data.limits import MAX_COLUMNS
from jaxmnp.data.numerals import INTEGER, UNIT_SIGNS, column_mark, plain, split_unit, ungrouped
from jaxmnp.data.times import TIME_REMEDY, are_written_times, is_time
from jaxmnp.errors import DataError, frames_inside_package, listing

# The ways to write yes and no, in lower case.
FLAGS = {"1": 1, "true": 1, "yes": 1, "t": 1, "y": 1, "0": 0, "false": 0, "no": 0, "f": 0, "n": 0}
# The usual ways to write a missing value.
_MISSING = {"NA", "N/A", "n/a", "#N/A", "NaN", "nan", "<NA>", "NULL", "."}
_STATA_MISSING = {f".{letter}" for letter in string.ascii_lowercase}
_EXCEL_ERRORS = {"#div/0!", "#name?", "#null!", "#num!", "#ref!", "#value!"}
# What `drop_incomplete=` takes for a missing value, in lower case.
_MISSING_MARKS = {*map(fold, _MISSING), *_STATA_MISSING, *_EXCEL_ERRORS}
_DROP_REMEDY = "or remove those cases with drop_incomplete=."
# The number of ids that an error lists. A few are enough to find the fault.
_NAMED_IDS = 5
# The most levels of text outside C(). Text with more is likelier to be ids, dates or "12 min".
_MAX_PLAIN_LEVELS = 100
_BOOLEANS = {"true": 1.0, "false": 0.0}
# What a person would take for a number: 1,234.5, $12, (3), 12 %.
_NUMBER_LIKE = re.compile(
    rf"[-+−({UNIT_SIGNS}'=\"\s]*[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?[-){UNIT_SIGNS}\"\s]*"
)
# Text that would lose its identity as a float: 007, or more digits than a float holds.
_ID_TEXT = re.compile(r"0\d+|-?\d{16,}")

Where = Callable[[Bool[np.ndarray, " cells"]], str]


class DataWarning(UserWarning):
    """The data were read, but cases were dropped or something in them looks unintended.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("error", jm.DataWarning)  # stop, where it would warn
    """


def warn_of_data(message: str) -> None:
    """Issue a `DataWarning` that points at the line of the user's code."""
    warnings.warn(message, DataWarning, stacklevel=frames_inside_package())


def some(noun: str, ids: pd.Index) -> str:
    """A phrase such as "case 3" or "cases 3, 8, 9, 11, 12 and 40 more"."""
    if len(ids) > 1:
        noun += "s"
    phrase = f"{noun} {listing(ids[:_NAMED_IDS], _NAMED_IDS)}"
    if len(ids) > _NAMED_IDS:
        phrase += f" and {len(ids) - _NAMED_IDS:,} more"
    return phrase


def first_appearances(codes: Int[np.ndarray, " cells"]) -> Int[np.ndarray, " distinct"]:
    """Where each code first occurs, for codes that are numbered in order of first appearance."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


@dataclass(frozen=True, eq=False)
class Column:
    """The cells of a column, with all that is needed to read them and to report a bad one.

    Attributes:
        title: What an error calls the column.
        where: A function that names the cases of the marked cells, for an error.
        from_file: Whether the cells are those of a text file or a worksheet, and have no types yet.
        decimal: The decimal mark of numbers that are written as text; empty if it is in doubt.
        stated: Whether the user gave the decimal mark.
        coded: The number behind each of Stata's value labels.
        droppable: Whether an error may suggest `drop_incomplete=`, which cannot mend a case id.
    """

    title: str
    values: pd.Series
    where: Where
    from_file: bool = False
    decimal: str = "."
    stated: bool = False
    coded: Mapping[str, float] = field(default_factory=dict)
    droppable: bool = True

    def refuse(self, bad: Bool[np.ndarray, " cells"], remedy: str) -> NoReturn:
        """Raise an error that quotes the first bad cell and names the cases."""
        cell = str(self.values.iloc[int(bad.argmax())])
        raise DataError(f"{self.title} holds {cell[:60]!r} ({self.where(bad)}). {remedy}")

    def numbers(self) -> Float[np.ndarray, " cells"]:
        """The cells as finite numbers. Any other cell is refused."""
        numbers = self._floats()
        bad = ~np.isfinite(numbers)
        if bad.any() and (bare := self._without_unit()) is not None:
            return bare.numbers()
        if bad.any() and not self.stated and (self.from_file or types.is_string_dtype(self.values)):
            # The rest of the file may have no decimals, or come from elsewhere.
            mark = column_mark(self._distinct.tolist())
            if mark not in (None, self.decimal):
                other = replace(self, decimal=mark)._floats()
                if np.isnan(other).sum() < bad.sum():
                    return replace(self, decimal=mark).numbers()
        if bad.any():
            self._check_present(self.values.isna().to_numpy())
            if np.isinf(numbers).any():
                self.refuse(np.isinf(numbers), "Replace infinite values with finite ones.")
            self._refuse_text(bad)
        return numbers

    def numbers_if_any(self) -> Float[np.ndarray, " cells"] | None:
        """The cells as numbers, or None if `numbers` refuses them. Quick if few are distinct."""
        try:
            codes, _ = self._factorized
            if (codes < 0).any():
                return None
            distinct = self.values.take(first_appearances(codes))
            return replace(self, values=distinct, where=lambda _: "").numbers()[codes]
        except DataError:
            return None

    def labels(self) -> pd.Categorical:
        """The cells as text, with the categories in order of first appearance."""
        codes, _, texts = self._labelled
        return pd.Categorical.from_codes(codes, pd.Index(texts, dtype=object))

    def count(self) -> int:
        """The number of distinct values, which is much quicker to find than their labels."""
        return len(self._distinct)

    def levels(self) -> pd.Categorical:
        """The cells as text, with the categories sorted, or in a pandas categorical's own order."""
        labels = self.labels()
        if isinstance(self.values.dtype, pd.CategoricalDtype):
            stated = dict.fromkeys(map(label, self.values.cat.categories))
            return labels.reorder_categories([text for text in stated if text in labels.categories])
        order = sorted(labels.categories)
        if not np.isnan([self._float(text, grouped=self.stated) for text in order]).any():
            order.sort(key=self._float)
        return labels.reorder_categories(order)

    def variable(self) -> Float[np.ndarray, " cells"] | pd.Categorical:
        """The cells as levels if they are text or a pandas categorical, and otherwise numbers."""
        if isinstance(self.values.dtype, pd.CategoricalDtype):
            return self.levels()
        if self.values.dtype.kind != "O":
            return self.numbers()
        if np.isfinite(self._float(self.values.iloc[0])):
            numbers = self._floats()
            if np.isfinite(numbers).all():
                return numbers
        if any(map(is_time, self._distinct.tolist())):
            self._refuse_times()
        levels = self.levels()
        if any(_NUMBER_LIKE.fullmatch(text) for text in levels.categories):
            return self.numbers()
        if len(levels.categories) > _MAX_PLAIN_LEVELS:
            remedy = "wrap it in C() in the formula if each value should have a coefficient"
            if len(levels.categories) > MAX_COLUMNS:
                remedy = "remove it from the formula if it is an id"
            raise DataError(
                f"{self.title} is text with {len(levels.categories):,} different values "
                f"({listing(map(repr, levels.categories), 3)}). Convert it to numbers, or "
                f"{remedy}."
            )
        doubtful = levels.isin(_MISSING)
        if self.from_file and doubtful.any():
            self.refuse(
                doubtful,
                "That looks like a missing value. Wrap the variable in C() if it is a category. "
                f"Otherwise fill it in, {_DROP_REMEDY}",
            )
        if are_written_times(levels.categories.tolist()):
            warn_of_data(
                f"{self.title} holds dates or times as text, such as {levels.categories[0]!r}, so "
                f"each value counts as a category. {TIME_REMEDY}"
            )
        spellings: dict[str, str] = {}
        for text in levels.categories:
            if (first := spellings.setdefault(fold(text), text)) != text:
                warn_of_data(
                    f"{self.title} holds both {first!r} and {text!r}, which count as two levels. "
                    "Use one spelling, or wrap the variable in C() if they differ."
                )
                break
        return levels

    def holds_text(self) -> bool:
        """Whether some cell is neither like a number nor missing."""
        texts = (label(cell) for cell in self._distinct.tolist())
        present = (text for text in texts if text and fold(text) not in _MISSING_MARKS)
        return not all(map(_NUMBER_LIKE.fullmatch, present))

    def flags(self) -> Bool[np.ndarray, " cells"]:
        """The cells as truth values, from 0/1, true/false or yes/no."""
        labels = self.labels()
        flags = np.array([self.flag(text) for text in labels.categories], np.int8)[labels.codes]
        if (flags < 0).any():
            self.refuse(flags < 0, "Use 1 and 0, true and false, or yes and no.")
        return flags == 1

    def holds_only_flags(self) -> bool:
        """Whether every cell that is not missing is one of `FLAGS`."""
        return all(str(cell).casefold() in FLAGS for cell in self._distinct)

    def flag(self, text: str) -> int:
        """1 or 0 for a label that says yes or no, and -1 for any other."""
        return FLAGS.get(text.casefold(), FLAGS.get(label(self._float(text)), -1))

    def ids(self) -> tuple[Int[np.ndarray, " cells"], pd.Index]:
        """Each cell's code, in order of first appearance, and the id that each code stands for."""
        if self._is_numeric():
            codes, ids = pd.factorize(self.values)
            self._check_present(codes < 0)
            return codes, ids
        if self.from_file and (integers := arrow_text.integer_ids(self.values)) is not None:
            return integers
        codes, ids, texts = self._labelled
        if not self.from_file:
            return codes, ids
        # Among numbers NA is a missing value, but among other text it may be Namibia.
        others = [text for text in texts if not INTEGER.fullmatch(text)]
        if _MISSING.issuperset(others):
            self._check_present(self.values.isin(others).to_numpy())
            return codes, pd.Index(np.array(texts, dtype=np.int64))
        return codes, pd.Index(texts)

    def missing(self, labels: Collection[str] | None = ()) -> Bool[np.ndarray, " cells"]:
        """Whether each cell is empty or holds a mark such as NA.

        Among numbers, such a mark always means a missing value. Among other text, that holds only
        in a text file or a worksheet.

        Args:
            labels: Labels that are never missing values. None says that any text may be a label.
        """
        empty = self.values.isna().to_numpy()
        if self.values.dtype.kind != "O" or arrow_text.floats(self.values, ".") is not None:
            return empty
        try:
            codes, distinct = pd.factorize(self.values)
        except TypeError:  # lists and the like, which no model can use
            return empty
        texts = np.array([str(cell).strip() for cell in distinct.tolist()], dtype=object)
        blank = texts == ""
        marks = np.array([text.casefold() in _MISSING_MARKS for text in texts], dtype=bool)
        if labels:
            marks[marks] = matches(texts[marks], list(labels)) < 0
        if marks.any() and (labels is None or not self.from_file):
            marks &= all(map(_NUMBER_LIKE.fullmatch, texts[~marks & ~blank]))
        return np.append(blank | marks, True)[codes]

    def natural(self) -> pd.Series:
        """The cells for a frame: a file's text becomes numbers where that loses nothing."""
        if not self.from_file:
            return self.values.infer_objects()
        if any(_ID_TEXT.fullmatch(str(cell)) for cell in self.values.unique().tolist()):
            return self.values.astype(object).infer_objects()
        numbers = self._floats()
        if not self.values[np.isnan(numbers)].isin(_MISSING | {""}).all():
            return self.values.astype(object).infer_objects()
        whole = (np.abs(numbers) < 2**53).all() and (numbers == np.round(numbers)).all()
        return pd.Series(numbers.astype(np.int64) if whole else numbers)

    def _without_unit(self) -> "Column | None":
        """The cells without their currency or percent sign, if all but zeros have the same one."""
        if self._is_numeric():
            return None
        codes, distinct = self._factorized
        parts = [split_unit(str(cell)) for cell in distinct.tolist()]
        units = {unit for number, unit in parts if unit or abs(self._float(number)) > 0}
        if len(units) != 1 or len(units.pop()) != 1:
            return None
        cells = np.array([*(number for number, _ in parts), None], dtype=object)[codes]
        return replace(self, values=pd.Series(cells, dtype=object), from_file=True)

    def _is_numeric(self) -> bool:
        dtype = self.values.dtype
        return bool(types.is_numeric_dtype(dtype) and not types.is_complex_dtype(dtype))

    def _floats(self) -> Float[np.ndarray, " cells"]:
        """The cells as numbers, with NaN for every cell that is not a number."""
        if self._is_numeric():
            return self.values.to_numpy(dtype=float, na_value=np.nan)
        if not self.coded and (numbers := arrow_text.floats(self.values, self.decimal)) is not None:
            return numbers
        if self.decimal == "." and not self.coded:
            cells = self.values.to_numpy(dtype=object)
            try:
                if "_" not in "".join(cells):
                    return cells.astype(float)
            except (TypeError, ValueError):
                pass
        codes, distinct = self._factorized
        return np.array([*map(self._float, distinct.tolist()), np.nan])[codes]

    def _float(self, cell: object, grouped: bool = True) -> float:
        """One cell as a number, or NaN. `grouped` allows thousands separators."""
        if self.coded and label(cell) in self.coded:
            return self.coded[label(cell)]
        text = str(cell).strip().replace("−", "-")
        if isinstance(cell, str):
            text = ungrouped(text, self.decimal, self.stated) if grouped else text
            text = plain(text, self.decimal) or ""
        try:
            return np.nan if "_" in text else float(text)  # Python reads 18_25 as 1825
        except ValueError:
            return _BOOLEANS.get(text.casefold(), np.nan)

    @cached_property
    def _factorized(self) -> tuple[Int[np.ndarray, " cells"], pd.Index]:
        """Each cell's code, -1 if missing, and the distinct values in order of first appearance."""
        try:
            return pd.factorize(self.values)
        except TypeError:
            nested = ~self.values.map(types.is_scalar).to_numpy(dtype=bool)
            self.refuse(nested, "Each cell must be one number or one label.")

    @property
    def _distinct(self) -> pd.Index:
        return self._factorized[1]

    @cached_property
    def _labelled(self) -> tuple[Int[np.ndarray, " cells"], pd.Index, list[str]]:
        """Codes that merge equal labels, and the first value and the label of each code."""
        codes, distinct = self._factorized
        texts = np.array([*map(label, distinct.tolist())], dtype=object)
        if (texts == "").any() or codes.min(initial=0) < 0:
            self._check_present(np.append(texts == "", True)[codes])
        merged, labels = pd.factorize(texts)
        if len(labels) < len(texts):
            codes = merged[codes]
        return codes, distinct[first_appearances(merged)], list(labels)

    def _check_present(self, missing: Bool[np.ndarray, " cells"]) -> None:
        if missing.any():
            remedy = _DROP_REMEDY if self.droppable else "or remove those rows."
            raise DataError(
                f"{self.title} has missing values ({self.where(missing)}). Fill them in, {remedy}"
            )

    def _refuse_times(self) -> NoReturn:
        """Refuse dates, times and durations. Users must choose the unit of the coefficient."""
        times = np.array([*map(is_time, self.values.tolist())])
        self.refuse(times, f"That is a date, a time or a duration, and not a number. {TIME_REMEDY}")

    def _refuse_text(self, bad: Bool[np.ndarray, " cells"]) -> NoReturn:
        """Say why the first bad cell is not a number, and what to do about it."""
        self._check_present(self.values.astype(str).str.strip().to_numpy(dtype=object) == "")
        if is_time(self.values.iloc[int(bad.argmax())]):
            self._refuse_times()
        cell = str(self.values.iloc[int(bad.argmax())]).strip()
        if cell.casefold() in _MISSING_MARKS:
            self.refuse(bad, f"That is a missing value. Fill it in, {_DROP_REMEDY}")
        if _NUMBER_LIKE.fullmatch(cell):
            mark = "comma, as in the rest of the file," if self.decimal == "," else "point"
            only_marks = re.fullmatch(r"[-+]?[\d.,]+", cell)
            doubt = "is ambiguous as a number" if only_marks else "is not a plain number"
            remedy = f"Write numbers with a decimal {mark} and no thousands separators or units"
            if split_unit(cell)[1]:
                remedy = (
                    "Give every number of the column the same currency or percent sign, or none"
                )
            if only_marks and not self.stated:
                remedy = "Say which is the decimal mark with decimal='.' or decimal=','"
        else:
            doubt = "is not a number"
            remedy = "Correct it"
        self.refuse(
            bad, f"That {doubt}. {remedy}, or wrap a categorical variable in C() in the formula."
        )
