"""From a formula and data to named coefficients and a design."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmnp.data.choice_data import ChoiceData, respelled, variables_of
from jaxmnp.data.coding import Coding
from jaxmnp.data.design import Design, Layout
from jaxmnp.data.formula import Formula
from jaxmnp.data.labels import label, match
from jaxmnp.data.limits import check_design
from jaxmnp.errors import DataError, ModelError, listing, suggestion

Columns = Iterable[Float[np.ndarray, " rows"]]


@dataclass(frozen=True, eq=False)
class Encoding:
    """A formula with all that it learned from one data set, so that it codes others alike."""

    formula: Formula
    alternatives: tuple[str, ...]
    base: int
    names: tuple[str, ...]
    layout: Layout = field(repr=False)
    _codings: tuple[Coding, ...] = field(repr=False)
    # Learning leaves its design here for the first encode(), which takes it away.
    _learned: list[tuple[ChoiceData, Design]] = field(default_factory=list, repr=False)

    @classmethod
    def learn(cls, formula: Formula, data: ChoiceData, base: object | None = None) -> "Encoding":
        """Learn levels and transforms from the data. The base defaults to the first alternative."""
        variables = variables_of(data)
        alternatives = data.alternatives
        position = 0 if base is None else match(base, alternatives)
        if position is None:
            raise ModelError(
                f"The base {label(base)!r} is not an alternative. {suggestion(base, alternatives)}"
            )
        generic, case, specific = formula.parts
        parts = [
            Coding.learn(generic, variables, per_case=False, intercept=True),
            Coding.learn(case, variables, per_case=True, intercept=formula.constants),
            Coding.learn(specific, variables, per_case=False, intercept=True),
        ]
        codings = tuple(coding for coding, _ in parts)
        check_design(len(data), len(alternatives), *(len(coding.names) for coding in codings))
        names, layout = arrange(codings, alternatives, position, formula.constants)
        encoding = cls(formula, alternatives, position, names, layout, codings)
        encoding._learned.append((data, encoding._design(data, [made for _, made in parts])))
        return encoding

    def encode(self, data: ChoiceData) -> Design:
        """The design of the data, in this encoding's order of alternatives."""
        data = respelled(data, self.alternatives)
        variables = variables_of(data)
        if self._learned:
            source, design = self._learned.pop()
            if source is data:
                return design
        unknown = [name for name in data.alternatives if name not in self.alternatives]
        if unknown:
            raise DataError(
                f"The data have alternatives that the model does not: {listing(map(repr, unknown))}"
                f". Rename or remove them. {suggestion(unknown[0], self.alternatives)}"
            )
        return self._design(data, [coding.columns(variables) for coding in self._codings])

    def slopes(self, data: ChoiceData, variable: str, relative: bool) -> tuple[Design, bool]:
        """The design's derivative with respect to a variable, or to its logarithm if `relative`,
        and whether the variable is the same for all of a case's alternatives."""
        variables = variables_of(data)
        name = variables.find(variable, "the derivative")
        if name not in self.variables(data):
            raise ModelError(
                f"The formula does not use {name!r}. {suggestion(name, self.variables(data))}"
            )
        columns = [list(coding.slopes(variables, name, relative)) for coding in self._codings]
        if not any(column.any() for part in columns for column in part):
            raise ModelError(
                f"{name!r} enters the formula only through categories or steps, which have no "
                "slope. Compare two values of it with scenario()."
            )
        cells = variables.column(name).numbers()
        firsts = cells[variables.starts]
        of_case = (cells == firsts.repeat(variables.counts)).all()
        return self._design(data, columns), bool(of_case)

    def variables(self, data: ChoiceData) -> list[str]:
        """The variables of the data that the formula reads."""
        find = variables_of(data).find
        names = (name for coding in self._codings for f in coding.factors for name in f.names)
        return list(dict.fromkeys(find(name, "the formula") for name in names))

    def _design(self, data: ChoiceData, columns: Sequence[Columns]) -> Design:
        order = pd.Index(self.alternatives).get_indexer(data.alternatives)
        shape = (len(data), len(self.alternatives))
        check_design(*shape, *(len(coding.names) for coding in self._codings))
        available = np.zeros(shape, dtype=bool)
        available[:, order] = data.available
        cells: slice | np.ndarray = slice(None)
        if data.alternatives != self.alternatives or not available.all():
            cells = (np.arange(shape[0])[:, None] * shape[1] + order)[data.available]

        def fill(part: int, shape: tuple[int, ...], rows: slice | np.ndarray) -> np.ndarray:
            count = len(self._codings[part].names)
            array = np.zeros((np.prod(shape), count))
            for k, column in enumerate(columns[part]):
                array[rows, k] = column
            return array.reshape(*shape, count)

        chosen = np.full(len(data), -1) if data.chosen is None else order[data.chosen]
        return Design(
            generic=fill(0, shape, cells),
            case=fill(1, shape[:1], slice(None)),
            specific=fill(2, shape, cells),
            available=available,
            chosen=chosen.astype(np.int32),
            weight=np.ones(len(data)) if data.weights is None else data.weights.copy(),
        )


def arrange(
    codings: Sequence[Coding], alternatives: tuple[str, ...], base: int, constants: bool
) -> tuple[tuple[str, ...], Layout]:
    """Name the coefficients: constants, generic, case variables, alternative-specific."""
    generic, case, specific = (coding.names for coding in codings)
    others = alternatives[:base] + alternatives[base + 1 :]
    by_case = [f"{alternative}:{name}" for name in case for alternative in others]
    by_alternative = [f"{alternative}:{name}" for name in specific for alternative in alternatives]
    lead = len(others) * constants
    names = (*by_case[:lead], *generic, *by_case[lead:], *by_alternative)
    repeated = [repr(name) for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise ModelError(
            f"The formula gives more than one coefficient the name {listing(repeated)}. Keep each "
            "variable in one part, or rename the column."
        )
    place = {name: k for k, name in enumerate(names)}

    def slots(variables: tuple[str, ...]) -> np.ndarray:
        rows = [[place.get(f"{j}:{name}", 0) for name in variables] for j in alternatives]
        return np.array(rows, dtype=np.intp)

    layout = Layout(lead + np.arange(len(generic)), slots(case), slots(specific))
    layout.case[base] = len(names)
    return names, layout
