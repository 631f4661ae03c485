"""A source, whether file or frame, copied into named columns."""

import os
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxmnp.data.column import Column, Where, first_appearances, some
from jaxmnp.data.files.bytes import read_file
from jaxmnp.data.files.options import FileOptions
from jaxmnp.data.files.rds import read_rds
from jaxmnp.data.files.spss import read_spss
from jaxmnp.data.files.stata import read_stata
from jaxmnp.data.files.text import read_text_file
from jaxmnp.data.files.typed import as_pandas, plain_types, read_feather, read_parquet
from jaxmnp.data.files.value_labels import ValueLabels
from jaxmnp.data.files.workbook import read_workbook
from jaxmnp.data.labels import fold, match
from jaxmnp.errors import DataError, listing, suggestion

_TYPED_READERS = {"Parquet": read_parquet, "Feather": read_feather}
_LABELLED_READERS = {"Stata": read_stata, "SPSS": read_spss, "R": read_rds}


class PolarsFrame(Protocol):
    """A polars frame, eager or lazy, described without importing polars."""

    def lazy(self) -> Any: ...


Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | PolarsFrame


class CaseIds(NamedTuple):
    """The cases of a table.

    Attributes:
        columns: The columns that identify a case.
        codes: Each row's case, numbered in order of first appearance.
        ids: The id of each case.
    """

    columns: tuple[str, ...]
    codes: Int[np.ndarray, " rows"]
    ids: pd.Index


@dataclass(frozen=True, eq=False)
class Table:
    """Columns by name.

    Attributes:
        index: The frame's index, or row numbers from 0.
        from_file: Whether the cells are those of a text file or a worksheet, and have no types yet.
        decimal: The decimal mark of numbers that are written as text; empty if it is in doubt.
        stated: Whether the user gave the decimal mark.
        value_labels: The numbers behind value labels, and behind Stata's dates.
        lines: Each row's line in a text file or a worksheet.
    """

    columns: dict[str, pd.Series]
    index: pd.Index
    from_file: bool = False
    decimal: str = "."
    stated: bool = False
    value_labels: ValueLabels = field(default_factory=dict)
    lines: Int[np.ndarray, " rows"] | None = None

    def find(self, name: object, role: str) -> str:
        """The name of the column that an argument asks for."""
        return find_column(name, self.columns, role, self.from_file)

    def column(self, name: str, where: Where) -> Column:
        """The named column, with every row."""
        return self.cells(f"Column {name!r}", self.columns[name], where, [name])

    def cells(self, title: str, values: pd.Series, where: Where, names: Iterable[Any]) -> Column:
        """Values taken from the named columns, to be read by this table's conventions."""
        labels = [self.value_labels[name] for name in names if name in self.value_labels]
        coded = {text: code for codes in labels for text, code in codes.items()}
        return Column(title, values, where, self.from_file, self.decimal, self.stated, coded)

    def case_columns(self, case: object) -> tuple[str, ...]:
        """The column, or the columns, that `case=` names."""
        names = list(case) if isinstance(case, list | tuple) and case else [case]
        return tuple(dict.fromkeys(self.find(name, "case=") for name in names))

    def case_ids(self, names: tuple[str, ...]) -> CaseIds:
        """The cases that these columns identify together."""
        first, *others = (
            replace(self.column(name, self.name_rows), droppable=False).ids() for name in names
        )
        codes, ids = first
        if not others:
            return CaseIds(names, codes, ids.rename(names[0]))
        for other_codes, other_ids in others:
            codes, _ = pd.factorize(codes.astype(np.int64) * len(other_ids) + other_codes)
        rows = first_appearances(codes)
        levels = [ids[codes[rows]] for codes, ids in (first, *others)]
        return CaseIds(names, codes, pd.MultiIndex.from_arrays(levels, names=names))

    def take(self, rows: Bool[np.ndarray, " rows"]) -> "Table":
        """A table of the marked rows."""
        kept = {name: cells[rows].reset_index(drop=True) for name, cells in self.columns.items()}
        lines = None if self.lines is None else self.lines[rows]
        return replace(self, columns=kept, index=self.index[rows], lines=lines)

    def at_line(self, rows: Int[np.ndarray, " marked"]) -> str:
        """A phrase such as ", at line 7" for the first of these rows, if the source has lines."""
        if self.lines is None or not len(rows):
            return ""
        line = self.lines[rows[0]]
        return f", first at line {line}" if len(rows) > 1 else f", at line {line}"

    def name_rows(self, bad: Bool[np.ndarray, " rows"]) -> str:
        """A phrase that names the first marked rows, for an error when there are no case ids."""
        if self.from_file:
            return some("data row", self.index[bad] + 1) + self.at_line(np.flatnonzero(bad))
        return some("row", self.index[bad])

    def roles(self, **names: object) -> dict[str, str]:
        """The column of each role that was given."""
        return {
            role: self.find(name, f"{role}=") for role, name in names.items() if name is not None
        }


