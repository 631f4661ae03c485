"""A source, whether file or frame, as a private set of named columns."""

import os
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxmnp.data.column import Column, Where, some
from jaxmnp.data.labels import match
from jaxmnp.data.text_file import read_text_file
from jaxmnp.errors import DataError, listing, suggestion

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame


@dataclass(frozen=True, eq=False)
class Table:
    """Columns by name. Those of a file are text, whose numbers use the mark `decimal`."""

    columns: dict[str, pd.Series]
    index: pd.Index
    from_file: bool = False
    decimal: str = "."

    def find(self, name: object, role: str) -> str:
        """The name of the column that an argument asks for."""
        return find_column(name, self.columns, role)

    def column(self, name: str, where: Where) -> Column:
        """Every row of a column."""
        return Column(f"Column {name!r}", self.columns[name], where, self.from_file, self.decimal)

    def name_rows(self, bad: Bool[np.ndarray, " rows"]) -> str:
        """The first of the marked rows, for when there are no case ids to name."""
        if self.from_file:
            return some("data row", self.index[bad] + 1)
        return some("row", self.index[bad])

    def roles(self, **names: object) -> dict[str, str]:
        """The column of each role that was given."""
        return {
            role: self.find(name, f"{role}=") for role, name in names.items() if name is not None
        }


def read_table(source: Source) -> Table:
    """Read a file, or copy a frame so that later changes to it do not reach us."""
    if isinstance(source, pd.DataFrame):
        table = _from_frame(source)
    elif isinstance(source, str | os.PathLike):
        header, cells, decimal = read_text_file(Path(os.fsdecode(source)))
        _check_unique(header)
        columns = {name: pd.Series(cells[:, k], dtype=object) for k, name in enumerate(header)}
        table = Table(columns, pd.RangeIndex(len(cells)), from_file=True, decimal=decimal)
    else:
        kind = f"{type(source).__module__}.{type(source).__name__}".removeprefix("builtins.")
        raise DataError(
            f"The source must be the path of a CSV file or a pandas data frame, not {kind}."
        )
    if not len(table.index):
        raise DataError("The data have no rows. Check the file, or the filter that made the frame.")
    return table


def find_column(name: object, known: Collection[str], role: str) -> str:
    """The name as text, if it is one of the known columns."""
    if not pd.api.types.is_scalar(name):
        raise DataError(f"{role} takes the name of one column, not a {type(name).__name__}.")
    position = match(str(name), known)
    if position is not None:
        return list(known)[position]
    hint = suggestion(name, known)
    if len(known) == 1:
        hint += " A file's columns must be separated by commas, semicolons or tabs."
    elif "Unnamed: 1" in known:
        hint += " A file's first row must hold the column names; remove any title above it."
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
        return pd.Series(values.to_numpy(), copy=True)
    return pd.Series(values.array, dtype=values.dtype, copy=True)


def _check_unique(names: list[str]) -> None:
    repeated = [repr(name) for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise DataError(
            f"More than one column is named {listing(repeated)}. Rename or remove the duplicates."
        )
