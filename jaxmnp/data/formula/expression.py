"""The factors of a formula, such as log(cost) or I(cost * (mode == "air")).

Factors are interpreted and never passed to `eval`: a name is always a column, and only the
functions listed here can be called.
"""

import ast
import functools
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from jaxmnp.data.column import Column, Where
from jaxmnp.data.labels import label, match
from jaxmnp.data.limits import MAX_COLUMNS, check_memory
from jaxmnp.errors import DataError, ModelError, listing, suggestion

_ELEMENTWISE = (
    "abs arcsinh arctan ceil clip cos exp exp2 expm1 floor log log10 log1p log2 maximum minimum "
    "power round sign sin sqrt square tanh where"
)
_FUNCTIONS = {name: getattr(np, name) for name in _ELEMENTWISE.split()}
# The transforms that learn from the data.
STATEFUL = ("bs", "center", "poly", "scale")
_REFERENCE = ("Treatment", "contr.treatment")
_EFFECTS = ("Sum", "contr.sum")
_CALLS = ("I", "C", *STATEFUL, *_FUNCTIONS, *_REFERENCE, *_EFFECTS)
OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.BitAnd: np.logical_and,
    ast.And: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Or: np.logical_or,
    ast.Invert: np.logical_not,
    ast.Not: np.logical_not,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_MATCHES = (ast.Eq, ast.NotEq, ast.In, ast.NotIn)
