"""From a formula and data to named coefficients and a design."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxmnp.data.changes import with_feeds
from jaxmnp.data.choice_data import ChoiceData, respelled, sizes, variables_of, with_variables
from jaxmnp.data.design import Design, Layout
from jaxmnp.data.formula.coding import Coding, State
from jaxmnp.data.formula.expression import STATEFUL
from jaxmnp.data.formula.parse import Formula
from jaxmnp.data.labels import label, match
from jaxmnp.data.limits import check_design
from jaxmnp.data.opt_out import likely_opt_out, opt_out_hint
from jaxmnp.data.variables import Feeds, Variables
from jaxmnp.errors import DataError, ModelError, listing, suggestion

Columns = Iterable[Float[np.ndarray, " rows"]]


@dataclass(frozen=True, eq=False)
class Encoding:
    """A formula with all that it learned from one data set, so that it codes others alike.

    Attributes:
        outside: The opt-out, whose terms of the first and third parts are zero.
        feeds: The columns that the variables of wide data were made from.
    """

    formula: Formula
    alternatives: tuple[str, ...]
    base: int
    names: tuple[str, ...]
    layout: Layout = field(repr=False)
    _codings: tuple[Coding, ...] = field(repr=False)
    outside: str | None = None
    feeds: Feeds = field(default_factory=dict, repr=False)
    # Learning leaves its design here for the first encode(), which takes it away.
    _learned: list[tuple[ChoiceData, Design]] = field(default_factory=list, repr=False)

    @classmethod
    def learn(
        cls,
        formula: Formula,
        data: ChoiceData,
        base: object | None = None,
        transforms: Sequence[State] = ({}, {}, {}),
    ) -> "Encoding":
        """Learn the levels, and what `transforms` lacks. The base defaults to the first."""
        variables = variables_of(data)
        position = 0 if base is None else match(base, data.alternatives)
        if position is None:
            hint = suggestion(base, data.alternatives)
            raise ModelError(f"The base {label(base)!r} is not an alternative. {hint}")
        try:
            parts = _learn_parts(formula, variables, transforms)
        except DataError as error:
            raise _blamed_on_opt_out(error, formula, variables) from None
        codings = tuple(coding for coding, _ in parts)
        check_design(*data.available.shape, *(len(coding.names) for coding in codings))
        encoding = cls.of(formula, codings, data, position)
        encoding._learned.append((data, encoding._design(data, [made for _, made in parts])))
        return encoding

    @classmethod
    def of(
        cls, formula: Formula, codings: tuple[Coding, ...], data: ChoiceData, base: int
    ) -> "Encoding":
        alternatives, feeds = data.alternatives, variables_of(data).feeds
        names, layout = _arrange(codings, alternatives, base, formula.constants, data.outside)
        return cls(formula, alternatives, base, names, layout, codings, data.outside, feeds)

    def among(self, alternatives: tuple[str, ...]) -> "Encoding":
        """For the same alternatives followed by others, with any coefficients that those need."""
        given = (self._codings, alternatives, self.base, self.formula.constants, self.outside)
        names, layout = _arrange(*given)
        return replace(self, alternatives=alternatives, names=names, layout=layout, _learned=[])

    def unknown(self, data: ChoiceData) -> tuple[str, ...]:
        """The data's alternatives that it does not have."""
        labels = respelled(data, self.alternatives).alternatives
        return tuple(name for name in labels if name not in self.alternatives)

    @property
    def levels(self) -> list[dict[str, tuple[str, ...]]]:
        """Those of the categorical variables, in each part."""
        return [coding.levels for coding in self._codings]

    @property
    def transforms(self) -> list[State]:
        """What center() and the like learned, in each part."""
        calls = tuple(f"{name}(" for name in STATEFUL)
        return [
            {call: state for call, state in coding.state.items() if call.startswith(calls)}
            for coding in self._codings
        ]

    def encode(self, data: ChoiceData) -> Design:
        """The design of the data, in this encoding's order of alternatives."""
        if self._learned:
            source, design = self._learned.pop()
            if source is data:
                return design
        data = self._conformed(data)
        parts = zip(self._codings, _views(variables_of(data)), strict=True)
        return self._design(data, [coding.columns(variables) for coding, variables in parts])

    def order(self, data: ChoiceData) -> np.ndarray:
        """The position here of each of the data's alternatives."""
        labels = respelled(data, self.alternatives).alternatives
        return pd.Index(self.alternatives).get_indexer(labels)

    def slopes(self, data: ChoiceData, variable: str, relative: bool) -> Design:
        """The design's derivative as a variable rises, or if `relative` its logarithm."""
        data = self._conformed(data)
        name, used = self.find(data, variable), self.variables(data)
        columns = []
        for coding, variables in zip(self._codings, _views(variables_of(data)), strict=True):
            moving = {other: self._moving(variables, name, other) for other in used}
            columns.append(coding.slopes(variables, moving.get, relative, name))
        if all(column is None for part in columns for column in part):
            raise ModelError(
                f"{name!r} enters the formula only through categories or steps, which have no "
                "slope. Compare two values of it with scenario()."
            )
        filled = [[np.zeros(1) if x is None else x for x in part] for part in columns]
        return self._design(data, filled, constant=0)

    def find(self, data: ChoiceData, variable: str) -> str:
        """The name of a variable that the formula reads, or that feeds one."""
        name = variables_of(data).find(variable, "the derivative")
        if not self._moved(data, name):
            hint = suggestion(name, self.variables(data))
            raise ModelError(f"The formula does not use {name!r}. {hint}")
        return name

    def of_case(self, fitted: ChoiceData, variable: str) -> bool:
        """Whether a variable belongs to the case, by its part or in the data of the fit."""
        variables = variables_of(fitted)
        if match(variable, variables.names) is None:
            return True  # a column of other wide data
        name = variables.find(variable, "the formula")
        second = (
            variables.find(x, "the formula") for f in self._codings[1].factors for x in f.names
        )
        is_wide_column = "varying" in variables.layout and name not in self.feeds
        if name in second or (is_wide_column and name not in variables.changed):
            return True
        return variables.inside(self.outside).is_of_case(name)

    def variables(self, data: ChoiceData) -> list[str]:
        """The variables of the data that the formula reads."""
        find = variables_of(data).find
        names = (name for coding in self._codings for f in coding.factors for name in f.names)
        return list(dict.fromkeys(find(name, "the formula") for name in names))

    def _moved(self, data: ChoiceData, name: str) -> list[str]:
        """Those of them that move with this one."""
        variables = variables_of(data)
        used = self.variables(data)
        return [other for other in used if self._moving(variables, name, other) is not None]

    def _moving(
        self, variables: Variables, name: str, other: str
    ) -> Bool[np.ndarray, " cells"] | None:
        """The cells of the other variable that move with this one, if any do."""
        fed = np.full(len(variables.alternatives), other == name)
        for feeds in (self.feeds, variables.feeds):
            if name not in feeds:
                fed |= variables.fed_by(name, feeds.get(other, {}))
        return fed[np.nonzero(variables.available)[1]] if fed.any() else None

    def _conformed(self, data: ChoiceData) -> ChoiceData:
        """With this encoding's spellings, opt-out and links between wide columns."""
        if unknown := self.unknown(data):
            raise DataError(
                f"The data have alternatives that the model does not: {listing(map(repr, unknown))}"
                f". Rename or remove them. {suggestion(unknown[0], self.alternatives)}"
            )
        data = respelled(data, self.alternatives)
        if data.outside not in (None, self.outside):
            raise DataError(
                f"These data have the opt-out {data.outside!r}, but the fit has "
                f"{'none' if self.outside is None else repr(self.outside)}. Read both with the "
                "same outside=."
            )
        variables = with_feeds(variables_of(data), self.feeds)
        if variables is variables_of(data) and data.outside == self.outside:
            return data
        outside = self.outside if self.outside in data.alternatives else None
        return with_variables(data, replace(variables, outside=outside))

    def _design(self, data: ChoiceData, columns: Sequence[Columns], constant: float = 1) -> Design:
        order = self.order(data)
        shape = (len(data), len(self.alternatives))
        counts = [len(self.layout.generic), *(len(coding.names) for coding in self._codings[1:])]
        check_design(*shape, *counts)
        available = np.zeros(shape, dtype=bool)
        available[:, order] = data.available
        inside = variables_of(data).inside(self.outside).available
        cells: slice | np.ndarray = slice(None)
        if data.alternatives != self.alternatives or not inside.all():
            cells = (np.arange(shape[0])[:, None] * shape[1] + order)[inside]

        def fill(part: int, shape: tuple[int, ...], rows: slice | np.ndarray) -> np.ndarray:
            array = np.zeros((np.prod(shape), counts[part]))
            for k, column in enumerate(columns[part]):
                array[rows, k] = column
            return array.reshape(*shape, counts[part])

        generic = fill(0, shape, cells)
        if counts[0] > len(self._codings[0].names):
            opt_out = self.alternatives.index(str(self.outside))
            generic[:, opt_out, -1] = constant * available[:, opt_out]
        chosen = np.full(len(data), -1) if data.chosen is None else order[data.chosen]
        weights = sizes(data)
        return Design(
            generic=generic,
            case=fill(1, shape[:1], slice(None)),
            specific=fill(2, shape, cells),
            available=available,
            chosen=chosen.astype(np.int32),
            weight=np.ones(len(data)) if weights is None else weights.copy(),
        )


