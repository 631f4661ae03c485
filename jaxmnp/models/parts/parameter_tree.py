"""Parameters that a user lays out by name, as numbers, arrays and equinox modules."""

import math
from collections import OrderedDict
from collections.abc import Mapping
from itertools import accumulate, pairwise
from numbers import Real
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import keystr
from jaxtyping import Float

from jaxmnp.errors import ModelError


class ParameterTree:
    """The layout of a `start`, whose numbers the package keeps in one vector.

    Attributes:
        names: A name for each number, as in `fit.params`.
        entries: For each name in `start`, its starting numbers.
        vector: All the starting numbers, in the order of `names`.
    """

    def __init__(self, start: object, title: str) -> None:
        """The `title` names `start` in a message."""
        if not isinstance(start, Mapping) or not all(isinstance(name, str) for name in start):
            raise ModelError(f"{title} maps names to values, as in {{'power': 0.5}}.")
        self.start = {name: _as_parameters(name, value, title) for name, value in start.items()}
        self.entries = {name: _numbers(value) for name, value in self.start.items()}
        self.vector = _numbers(list(self.entries.values()))
        # JAX would sort the names of a plain dict.
        arrays, self._rest = eqx.partition(OrderedDict(self.start), eqx.is_inexact_array)
        leaves, self._structure = jax.tree.flatten_with_path(arrays)
        self._shapes = [np.shape(leaf) for _, leaf in leaves]
        self.names = tuple(
            name.key + keystr(tuple(path)) + (f"[{','.join(map(str, index))}]" if index else "")
            for (name, *path), leaf in leaves
            for index in np.ndindex(np.shape(leaf))
        )

    def unflatten(self, vector: Float[Any, " U"]) -> dict[str, Any]:
        """From a vector in the order of `names`, to a dict laid out as `start` is."""
        spans = pairwise(accumulate(map(math.prod, self._shapes), initial=0))
        pairs = zip(spans, self._shapes, strict=True)
        leaves = [vector[first:last].reshape(shape) for (first, last), shape in pairs]
        return dict(eqx.combine(jax.tree.unflatten(self._structure, leaves), self._rest))


def _numbers(value: Any) -> Float[np.ndarray, " n"]:
    """The entries of all the value's arrays of floats."""
    arrays = filter(eqx.is_inexact_array, jax.tree.leaves(value))
    return np.concatenate([np.zeros(0), *map(np.ravel, arrays)])


def _as_parameters(name: str, value: Any, title: str) -> Any:
    """Numbers and lists of them become arrays of floats. A module stays as it is."""
    leaves = jax.tree.leaves(value)
    if all(isinstance(leaf, Real) for leaf in leaves) or eqx.is_array(value):
        try:
            value = np.array(value, float)
        except (TypeError, ValueError):
            value = jax.tree.map(lambda leaf: np.array(leaf, float), value)
    vector = _numbers(value)
    if not len(vector) or not np.isfinite(vector).all():
        raise ModelError(
            f"{title} gives {name!r} the value {value!r:.60}. Give a finite number, an array of "
            "them, or an equinox module."
        )
    return value