# All the syntax that a factor may use.
_NODES = (
    *(ast.Name, ast.Load, ast.Constant, ast.List, ast.Tuple, ast.Call, ast.keyword),
    *(ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, *_MATCHES, *OPERATORS),
)
_QUOTED = re.compile(r"""`([^`]*)`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")


class Expression:
    """One factor: a column's name, or Python-like text that has been checked."""

    def __init__(self, text: str, is_name: bool) -> None:
        self.text = text
        self.tree = ast.Name(text, ast.Load()) if is_name else _parse(text)

    @property
    def names(self) -> list[str]:
        """The names of the columns that the factor reads."""
        nodes = list(ast.walk(self.tree))
        functions = [node.func for node in nodes if isinstance(node, ast.Call)]
        return [node.id for node in nodes if isinstance(node, ast.Name) and node not in functions]

    @property
    def effects_coded(self) -> bool:
        """Whether the factor is a categorical variable whose coefficients sum to zero."""
        calls = (node for node in ast.walk(self.tree) if isinstance(node, ast.Call))
        return any(called(node) in _EFFECTS for node in calls)


def _parse(text: str) -> ast.expr:
    quoted: dict[str, str] = {}

    def hide(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        alias = f"_quoted_{len(quoted)}_"
        quoted[alias] = match[1]
        return alias

    class Names(ast.NodeTransformer):
        """Make plain names of `travel time`, of cost.air and of np.log."""

        def visit_Name(self, node: ast.Name) -> ast.AST:
            return ast.Name(quoted.get(node.id, node.id), ast.Load())

        def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
            owner = self.visit(node.value)
            if not isinstance(owner, ast.Name):
                return node
            return ast.Name(f"{owner.id}.{node.attr}", ast.Load())

        def visit_Call(self, node: ast.Call) -> ast.AST:
            self.generic_visit(node)
            if called(node) == "C":
                node.args[1:] = map(_as_contrast, node.args[1:])
                for keyword in node.keywords:
                    keyword.value = _as_contrast(keyword.value)
            return node

    try:
        tree = Names().visit(ast.parse(_QUOTED.sub(hide, text).strip(), mode="eval").body)
    except SyntaxError:
        raise ModelError(f"Cannot read {text!r} in the formula. Check its syntax.") from None
    for node in ast.walk(tree):
        if not isinstance(node, _NODES):
            hint = "Write powers with **." if isinstance(node, ast.BitXor) else ""
            raise ModelError(
                f"Cannot read {text!r} in the formula. "
                + (hint or "Use columns, numbers, arithmetic, comparisons and listed functions.")
            )
        if isinstance(node, ast.Call) and called(node) not in _CALLS:
            raise ModelError(
                f"A formula cannot call {ast.unparse(node.func)!r}, as {text!r} does. "
                f"{suggestion(called(node), _CALLS)} For other transforms, add a column to the "
                "data."
            )
    return tree


def _as_contrast(node: ast.expr) -> ast.expr:
    """An argument of C(), with a bare Sum or Treatment read as a call and not as a column."""
    named = isinstance(node, ast.Name) and node.id in (*_REFERENCE, *_EFFECTS)
    return ast.Call(node, [], []) if named else node


def called(node: ast.Call) -> str:
    """The name of the function, without any "np."."""
    return node.func.id.removeprefix("np.") if isinstance(node.func, ast.Name) else ""


@dataclass
class Evaluator:
    """Evaluates factors to numbers, to a dict of numbered columns, or to a pandas categorical.

    Attributes:
        read: `read(name, how)` gives a column as the method `how` of `Column` reads it.
        size: The number of rows.
        where: A function that names the cases of the marked rows, for an error.
        state: What transforms such as scale() have learned. A transform fills it on first use.
        slack: How far a value may lie outside a spline's range, as a share of that range.
    """

    read: Callable[[str, Callable[[Column], Any]], Any]
    size: int
    where: Where
    state: dict[str, dict[str, Any]]
    slack: float = 0.0

    def __call__(self, factor: Expression, how: Callable[[Column], Any]) -> Any:
        """The factor's values. A factor that is only a column's name is read by `how`."""
        self._text = factor.text
        self._omits_last = factor.effects_coded
        try:
            with np.errstate(all="ignore"):
                value = self._value(factor.tree, how)
                if isinstance(value, dict):
                    return {key: self.finite(part, self._text) for key, part in value.items()}
                if isinstance(value, pd.Categorical):
                    return value
                return self.finite(value, self._text)
        except (DataError, ModelError):
            raise
        except (ArithmeticError, LookupError, TypeError, ValueError) as error:
            raise ModelError(f"Cannot compute {factor.text!r} in the formula: {error}") from None

    def finite(self, value: Any, text: str) -> np.ndarray:
        """The value as one finite number for each row. `text` names the value in an error."""
        numbers = np.broadcast_to(np.asarray(value, dtype=float), self.size)
        bad = ~np.isfinite(numbers)
        if bad.any():
            raise DataError(
                f"{text!r} is infinite or undefined in {self.where(bad)}. Look there for the log "
                "of zero or of a negative number, a division by zero or an overflow, and change "
                "the data or the transform."
            )
        return numbers

    def _value(self, node: ast.expr, how: Callable[[Column], Any] = Column.variable) -> Any:
        match node:
            case ast.Name(name):
                return self.read(name, how)
            case ast.Constant(value):
                return value
            case ast.List(items) | ast.Tuple(items):
                return [self._value(item) for item in items]
            case ast.UnaryOp(op, operand):
                return OPERATORS[type(op)](self._numbers(operand))
            case ast.BinOp(left, op, right):
                return OPERATORS[type(op)](self._numbers(left), self._numbers(right))
            case ast.BoolOp(op, operands):
                return functools.reduce(OPERATORS[type(op)], map(self._numbers, operands))
            case ast.Compare(left, ops, rights):
                pairs = map(self._compare, [left, *rights], ops, rights)
                return functools.reduce(np.logical_and, pairs)
        assert isinstance(node, ast.Call)
        return self._call(node, how)

    def _numbers(self, node: ast.expr) -> np.ndarray:
        value = self._value(node, Column.numbers)
        if isinstance(value, pd.Categorical | dict | list | str):
            raise TypeError(f"{ast.unparse(node)} is not one column of numbers.")
        # Floats throughout: integers would overflow, and truth values would not add up.
        return np.asarray(value, dtype=float)

    def _compare(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> Any:
        if not isinstance(op, _MATCHES):
            return OPERATORS[type(op)](self._numbers(left), self._numbers(right))
        if isinstance(op, ast.In | ast.NotIn):
            if not isinstance(right, ast.List | ast.Tuple):
                raise TypeError("`in` needs a list, such as ['bus', 'train'].")
            options = right.elts
        else:
            if isinstance(left, ast.Constant):
                left, right = right, left
            options = [right]
        as_text = any(isinstance(o, ast.Constant) and isinstance(o.value, str) for o in options)
        values = self._value(left, Column.levels if as_text else Column.variable)
        equal = [_equal(values, self._value(option)) for option in options]
        is_equal = functools.reduce(np.logical_or, equal)
        return is_equal if isinstance(op, ast.Eq | ast.In) else np.logical_not(is_equal)

    def _call(self, node: ast.Call, how: Callable[[Column], Any]) -> Any:
        name = called(node)
        if name in (*_REFERENCE, *_EFFECTS):
            given = [*node.args, *(keyword.value for keyword in node.keywords)]
            if len(given) > 1:
                raise TypeError(f"{name}() takes one level.")
            return label(self._value(given[0])) if given else None
        if not node.args:
            raise TypeError(f"{name}() needs a variable.")
        first, *rest = node.args
        if name == "I":
            if rest or node.keywords:
                raise TypeError("I() takes one argument.")
            return self._value(first, how)
        if name in _FUNCTIONS:
            function = _FUNCTIONS[name]
            # A further argument would be NumPy's `out`.
            if node.keywords or len(node.args) != getattr(function, "nin", len(node.args)):
                raise TypeError(f"{name}() has the wrong number of arguments, or named ones.")
            if name == "round":
                if len(rest) > 1:
                    raise TypeError("round() takes a variable and a number of decimals.")
                return np.round(self._numbers(first), *map(self._value, rest))
            return function(*map(self.argument, node.args))
        if name == "C":
            arguments, options = self._settings(node)
            return self._categorical(self._value(first, Column.levels), *arguments, **options)
        # Checked first, or one bad cell would spoil the mean and every case would be blamed.
        return self.transform(node, self.finite(self._numbers(first), self._text))

    def _settings(self, node: ast.Call) -> tuple[list[Any], dict[str, Any]]:
        """A call's arguments after the first."""
        options = {str(keyword.arg): self._value(keyword.value) for keyword in node.keywords}
        return [self._value(argument) for argument in node.args[1:]], options

    def argument(self, node: ast.expr) -> np.ndarray | None:
        """A function's argument as numbers, or None as in clip(x, 0, None)."""
        if isinstance(node, ast.Constant) and node.value is None:
            return None
        return self._numbers(node)

    def transform(self, node: ast.Call, values: np.ndarray) -> Any:
        """A call that learns from the data, applied to these values."""
        key = ast.unparse(node)
        arguments, options = self._settings(node)
        self._check_width(_width(called(node), arguments, options))
        learned = key in self.state
        transform: Any = TRANSFORMS[called(node)]
        if self.slack and "upper_bound" in (state := self.state[key]):
            low = state["lower_bound"]
            high = state["upper_bound"]
            inside = np.clip(values, low, high)
            values = np.where(abs(values - inside) <= self.slack * (high - low), inside, values)
        try:
            result = transform(values, *arguments, **options, _state=self.state.setdefault(key, {}))
        except ValueError as error:
            if not learned:
                raise
            raise DataError(f"Cannot compute {self._text!r} on these data: {error}") from None
        result = getattr(result, "__wrapped__", result)
        if isinstance(result, np.ndarray) and result.ndim == 2:
            return dict(enumerate(result.T, start=1))
        return result

    def _check_width(self, columns: float) -> None:
        """Refuse too many columns before they are computed, which could take hours."""
        if columns > MAX_COLUMNS:
            raise ModelError(
                f"{self._text!r} asks for {columns:,.0f} columns, and one part of a formula can "
                f"have {MAX_COLUMNS:,}. Give it a smaller df or degree."
            )
        check_memory(8 * self.size * int(columns), repr(self._text), "Use fewer columns or cases.")

    def _categorical(
        self, values: Any, contrasts: object = None, *, levels: list[object] | None = None
    ) -> pd.Categorical:
        """The result of C(). The reference level comes first, or under effects coding last."""
        if not isinstance(values, pd.Categorical):
            if np.asarray(values).dtype != bool:
                values = self.finite(values, self._text)
            series = pd.Series(np.broadcast_to(values, self.size))
            values = Column(repr(self._text), series, self.where).levels()
        order = values.categories.tolist() if levels is None else [*map(label, levels)]
        present = set(values.categories.tolist())
        unlisted = [repr(level) for level in sorted(present.difference(order))]
        if unlisted:
            raise DataError(f"{self._text!r} does not list {listing(unlisted)}. Add to its levels.")
        if contrasts is not None:
            position = match(label(contrasts), order)
            reference = label(contrasts) if position is None else order[position]
            if reference not in order and self._text not in self.state:
                hint = suggestion(reference, order)
                raise ModelError(f"{reference!r} is not a level in {self._text!r}. {hint}")
            self.state[self._text] = {}  # new data may lack the reference
            if self._omits_last:
                order.sort(key=lambda level: level == reference)
            else:
                order.sort(key=lambda level: level != reference)
        return values.reorder_categories([level for level in order if level in present])


def _width(transform: str, arguments: list[Any], options: dict[str, Any]) -> float:
    """The least number of columns that a transform makes with these settings."""
    positional = {"bs": ("df", "knots", "degree"), "poly": ("degree",)}.get(transform, ())
    settings = dict(zip(positional, arguments, strict=False)) | options
    return max(float(settings.get(name) or 1) for name in ("df", "degree"))


def _equal(left: Any, right: Any) -> Any:
    """Whether the two sides are equal, compared as text if either side is text."""
    if isinstance(left, pd.Categorical) and np.ndim(right) == 0:
        return left.codes == match(label(np.asarray(right).item()), list(left.categories))
    if any(isinstance(side, pd.Categorical | str) for side in (left, right)):
        as_text = np.frompyfunc(label, 1, 1)
        return np.equal(as_text(np.asarray(left)), as_text(np.asarray(right)))
    return np.equal(left, right)
