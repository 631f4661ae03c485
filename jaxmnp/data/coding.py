"""The columns of one part of a formula: levels, treatment coding and interactions."""

import ast
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmnp.data.column import Column
from jaxmnp.data.expression import Evaluator, Expression
from jaxmnp.data.formula import Term
from jaxmnp.data.labels import matches
from jaxmnp.data.limits import MAX_COLUMNS
from jaxmnp.data.slopes import slope
from jaxmnp.data.variables import Variables
from jaxmnp.errors import DataError, ModelError, suggestion

# A factor's text, and which of its columns: a level's position, a spline's key, or None.
Piece = tuple[str, int | None]


@dataclass(frozen=True, eq=False)
class Coding:
    """What a part has learned from the data. Each of `products` makes the column of that name."""

    factors: tuple[Expression, ...]
    per_case: bool
    state: dict[str, dict[str, Any]]
    levels: dict[str, tuple[str, ...]]
    names: tuple[str, ...]
    products: tuple[tuple[Piece, ...], ...]

    @classmethod
    def learn(
        cls, terms: tuple[Term, ...], variables: Variables, *, per_case: bool, intercept: bool
    ) -> tuple["Coding", Iterator[Float[np.ndarray, " rows"]]]:
        """The coding, and its columns on these data.

        `intercept` says whether categories are coded against a constant. Only the second part
        (`per_case`) keeps that constant as a column.
        """
        factors = {factor.text: factor for term in terms for factor in term}
        evaluate = _evaluator(variables, per_case, {})
        values = {text: evaluate(factor, Column.variable) for text, factor in factors.items()}
        levels = {
            text: tuple(value.categories)
            for text, value in values.items()
            if isinstance(value, pd.Categorical)
        }
        for text, found in levels.items():
            if len(found) < 2:
                raise ModelError(
                    f"{text!r} has only one level, {found[0]!r}, so it explains nothing. Remove "
                    "it from the formula."
                )
        codes = {text: values[text].codes if text in levels else values[text] for text in values}
        wanted = [tuple(factor.text for factor in term) for term in terms]
        implied = [] if per_case else _cancelled(wanted, codes, levels, variables)
        columns = [("Intercept", ())] * (per_case and intercept)
        for term in _reduce(wanted, implied, levels, intercept):
            options = [_pieces(text, reduced, codes[text], levels) for text, reduced in term]
            count = len(columns) + math.prod(map(len, options))
            if count > MAX_COLUMNS:
                raise ModelError(
                    f"{':'.join(text for text, _ in term)!r} brings the formula to {count:,} "
                    f"columns, and one part can have {MAX_COLUMNS:,}. If it is an id, remove it; "
                    "otherwise merge levels."
                )
            for choice in itertools.product(*options):
                names, pieces = zip(*choice, strict=True)
                columns.append((":".join(names), pieces))
        coding = cls(
            tuple(factors.values()),
            per_case,
            evaluate.state,
            levels,
            tuple(name for name, _ in columns),
            tuple(pieces for _, pieces in columns),
        )
        return coding, coding._multiply(codes, evaluate)

    def columns(self, variables: Variables) -> Iterator[Float[np.ndarray, " rows"]]:
        """The columns on other data: a value for each case, or for each available cell."""
        evaluate = _evaluator(variables, self.per_case, self.state)
        return self._multiply(self._values(evaluate), evaluate)

    def slopes(
        self, variables: Variables, name: str, relative: bool
    ) -> Iterator[Float[np.ndarray, " rows"]]:
        """The derivatives of `columns` with respect to a variable, or to its logarithm."""
        evaluate = _evaluator(variables, self.per_case, self.state)
        values = self._values(evaluate)

        def seed(column: ast.Name) -> Any:
            if variables.find(column.id, "the formula") != name:
                return None
            return evaluate.argument(column) if relative else 1.0

        with np.errstate(all="ignore"):
            numeric = (factor for factor in self.factors if factor.text not in self.levels)
            found = {factor.text: slope(evaluate, factor.tree, seed) for factor in numeric}
        for column, pieces in zip(self.names, self.products, strict=True):
            total: Any = 0.0
            for text, _ in pieces:
                if found.get(text) is not None:
                    parts = (self._piece(values | {text: found[text]}, *piece) for piece in pieces)
                    total = total + functools.reduce(np.multiply, parts)
            yield evaluate.finite(total, f"the slope of {column} in {name}")

    def _values(self, evaluate: Evaluator) -> dict[str, Any]:
        values = {}
        for factor in self.factors:
            if factor.text not in self.levels:
                values[factor.text] = evaluate(factor, Column.numbers)
                continue
            known, found = self.levels[factor.text], evaluate(factor, Column.levels)
            codes = np.asarray(matches(found.categories, known))[found.codes]
            if (codes < 0).any():
                level = found[int(codes.argmin())]
                raise DataError(
                    f"{factor.text!r} has the level {level!r} ({evaluate.where(codes < 0)}), which "
                    f"the model has no coefficient for. {suggestion(level, known)}"
                )
            values[factor.text] = codes
        return values

    def _piece(self, values: dict[str, Any], text: str, key: int | None) -> np.ndarray:
        if text in self.levels:
            return values[text] == key
        return values[text] if key is None else values[text][key]

    def _multiply(
        self, values: dict[str, Any], evaluate: Evaluator
    ) -> Iterator[Float[np.ndarray, " rows"]]:
        for name, pieces in zip(self.names, self.products, strict=True):
            parts = [self._piece(values, *piece) for piece in pieces] or [np.ones(1)]
            with np.errstate(all="ignore"):
                product = functools.reduce(np.multiply, parts)
            yield evaluate.finite(product, name)


