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
# As a share of the variable's spread.
_STEP = 1e-6


def slope(evaluate: Evaluator, node: ast.expr, seed: Callable[[str], Any]) -> Any:
    """Numbers, or a dict of them for a spline; None if the factor does not move smoothly.

    `seed` gives the same for a column.
    """
    match node:
        case ast.Name(column):
            return seed(column)
        case ast.BinOp(left, op, right) if isinstance(op, _SMOOTH):
            name, operands = OPERATORS[type(op)].__name__, [left, right]
        case ast.UnaryOp(op, operand) if isinstance(op, _SMOOTH):
            name, operands = OPERATORS[type(op)].__name__, [operand]
        case ast.Call() if called(node) not in ("C", "round", "floor", "ceil", "sign"):
            name, operands = called(node), node.args
        case _:
            return None
    inner = [slope(evaluate, operand, seed) for operand in operands]
    if name == "where":
        inner[0] = None
    if name == "I" or all(part is None for part in inner):
        return inner[0]
    if name in STATEFUL:
        assert isinstance(node, ast.Call)
        return _of_transform(evaluate, node, inner[0])
    values: list[Any] = [evaluate.argument(operand) for operand in operands]
    total: Any = 0.0
    with computing():
        for k, (value, part) in enumerate(zip(values, inner, strict=True)):
            if part is not None:

                def function(x: jax.Array, k: int = k) -> jax.Array:
                    arguments = [*values[:k], x, *values[k + 1 :]]
                    return getattr(jnp, name)(*arguments)

                tangent = np.broadcast_to(part, np.shape(value)).astype(float)
                moved = jax.jvp(function, (value,), (tangent,))[1]
                # What does not move has no slope, even at a root's zero, where 0 × ∞ is NaN.
                total = total + np.where(tangent == 0, 0, moved)
    return total


def _of_transform(evaluate: Evaluator, node: ast.Call, inner: Any) -> Any:
    """Splines and the like are piecewise polynomials, computed outside JAX. Three points give
    their slope: on the side to which the variable moves, unless that leaves a spline's range."""
    values, state = evaluate.argument(node.args[0]), evaluate.state[ast.unparse(node)]
    assert values is not None
    low, high = state.get("lower_bound", values.min()), state.get("upper_bound", values.max())
    step = _STEP * ((high - low) or abs(high) or 1) * np.where(np.asarray(inner) < 0, -1, 1)
    if "upper_bound" in state:
        values = np.where(np.isclose(values, high, 0, abs(step)), np.minimum(values, high), values)
        ahead = values + 3 * step
        leaves = ((values <= high) & (ahead > high)) | ((values >= low - abs(step)) & (ahead < low))
        step = np.where(leaves, -step, step)
    near = [evaluate.transform(node, values + k * step) for k in (1, 2, 3)]

    def combined(a: Any, b: Any, c: Any) -> np.ndarray:
        return inner * (5 * np.subtract(b, a) - 3 * np.subtract(c, b)) / (2 * step)

    if isinstance(near[0], dict):
        return {key: combined(*(part[key] for part in near)) for key in near[0]}
    return combined(*near)
