"""A part of utility that the user writes as a JAX function."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmnp.errors import ModelError, suggestion
from jaxmnp.numerics.devices import computing

# About so many cases tell one function from another.
_PROBED_CASES = 64
# Values that differ by less than this share of the largest are equal but for float32's rounding.
_SAME_VALUE = 1e-5


class Utility:
    """Adds any function that JAX can differentiate to the formula's utility.

    The utilities are U = Xβ + function(params, columns) + random terms + ε. The function is zero
    for an opt-out.

    Args:
        function: From two dicts to an array of cases by alternatives. The first has the parameters,
            laid out as in `start`. The second has each of the `columns`, as cases by alternatives.
            It must use `jax.numpy`, depend on nothing that changes, and treat each case by itself.
            If it compares alternatives, it must leave out those for which `columns["available"]`
            is false.
        start: Each parameter's name and starting value: a number, an array, or an equinox module.
        columns: The numeric variables that the function reads.

    Example:
        >>> def box_cox(params, columns):
        ...     power = params["power"]
        ...     return params["travel"] * ((columns["travel"] / 60) ** power - 1) / power
        >>> utility = jm.Utility(box_cox, start={"travel": -1.0, "power": 0.5}, columns=["travel"])
        >>> curved = jm.fit(jm.Logit("gcost + wait", utility=utility), data)
        >>> curved.params[["travel", "power"]].round(1).tolist()
        [-7.3, -0.2]
    """

    def __init__(
        self,
        function: Callable[[dict[str, Any], dict[str, Any]], Any],
        *,
        start: Mapping[str, Any],
        columns: Sequence[str],
    ) -> None:
        if not callable(function):
            raise ModelError(
                f"Utility takes a function of the parameters and the columns, not {function!r:.60}."
            )
        if not isinstance(start, Mapping) or not all(isinstance(name, str) for name in start):
            raise ModelError("Utility's start= maps names to values, as in {'power': 0.5}.")
        self.function = function
        self.start = {name: _as_parameters(name, value) for name, value in start.items()}
        self.columns = _column_names(columns)
        # Each name is flattened by itself, since JAX would sort the names.
        self._parts = {name: _Part(value) for name, value in self.start.items()}

    def __repr__(self) -> str:
        name = getattr(self.function, "__name__", type(self.function).__name__)
        return f"Utility({name}, start={list(self.start)}, columns={list(self.columns)})"

    @property
    def names(self) -> tuple[str, ...]:
        """Those of its parameters in `fit.params`, with one for each element of an array."""
        return tuple(name + path for name, part in self._parts.items() for path in part.paths)

    def unpack(self, params: Mapping[str, float]) -> dict[str, Any]:
        """From named values such as `fit.params`, to the dict that the function takes.

        Args:
            params: A value for each of `names`. Any others are ignored.

        Returns:
            A dict laid out as `start` is.

        Example:
            >>> def quadratic(params, columns):
            ...     return params["b"][0] * columns["wait"] + params["b"][1] * columns["wait"] ** 2
            >>> utility = jm.Utility(quadratic, start={"b": np.zeros(2)}, columns=["wait"])
            >>> utility.unpack(dict(zip(utility.names, [-0.5, 0.25])))["b"].tolist()
            [-0.5, 0.25]
        """
        if missing := [name for name in self.names if name not in params]:
            raise ModelError(
                f"There is no value for {missing[0]!r}. Give fit.params, or for a latent class "
                "that class's values under their plain names."
            )
        return self._unflatten(np.array([params[name] for name in self.names], float))

    @property
    def _title(self) -> str:
        """The function as a message names it, at the start of a sentence."""
        function = self.function.func if isinstance(self.function, partial) else self.function
        return f"Utility's function {getattr(function, '__name__', type(function).__name__)!r}"

    @property
    def _start_vector(self) -> Float[np.ndarray, " U"]:
        return np.concatenate([np.zeros(0), *(part.vector for part in self._parts.values())])

    def _unflatten(self, vector: Float[Any, " U"]) -> dict[str, Any]:
        params = {}
        first = 0
        for name, part in self._parts.items():
            params[name] = part.unflatten(vector[first : first + len(part.paths)])
            first += len(part.paths)
        return params

    def _evaluate(
        self, vector: Float[Any, " U"], columns: Float[Any, "N J C"], available: Bool[Any, "N J"]
    ) -> Float[Array, "N J"]:
        """The function's values, with 0 for an unavailable alternative."""
        named = _Columns(
            {name: jnp.asarray(columns[..., k]) for k, name in enumerate(self.columns)}
        )
        named.available = jnp.asarray(available)
        named.title = self._title
        found = jnp.asarray(self.function(self._unflatten(jnp.asarray(vector)), named))
        if found.shape != available.shape:
            raise ModelError(
                f"{self._title} must return an array of cases by alternatives, here of shape "
                f"{available.shape}, but returned one of shape {found.shape}. It is called on any "
                "number of cases, so it must take all its data from its columns."
            )
        return jnp.where(available, found, 0).astype(jnp.result_type(float))

    def _values(
        self, vector: Float[np.ndarray, " U"], columns: Any, available: np.ndarray
    ) -> Float[np.ndarray, "N J"]:
        """As `_evaluate`, for NumPy's arrays."""
        with computing():
            return np.asarray(self._evaluate(vector, columns, available))

    def _probe(
        self, vector: Float[np.ndarray, " U"], columns: Any, available: np.ndarray
    ) -> Float[np.ndarray, "n J"]:
        """Its values on a few cases, by which a checkpoint or an older file knows the function."""
        cases = slice(None, None, max(1, len(columns) // _PROBED_CASES))
        return self._values(vector, columns[cases], available[cases])

    def _compares_alternatives(
        self, vector: Float[np.ndarray, " U"], columns: Any, available: np.ndarray
    ) -> bool:
        """Whether an alternative's value changes when it is offered alone, in some of the cases."""
        together = self._values(vector, columns, available)
        tolerance = _SAME_VALUE * np.abs(together).max()
        count = available.shape[1]
        for j in range(count):
            own_columns = np.broadcast_to(columns[:, j, None], columns.shape)
            alone = self._values(vector, own_columns, available & (np.arange(count) == j))
            if not np.allclose(alone[:, j], together[:, j], rtol=0, atol=tolerance):
                return True
        return False


class _Columns(dict):
    """The listed columns. "available" can be looked up too, but is not one of the items."""

    available: Any
    title: str

    def __missing__(self, name: object) -> Any:
        if name == "available":
            return self.available
        raise ModelError(
            f"{self.title} reads the column {name!r}, which is not in its columns=. "
            + suggestion(name, list(self))
        )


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
            size = int(np.prod(shape))
            leaves.append(vector[first : first + size].reshape(shape))
            first += size
        return eqx.combine(jax.tree.unflatten(self.structure, leaves), self.rest)


def _as_parameters(name: str, value: Any) -> Any:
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
            f"Utility's start= gives {name!r} the value {value!r:.60}. Give a finite number, an "
            "array of them, or an equinox module."
        )
    return value


def _column_names(columns: object) -> tuple[str, ...]:
    names = [columns] if isinstance(columns, str) else columns
    if not (isinstance(names, list | tuple) and names and all(isinstance(x, str) for x in names)):
        raise ModelError("Utility's columns= lists the variables that it reads, as in ['time'].")
    return tuple(dict.fromkeys(names))