def _views(variables: Variables) -> tuple[Variables, Variables, Variables]:
    """What each part of the formula sees."""
    inside = variables.inside(variables.outside)
    return inside, variables, inside


def _learn_parts(
    formula: Formula, variables: Variables, transforms: Sequence[State]
) -> list[tuple[Coding, Columns]]:
    parts = zip(formula.parts, _views(variables), transforms, strict=True)
    return [
        Coding.learn(*part, per_case=k == 1, intercept=k != 1 or formula.constants)
        for k, part in enumerate(parts)
    ]


def undeclared_opt_out(formula: Formula, variables: Variables) -> str | None:
    """An alternative that looks like an opt-out in the formula's first and third parts."""
    terms = (*formula.parts[0], *formula.parts[2])
    names = (name for term in terms for factor in term for name in factor.names)
    return likely_opt_out(variables, dict.fromkeys(names))


def _blamed_on_opt_out(error: DataError, formula: Formula, variables: Variables) -> DataError:
    """An error that names an opt-out, if the fault lies in its cells alone."""
    if (outside := undeclared_opt_out(formula, variables)) is None:
        return error
    try:
        _learn_parts(formula, replace(variables, outside=outside), ({}, {}, {}))
    except (DataError, ModelError):
        return error
    cause = str(error).partition(". ")[0]
    return DataError(
        f"{cause}. Only the cells of {outside!r} are at fault. {opt_out_hint(outside)} Otherwise "
        "give it values that the formula can use."
    )


