"""The same variables with other values or fewer alternatives, for scenarios."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxmnp.data.labels import label, match
from jaxmnp.data.variables import Variables
from jaxmnp.errors import DataError, suggestion

Change: TypeAlias = ArrayLike | Callable[[Float[np.ndarray, "N J"]], ArrayLike]


def changed(variables: Variables, changes: Mapping[str, Change], alternatives: object) -> Variables:
    """Apply each change to the given alternatives, or to all of them if None."""
    if not isinstance(changes, Mapping):
        raise DataError(
            "The changes must map variables to their new values, such as {'cost': 2.5}, not be a "
            f"{type(changes).__name__}."
        )
    everywhere = np.ones(len(variables.alternatives), dtype=bool)
    selected = everywhere if alternatives is None else _selected(variables, alternatives)
    for given, change in changes.items():
        name = variables.find(given, "the change")
        for role in ("case", "alternative", "choice", "available", "panel"):
            if variables.roles.get(role) == name:
                raise DataError(
                    f"{name!r} is the {role}= column, not a variable. Use with_choices() for "
                    "other choices, or without() to close alternatives."
                )
        new = _evaluate(variables, name, change, selected)
        arrays = {name: _merge(variables, name, new, selected)}
        # A wide variable follows the columns that it is made from.
        for other, sources in variables.varying.items():
            uses = selected & np.array([source == name for source in sources])
            if uses.any() and name not in variables.varying:
                arrays[other] = _merge(variables, other, new, uses)
        variables = replace(variables, changed={**variables.changed, **arrays})
    return variables


def closed(variables: Variables, alternatives: object) -> Variables:
    """Make the given alternatives unavailable."""
    available = variables.available & ~_selected(variables, alternatives)
    empty = ~available.any(axis=1)
    if empty.any():
        raise DataError(
            f"That leaves no alternative in {variables.name_cases(empty)}. Close fewer "
            "alternatives, or remove those cases."
        )
    return replace(variables, available=available)


def _selected(variables: Variables, given: object) -> Bool[np.ndarray, " J"]:
    names = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    selected = np.zeros(len(variables.alternatives), dtype=bool)
    for name in names:
        position = match(name, variables.alternatives)
        if position is None:
            hint = suggestion(label(name), variables.alternatives)
            raise DataError(f"{label(name)!r} is not an alternative. {hint}")
        selected[position] = True
    return selected


def _evaluate(
    variables: Variables, name: str, change: Change, selected: Bool[np.ndarray, " J"]
) -> Float[np.ndarray, "N J"]:
    shape = variables.available.shape
    result = change(variables.grid(name)) if callable(change) else change
    try:
        new = np.array(result, dtype=float)
    except (TypeError, ValueError):
        raise DataError(f"The change to {name!r} must give numbers, not {result!r:.60}.") from None
    if new.shape not in ((), shape[:1], (shape[0], 1), shape):
        raise DataError(
            f"The change to {name!r} has shape {new.shape}. Give a number, a value for each of "
            f"the {shape[0]:,} cases, or an array of cases by alternatives, {shape}."
        )
    new = np.broadcast_to(new[:, None] if new.ndim == 1 else new, shape)
    bad = (~np.isfinite(new) & variables.available & selected).any(axis=1)
    if bad.any():
        raise DataError(
            f"The change to {name!r} is missing or infinite in {variables.name_cases(bad)}. Give "
            "every available alternative a finite value."
        )
    return new


def _merge(
    variables: Variables, name: str, new: Float[np.ndarray, "N J"], where: Bool[np.ndarray, " J"]
) -> Float[np.ndarray, "N J"]:
    return new if where.all() else np.where(where, new, variables.grid(name))
