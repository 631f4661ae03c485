"""A part of utility that the user writes as a JAX function."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxmnp.errors import ModelError, suggestion
from jaxmnp.models.parts.parameter_tree import ParameterTree
from jaxmnp.numerics.devices import computing

# About this many cases tell one function from another.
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
        self.function = function
        self._tree = ParameterTree(start, "Utility's start=")
        self.start = self._tree.start
        self._start_vector = self._tree.vector
        self.columns = column_names(columns, "Utility's columns=")

    def __repr__(self) -> str:
        name = getattr(self.function, "__name__", type(self.function).__name__)
        return f"Utility({name}, start={list(self.start)}, columns={list(self.columns)})"

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names in `fit.params`, with one for each element of an array."""
        return self._tree.names

    def unpack(
        self, params: Mapping[str, Any] | ArrayLike, *, names: Sequence[str] | None = None
    ) -> dict[str, Any]:
        """From named values such as `fit.params`, to the dict that the function takes.

        The method works under `jit`, `grad` and `vmap`.

        Args:
            params: A value by name for each of the utility's `names`. Any others are ignored.
            names: The name of each element, if `params` is a vector, as in
                `unpack(loglik.constrain(theta), names=loglik.names)`. JAX then never splits the
                vector into numbers, which is slow for hundreds of them.

        Returns:
            A dict laid out as `start` is.

        Example:
            >>> def quadratic(params, columns):
            ...     return params["b"][0] * columns["wait"] + params["b"][1] * columns["wait"] ** 2
            >>> utility = jm.Utility(quadratic, start={"b": np.zeros(2)}, columns=["wait"])
            >>> utility.unpack(dict(zip(utility.names, [-0.5, 0.25])))["b"].tolist()
            [-0.5, 0.25]
        """
        if names is None and not hasattr(params, "keys"):
            raise ModelError(
                "unpack() takes values by name, such as fit.params. For a vector, give its names "
                "too, as in unpack(loglik.constrain(theta), names=loglik.names)."
            )
        if names is not None and (hasattr(params, "keys") or np.shape(params) != (len(names),)):
            raise ModelError(
                f"With names=, unpack() takes a plain vector of {len(names):,} values, such as "
                "loglik.constrain(theta). For several vectors, use jax.vmap."
            )
        known: Any = params if names is None else {name: k for k, name in enumerate(names)}
        if missing := [name for name in self.names if name not in known]:
            raise ModelError(
                f"There is no value for {missing[0]!r}. Give fit.params, or for a latent class "
                "that class's values under their plain names."
            )
        entries = [known[name] for name in self.names]
        if names is not None:
            vector = params if isinstance(params, jax.Array) else np.asarray(params, float)
            return self._tree.unflatten(vector[np.array(entries, int)])
        is_traced = any(isinstance(value, jax.core.Tracer) for value in entries)
        return self._tree.unflatten(jnp.stack(entries) if is_traced else np.array(entries, float))

    @property
    def _title(self) -> str:
        """The function as a message names it, at the start of a sentence."""
        function = self.function.func if isinstance(self.function, partial) else self.function
        return f"Utility's function {getattr(function, '__name__', type(function).__name__)!r}"

    def _evaluate(
        self, vector: Float[Any, " U"], columns: Float[Any, "N J C"], available: Bool[Any, "N J"]
    ) -> Float[Array, "N J"]:
        """The function's values, with 0 for an unavailable alternative."""
        by_name = {name: jnp.asarray(columns[..., k]) for k, name in enumerate(self.columns)}
        named = NamedColumns(by_name, jnp.asarray(available), self._title)
        values = jnp.asarray(self.function(self._tree.unflatten(jnp.asarray(vector)), named))
        if values.shape != available.shape:
            raise ModelError(
                f"{self._title} must return an array of cases by alternatives, here of shape "
                f"{available.shape}, but returned one of shape {values.shape}. It is called on any "
                "number of cases, so it must take all its data from its columns."
            )
        return jnp.where(available, values, 0).astype(jnp.result_type(float))

    def _values(
        self, vector: Float[np.ndarray, " U"], columns: Any, available: np.ndarray
    ) -> Float[np.ndarray, "N J"]:
        """The function's values as a NumPy array, with 0 for an unavailable alternative."""
        with computing():
            return np.asarray(self._evaluate(vector, columns, available))

    def _probe(
        self, vector: Float[np.ndarray, " U"], columns: Any, available: np.ndarray
    ) -> Float[np.ndarray, "n J"]:
        """The values on a few cases, by which a checkpoint or an older file knows the function."""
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
            repeated = np.broadcast_to(columns[:, j, None], columns.shape)
            alone = self._values(vector, repeated, available & (np.arange(count) == j))
            if not np.allclose(alone[:, j], together[:, j], rtol=0, atol=tolerance):
                return True
        return False


class NamedColumns(dict):
    """The listed columns. "available" can be looked up too, but is not one of the items."""

    def __init__(self, columns: dict[str, Any], available: Any, title: str) -> None:
        """The `title` names the function that reads the columns."""
        super().__init__(columns)
        self.available = available
        self.title = title

    def __missing__(self, name: object) -> Any:
        if name == "available":
            return self.available
        hint = suggestion(name, list(self)) if self else "List it there."
        raise ModelError(
            f"{self.title} reads the column {name!r}, which is not in its columns=. {hint}"
        )


def column_names(columns: object, title: str) -> tuple[str, ...]:
    """The checked names, each once. The `title` names the list in a message."""
    names = [columns] if isinstance(columns, str) else columns
    if not (isinstance(names, list | tuple) and names and all(isinstance(x, str) for x in names)):
        raise ModelError(f"{title} lists the variables that it reads, as in ['time'].")
    return tuple(dict.fromkeys(names))