def case_argument(columns: tuple[str, ...]) -> str | tuple[str, ...]:
    """The value of `case=` that names these columns."""
    return columns[0] if len(columns) == 1 else columns


def read_table(source: Source, options: FileOptions, wanted: Iterable[object]) -> Table:
    """Read a file, or copy a frame so that later changes to the frame do not alter the data.

    The `wanted` column names help to find a file's header and sheet. A name of None is ignored.
    """
    if isinstance(source, str | os.PathLike):
        names = {fold(str(name)) for name in wanted if name is not None}
        table = _from_file(Path(os.fsdecode(source)), options, names)
    else:
        frame = as_pandas(source)
        if frame is None:
            kind = f"{type(source).__module__}.{type(source).__name__}".removeprefix("builtins.")
            raise DataError(
                f"The source must be the path of a file, or a pandas or polars frame, not {kind}."
            )
        options.allow("a data frame")
        table = _from_frame(frame)
    if not len(table.index):
        raise DataError("The data have no rows. Check the file, or the filter that made the frame.")
    return replace(table, decimal=options.decimal, stated=True) if options.decimal else table


def _from_file(path: Path, options: FileOptions, wanted: Collection[str]) -> Table:
    raw, kind = read_file(path)
    applicable = {"text": ["sep", "encoding", "header"], "Excel": ["header", "sheet"]}
    applicable |= {labelled: ["encoding"] for labelled in _LABELLED_READERS}
    options.allow(f"the {kind} file {path}", *applicable.get(kind, []))
    if kind in _TYPED_READERS:
        return _from_frame(_TYPED_READERS[kind](raw, str(path)))
    if kind in _LABELLED_READERS:
        frame, value_labels = _LABELLED_READERS[kind](raw, str(path), options.encoding)
        return replace(_from_frame(frame), value_labels=value_labels)
    read = read_workbook if kind == "Excel" else read_text_file
    cells = read(raw, str(path), options, wanted)
    _check_unique(cells.header)
    columns = dict(zip(cells.header, cells.columns, strict=True))
    index = pd.RangeIndex(len(cells.lines))
    return Table(columns, index, from_file=True, decimal=cells.decimal, lines=cells.lines)


def find_column(name: object, known: Collection[str], role: str, of_file: bool = False) -> str:
    """The known column that a name stands for. `of_file` says that `known` is a whole file's."""
    if not pd.api.types.is_scalar(name):
        raise DataError(f"{role} takes the name of one column, not a {type(name).__name__}.")
    position = match(str(name), known)
    if position is not None:
        return list(known)[position]
    hint = suggestion(name, known)
    if of_file and len(known) == 1:
        hint += " If the file's columns are separated in another way, give sep=."
    elif "Unnamed: 1" in known:
        hint += " If a file's column names are on another line, give header=."
    raise DataError(f"There is no column {str(name)!r}, which {role} asks for. {hint}")


def _from_frame(frame: pd.DataFrame) -> Table:
    if frame.columns.nlevels > 1:
        raise DataError("The frame's column names have several levels. Flatten them to one.")
    names = [str(name) for name in frame.columns]
    _check_unique(names)
    columns = {name: _copy(frame.iloc[:, k]) for k, name in enumerate(names)}
    # Long data are often indexed by case and alternative.
    for level, name in enumerate(frame.index.names):
        if name is not None and str(name) not in columns:
            columns[str(name)] = _copy(frame.index.get_level_values(level))
    return Table(columns, frame.index.copy(deep=True))


def _copy(values: pd.Series | pd.Index) -> pd.Series:
    if isinstance(values.dtype, pd.SparseDtype):
        return plain_types(pd.Series(values.to_numpy(), copy=True))
    return plain_types(pd.Series(values.array, dtype=values.dtype, copy=True))


def _check_unique(names: list[str]) -> None:
    repeated = [repr(name) for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise DataError(
            f"More than one column is named {listing(repeated)}. Rename or remove the duplicates."
        )
