"""The derivative of a formula's factor with respect to one variable, in forward mode."""

import ast
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmnp.data.formula.expression import OPERATORS, STATEFUL, Evaluator, called
from jaxmnp.numerics.devices import computing

_SMOOTH = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Mod, ast.Pow, ast.USub, ast.UAdd)
# The step of a finite difference, as a share of the variable's range. It balances the errors of
# truncation and of rounding.
_STEP = 1e-6


def slope(evaluate: Evaluator, node: ast.expr, seed: Callable[[str], Any]) -> Any:
    """A factor's derivative, as a dict of columns for a spline; None if it does not move smoothly.

    `seed` gives the derivative of a column, by its name.
    """
    match node:
        case ast.Name(column):
            return seed(column)
        case ast.BinOp(left, op, right) if isinstance(op, _SMOOTH):
            name = OPERATORS[type(op)].__name__
            operands = [left, right]
        case ast.UnaryOp(op, operand) if isinstance(op, _SMOOTH):
            name = OPERATORS[type(op)].__name__
            operands = [operand]
        case ast.Call() if called(node) not in ("C", "round", "floor", "ceil", "sign"):
            name = called(node)
            operands = node.args
        case _:
            return None
    operand_slopes = [slope(evaluate, operand, seed) for operand in operands]
    if name == "where":
        operand_slopes[0] = None
    if name == "I" or all(part is None for part in operand_slopes):
        return operand_slopes[0]
    if name in STATEFUL:
        assert isinstance(node, ast.Call)
        return _transform_slope(evaluate, node, operand_slopes[0])
    values: list[Any] = [evaluate.argument(operand) for operand in operands]
    total: Any = 0.0
    with computing():
        for k, (value, part) in enumerate(zip(values, operand_slopes, strict=True)):
            if part is not None:

                def function(x: jax.Array, k: int = k) -> jax.Array:
                    arguments = [*values[:k], x, *values[k + 1 :]]
                    return getattr(jnp, name)(*arguments)

                tangent = np.broadcast_to(part, np.shape(value)).astype(float)
                _, derivative = jax.jvp(function, (value,), (tangent,))
                # A cell that does not move has slope 0, even in sqrt(0), where 0 × ∞ is NaN.
                total = total + np.where(tangent == 0, 0, derivative)
    return total


def _transform_slope(evaluate: Evaluator, node: ast.Call, operand_slope: Any) -> Any:
    """The slope of a spline or a similar transform, by a one-sided finite difference.

    Formulaic's transforms are outside JAX. The three points lie on the side to which the variable
    moves, unless that leaves a spline's range.
    """
    values = evaluate.argument(node.args[0])
    state = evaluate.state[ast.unparse(node)]
    assert values is not None
    low = state.get("lower_bound", values.min())
    high = state.get("upper_bound", values.max())
    step = _STEP * ((high - low) or abs(high) or 1) * np.where(np.asarray(operand_slope) < 0, -1, 1)
    if "upper_bound" in state:
        values = np.where(np.isclose(values, high, 0, abs(step)), np.minimum(values, high), values)
        ahead = values + 3 * step
        leaves = ((values <= high) & (ahead > high)) | ((values >= low - abs(step)) & (ahead < low))
        step = np.where(leaves, -step, step)
    near = [evaluate.transform(node, values + k * step) for k in (1, 2, 3)]

    def combined(a: Any, b: Any, c: Any) -> np.ndarray:
        return operand_slope * (5 * np.subtract(b, a) - 3 * np.subtract(c, b)) / (2 * step)

    if isinstance(near[0], dict):
        return {key: combined(*(part[key] for part in near)) for key in near[0]}
    return combined(*near)
