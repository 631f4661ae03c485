"""The variables of long or wide data, seen in the same way.

A variable has one cell for each available alternative of each case, case by case. Nothing that an
unavailable alternative holds gets past this module.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from jaxmnp.data.column import Column, some
from jaxmnp.data.labels import match
from jaxmnp.data.table import Table, find_column
from jaxmnp.errors import DataError, listing


@dataclass(frozen=True, eq=False)
class Variables:
    """A table, with the row that describes each alternative of each case.

    `roles` names the case, alternative, choice, panel and weight columns. `varying` gives a wide
    variable's column or constant for each alternative, and `flags` those of any availability.
    `changed` holds values that replace a variable's own, and `dropped` the ids of the incomplete
    cases that were left out.
    """

    table: Table
    rows: Int[np.ndarray, "N J"]
    available: Bool[np.ndarray, "N J"]
    cases: pd.Index
    alternatives: tuple[str, ...]
    roles: Mapping[str, str]
    varying: Mapping[str, tuple[str | float, ...]] = field(default_factory=dict)
    changed: Mapping[str, Float[np.ndarray, "N J"]] = field(default_factory=dict)
    dropped: pd.Index | None = None
    flags: tuple[str | float, ...] = ()

    def __post_init__(self) -> None:
        if not self.counts.all():
            raise DataError(
                f"No alternative is available in {self.name_cases(self.counts == 0)}. Correct "
                "the columns given as available=, or remove those cases."
            )

    @cached_property
    def counts(self) -> Int[np.ndarray, " N"]:
        """The number of cells of each case."""
        return self.available.sum(axis=1)

    @cached_property
    def starts(self) -> Int[np.ndarray, " N"]:
        """The first cell of each case."""
        return np.cumsum(self.counts) - self.counts

    @property
    def names(self) -> list[str]:
        """Every variable that a formula can use."""
        return list(dict.fromkeys([*self.table.columns, *self.varying]))

    def name_cases(self, bad: Bool[np.ndarray, " N"]) -> str:
        """The first ids of the marked cases."""
        return some("case", self.cases[bad])

    def name_cells(self, bad: Bool[np.ndarray, " cells"]) -> str:
        """The first ids of the cases of the marked cells."""
        return self.name_cases(np.logical_or.reduceat(bad, self.starts))

    def find(self, name: object, role: str) -> str:
        """The name of the variable that an argument asks for."""
        # A name in `varying` hides a column of that name, in any letter case.
        inexact = pd.api.types.is_scalar(name) and str(name) not in self.names
        if inexact and match(name, self.varying) is not None:
            return find_column(name, self.varying, role)
        return find_column(name, self.names, role)

    def grid(self, name: object) -> Float[np.ndarray, "N J"]:
        """A variable as numbers, with NaN for unavailable alternatives."""
        values = np.full(self.available.shape, np.nan)
        values[self.available] = self.column(name, "values()").numbers()
        return values

    def column(self, name: object, role: str = "the formula") -> Column:
        """The cells of a variable."""
        name = self.find(name, role)
        title = f"Column {name!r}"
        if name in self.changed:
            return Column(title, pd.Series(self.changed[name][self.available]), self.name_cells)
        if name == self.roles.get("alternative"):
            codes = np.nonzero(self.available)[1]
            values = pd.Series(pd.Categorical.from_codes(codes, list(self.alternatives)))
        elif name in self.varying:
            sources = [repr(part) for part in self.varying[name] if isinstance(part, str)]
            title = f"Variable {name!r} (columns {listing(sources, 12)})"
            values = self._stack(self.varying[name])
        else:
            values = self.table.columns[name]
            values = _series(values.array.take(self.rows[self.available]), values.dtype)
        return self.table.cells(title, values, self.name_cells, self.varying.get(name, [name]))

    def per_case(
        self, column: Column, values: Shaped[np.ndarray, " cells"], remedy: str
    ) -> Shaped[np.ndarray, " N"]:
        """The one value that each case has."""
        first = values[self.starts]
        differs = values != np.repeat(first, self.counts)
        if differs.any():
            raise DataError(f"{column.title} varies within {self.name_cells(differs)}. {remedy}")
        return first

    def groups(self, name: object, role: str) -> Int[np.ndarray, " N"]:
        """Codes from 0, in order of first appearance, of a column that is constant within case."""
        column = self.column(name, role)
        remedy = f"For {role} it must have one value for each case."
        return self.per_case(column, column.ids()[0], remedy)

    def people(self) -> pd.Index | None:
        """The ids in the panel column, if there is one, in the order of its `groups`."""
        name = self.roles.get("panel")
        return None if name is None else pd.Index(self.column(name).ids()[1], name=name)

    def weights(self) -> Float[np.ndarray, " N"] | None:
        """The weight of each case, if there is a weight column."""
        if "weight" not in self.roles:
            return None
        column = self.column(self.roles["weight"])
        values = column.numbers()
        if (values < 0).any():
            column.refuse(values < 0, "Weights cannot be negative.")
        if not values.any():
            raise DataError(f"{column.title} is zero for every case. Some weight must be positive.")
        return self.per_case(column, values, "Give all the rows of a case the same weight.")

    def _stack(self, sources: tuple[str | float, ...]) -> pd.Series:
        """Interleave the available cells of a wide variable's columns."""
        parts = [
            self.table.columns[source][mask]
            if isinstance(source, str)
            else pd.Series(np.full(mask.sum(), source))
            for source, mask in zip(sources, self.available.T, strict=True)
            if mask.any()
        ]
        if all(isinstance(part.dtype, pd.CategoricalDtype) for part in parts):
            levels = dict.fromkeys(level for part in parts for level in part.cat.categories)
            parts = [part.cat.set_categories(list(levels)) for part in parts]
        elif len({part.dtype for part in parts}) > 1:
            plain = all(isinstance(p.dtype, np.dtype) and p.dtype.kind in "biuf" for p in parts)
            parts = [part.astype(float if plain else object) for part in parts]
        stacked = pd.concat(parts, ignore_index=True)
        places = np.cumsum(self.available.T).reshape(self.available.T.shape).T - 1
        return _series(stacked.array.take(places[self.available]), stacked.dtype)


def _series(values: object, dtype: object) -> pd.Series:
    # Stating the type stops pandas from scanning text to infer one.
    return pd.Series(values, dtype=dtype, copy=False)