def _evaluator(variables: Variables, per_case: bool, state: dict[str, dict[str, Any]]) -> Evaluator:
    @functools.cache
    def read(name: str, how: Callable[[Column], Any]) -> Any:
        column = variables.column(name)
        values = how(column)
        if not per_case:
            return values
        remedy = (
            "The second part of a formula is for variables of the case. Move it to the first part "
            "for one coefficient, or to the third for one for each alternative."
        )
        if isinstance(values, pd.Categorical):
            codes = variables.per_case(column, values.codes, remedy)
            return pd.Categorical.from_codes(codes, dtype=values.dtype)
        return variables.per_case(column, values, remedy)

    if per_case:
        return Evaluator(read, len(variables.cases), variables.name_cases, state)
    return Evaluator(read, int(variables.counts.sum()), variables.name_cells, state)


def _cancelled(
    terms: list[tuple[str, ...]],
    values: dict[str, Any],
    levels: dict[str, tuple[str, ...]],
    variables: Variables,
) -> list[tuple[str, ...]]:
    """The margins of interactions that cancel out of a choice, like the constant.

    The columns of income:mode add up to income, which is the same for every alternative, so one
    of them has to go.
    """

    def constant(text: str) -> bool:
        parts = values[text].values() if isinstance(values[text], dict) else [values[text]]
        return all((np.repeat(x[variables.starts], variables.counts) == x).all() for x in parts)

    mixed = [term for term in terms if len(term) > 1 and any(text in levels for text in term)]
    margins = [(tuple(filter(constant, term)), term) for term in mixed]
    return [margin for margin, term in margins if 0 < len(margin) < len(term)]


def _reduce(
    terms: list[tuple[str, ...]],
    implied: list[tuple[str, ...]],
    levels: dict[str, tuple[str, ...]],
    intercept: bool,
) -> list[list[tuple[str, bool]]]:
    """The products that span the terms, with whether each factor drops its first level.

    Formulaic works this out on a stand-in frame, since only the kinds of the factors matter.
    """
    if not levels:
        return [[(text, False) for text in term] for term in terms]
    import formulaic

    texts = list(dict.fromkeys(text for term in terms for text in term))
    alias = {text: f"x{k}" for k, text in enumerate(texts)}
    frame = pd.DataFrame(
        {alias[text]: pd.Categorical(["a", "b"]) if text in levels else [0, 1] for text in texts}
    )
    spelled = [":".join(map(alias.__getitem__, term)) for term in [*implied, *terms]]
    formula = formulaic.Formula(" + ".join([str(int(intercept)), *spelled]))
    spec: Any = formula.get_model_matrix(frame, context={}).model_spec
    wanted = {frozenset(map(alias.__getitem__, term)) for term in terms}
    return [
        [(texts[int(scoped.factor.expr[1:])], scoped.reduced) for scoped in product.factors]
        for entry in spec.structure
        if frozenset(factor.expr for factor in entry.term.factors) in wanted
        for product in entry.scoped_terms
    ]


def _pieces(
    text: str, reduced: bool, value: Any, levels: dict[str, tuple[str, ...]]
) -> list[tuple[str, Piece]]:
    """The name and the piece of each column of a factor."""
    if text in levels:
        mark = "T." if reduced else ""
        named = [(f"{text}[{mark}{level}]", (text, k)) for k, level in enumerate(levels[text])]
        return list(named[reduced:])
    if isinstance(value, dict):
        return [(f"{text}[{key}]", (text, key)) for key in value]
    return [(text, (text, None))]