def _arrange(
    codings: Sequence[Coding],
    alternatives: tuple[str, ...],
    base: int,
    constants: bool,
    outside: str | None,
) -> tuple[tuple[str, ...], Layout]:
    """Name the coefficients: constants, generic, case variables, alternative-specific.

    Without constants, an opt-out has one all the same, as a last generic column.
    """
    generic, case, specific = (coding.names for coding in codings)
    others = alternatives[:base] + alternatives[base + 1 :]
    inside = [alternative for alternative in alternatives if alternative != outside]
    own = [] if outside is None or codings[1].spans_constant else [f"{outside}:Intercept"]
    by_case = [f"{alternative}:{name}" for name in case for alternative in others]
    by_alternative = [f"{alternative}:{name}" for name in specific for alternative in inside]
    lead = len(others) * constants
    names = (*own, *by_case[:lead], *generic, *by_case[lead:], *by_alternative)
    repeated = [repr(name) for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise ModelError(
            f"The formula gives more than one coefficient the name {listing(repeated)}. Keep each "
            "variable in one part, or rename the column."
        )
    place = {name: k for k, name in enumerate(names)}

    def slots(variables: tuple[str, ...]) -> np.ndarray:
        rows = [[place.get(f"{j}:{name}", -1) for name in variables] for j in alternatives]
        return np.array(rows, dtype=np.intp)

    positions = np.array([place[name] for name in (*generic, *own)], dtype=np.intp)
    layout = Layout(positions, slots(case), slots(specific))
    layout.case[base] = len(names)
    return names, layout
