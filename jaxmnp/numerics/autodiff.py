"""Helpers for derivatives that are written out, and summed within the loop over draws."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
from jax import lax
from jaxtyping import Array

T = TypeVar("T")


def on_primals(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, for use within a custom derivative rule, on its primal values.

    JAX splits such a rule into its linear part and the rest, and to do so rewrites every loop.
    That takes longer than tracing the loops. A call that has a rule of its own is left whole.
    """
    return _call(arguments, function=function)


@eqx.filter_custom_jvp
def _call(arguments: tuple, *, function: Callable[..., T]) -> T:
    return function(*arguments)


@_call.def_jvp
def _call_jvp(primals: tuple, tangents: tuple, *, function: Callable) -> tuple:
    return eqx.filter_jvp(function, primals[0], tangents[0])


def if_wanted(wanted: Array | None, update: Callable[[T], T], state: T) -> T:
    """`update(state)`, unless `wanted` turns out false. One program then serves both uses."""
    return update(state) if wanted is None else lax.cond(wanted, update, lambda same: same, state)
