"""A way to keep JAX from tracing the loops of a hand-written derivative again."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx

T = TypeVar("T")


def on_primals(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, for use within a custom derivative rule, on its primal values.

    JAX splits such a rule into its linear part and the rest, and to do so rewrites every loop.
    The rewriting takes longer than tracing the loops. A call with its own rule is left whole.
    """
    return _call(arguments, function=function)


@eqx.filter_custom_jvp
def _call(arguments: tuple, *, function: Callable[..., T]) -> T:
    return function(*arguments)


@_call.def_jvp
def _call_jvp(primals: tuple, tangents: tuple, *, function: Callable) -> tuple:
    return eqx.filter_jvp(function, primals[0], tangents[0])
