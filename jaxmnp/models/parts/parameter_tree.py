"""Parameters that a user lays out by name, as numbers, arrays and equinox modules."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxmnp.errors import ModelError


class ParameterTree:
    """The layout of a `start`, whose numbers the package keeps in one vector.

    Attributes:
        names: One for each number, as in `fit.params`.
        entries: For each name in `start`, its starting numbers.
    """

    def __init__(self, start: object, title: str) -> None:
        """The `title` names `start` in a message."""
        if not isinstance(start, Mapping) or not all(isinstance(name, str) for name in start):
            raise ModelError(f"{title} maps names to values, as in {{'power': 0.5}}.")
        self.start = {name: _as_parameters(name, value, title) for name, value in start.items()}
        # Each name is flattened by itself, since JAX would sort the names.
        self._parts = {name: _Part(value) for name, value in self.start.items()}
        self.names = tuple(name + path for name, part in self._parts.items() for path in part.paths)
        self.entries = {name: part.vector for name, part in self._parts.items()}

    @property
    def vector(self) -> Float[np.ndarray, " U"]:
        """The start, in the order of `names`."""
        return np.concatenate([np.zeros(0), *self.entries.values()])

    def unflatten(self, vector: Float[Any, " U"]) -> dict[str, Any]:
        """From a vector in the order of `names`, to a dict laid out as `start` is."""
        params = {}
        first = 0
        for name, part in self._parts.items():
            params[name] = part.unflatten(vector[first : first + len(part.paths)])
            first += len(part.paths)
        return params


class _Part:
    """One entry of `start`: its numbers as a vector, and all else about it."""

    def __init__(self, value: Any) -> None:
        arrays, self.rest = eqx.partition(value, eqx.is_inexact_array)
        leaves, self.structure = jax.tree.flatten_with_path(arrays)
        self.shapes = [np.shape(leaf) for _, leaf in leaves]
        self.vector = np.concatenate([np.zeros(0), *(np.ravel(leaf) for _, leaf in leaves)])
        self.paths = [
            jax.tree_util.keystr(path) + (f"[{','.join(map(str, index))}]" if index else "")
            for path, leaf in leaves
            for index in np.ndindex(np.shape(leaf))
        ]

    def unflatten(self, vector: Float[Any, " n"]) -> Any:
        leaves = []
        first = 0
        for shape in self.shapes:
            size = math.prod(shape)
            leaves.append(vector[first : first + size].reshape(shape))
            first += size
        return eqx.combine(jax.tree.unflatten(self.structure, leaves), self.rest)


def _as_parameters(name: str, value: Any, title: str) -> Any:
    """Numbers and lists of them become arrays of floats. A module stays as it is."""
    leaves = jax.tree.leaves(value)
    if all(isinstance(leaf, Real) for leaf in leaves) or eqx.is_array(value):
        try:
            value = np.array(value, float)
        except (TypeError, ValueError):
            value = jax.tree.map(lambda leaf: np.array(leaf, float), value)
    vector = _Part(value).vector
    if not len(vector) or not np.isfinite(vector).all():
        raise ModelError(
            f"{title} gives {name!r} the value {value!r:.60}. Give a finite number, an array of "
            "them, or an equinox module."
        )
    return value
