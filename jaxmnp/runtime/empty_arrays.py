"""Keeping arrays that have no elements out of a program's results.

A design often has such arrays, for a part of the formula that has no variables. XLA makes each one
a constant, and walks through all its empty rows. For a large chunk that takes seconds to compile.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxmnp.runtime.compilation import compiled


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Empty:
    """Stands for an array that has no elements. To JAX it is a part of a tree's structure."""

    shape: tuple[int, ...]
    dtype: np.dtype


def _is_empty(node: Any) -> bool:
    return isinstance(node, _Empty)


def without_empty_results(function: Callable, use: str, static: int) -> Callable:
    """`compiled`, but the host makes the results that are empty, as NumPy arrays."""

    @wraps(function)
    def with_stand_ins(*arguments: Any) -> PyTree:
        results = function(*arguments)
        return jax.tree.map(lambda x: x if x.size else _Empty(x.shape, x.dtype), results)

    program = compiled(with_stand_ins, use, static)

    def restored(node: Any) -> Any:
        return np.empty(node.shape, node.dtype) if _is_empty(node) else node

    return lambda *arguments: jax.tree.map(restored, program(*arguments), is_leaf=_is_empty)
