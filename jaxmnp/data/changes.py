"""The same variables with other values or fewer alternatives, for scenarios."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Bool, Shaped
from numpy.typing import ArrayLike

from jaxmnp.data.alignment import aligned
from jaxmnp.data.column import DataWarning
from jaxmnp.data.labels import label, match
from jaxmnp.data.variables import Feeds, Variables
from jaxmnp.errors import DataError, suggestion

Values: TypeAlias = ArrayLike | pd.Series | pd.DataFrame | Mapping[Any, Any]
Change: TypeAlias = Values | Callable[[Shaped[np.ndarray, "N J"]], Values]
Cells = Bool[np.ndarray, "N J"]


def changed(variables: Variables, changes: Mapping[str, Change], alternatives: object) -> Variables:
    """Apply each change to the given alternatives, or to all of them if None."""
    if not isinstance(changes, Mapping):
        raise DataError(
            "The changes must map variables to their new values, such as {'cost': 2.5}, not be a "
            f"{type(changes).__name__}."
        )
    selected = np.ones_like(variables.available)
    if alternatives is not None:
        selected = _selected(variables, alternatives)
    for given, change in changes.items():
        name = variables.find(given, "the change")
        _refuse_role(variables, name)
        new = _evaluate(variables, name, change, selected)
        _warn_of_lost_changes(variables, name, selected)
        variables = _fed(_merged(variables, name, new, selected), name, selected, variables.feeds)
    return variables


def with_feeds(variables: Variables, feeds: Feeds) -> Variables:
    """Pass changes on to the variables that a fit's wide data made from the changed columns."""
    known = {*variables.feeds, *variables.changed}
    feeds = {name: x for name, x in feeds.items() if name in variables.names and name not in known}
    for name in variables.changed:
        variables = _fed(variables, name, variables.available, feeds)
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


def _refuse_role(variables: Variables, name: str) -> None:
    roles = {column: role for role, column in variables.roles.items() if role != "weight"}
    roles |= dict.fromkeys(variables.case_columns, "case") | {
        variables.sampled or "": "alternative"
    }
    if name == variables.layout.get("weight") != variables.roles.get("weight"):
        raise DataError(
            f"The weights in {name!r} now include counts. Change them before without()."
        )
    if name in roles:
        raise DataError(
            f"{name!r} is the {roles[name]}= column, not a variable. Use with_choices() for "
            "other choices, or without() to close alternatives."
        )


def _warn_of_lost_changes(variables: Variables, name: str, selected: Cells) -> None:
    for other, sources in variables.feeds.items():
        uses = selected & variables.available & variables.fed_by(name, sources)
        if other in variables.changed and name not in variables.feeds and uses.any():
            fed = variables.changed[other]
            if (fed != _current(variables, name, fed.dtype == object))[uses].any():
                message = (
                    f"{other!r} is made from {name!r}, so this change undoes an earlier one to "
                    f"{other!r}. Change {name!r} first, or change only {other!r}."
                )
                warnings.warn(message, DataWarning, stacklevel=4)


def _selected(variables: Variables, given: object) -> Cells:
    names = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    known = variables.alternatives
    codes = np.broadcast_to(np.arange(len(known)), variables.available.shape)
    if variables.sampled is not None:
        codes, known = pd.factorize(variables.own_ids.ravel())
    positions = []
    for name in names:
        positions.append(match(name, known))
        if positions[-1] is None:
            hint = suggestion(label(name), known)
            raise DataError(f"{label(name)!r} is not an alternative. {hint}")
    return np.isin(codes, np.array(positions)).reshape(variables.available.shape)


def _current(variables: Variables, name: str, as_levels: bool) -> Shaped[np.ndarray, "N J"]:
    if not as_levels:
        return variables.grid(name)
    levels = np.full(variables.available.shape, None)
    levels[variables.available] = _labels(variables.column(name).values.to_numpy(object))
    return levels


def _labels(cells: np.ndarray) -> np.ndarray:
    """As text, with None for a missing cell."""
    codes, distinct = pd.factorize(cells.ravel())
    texts = [label(cell) or None for cell in distinct]
    return np.array([*texts, None], dtype=object)[codes].reshape(cells.shape)


def _is_categorical(variables: Variables, name: str) -> bool:
    """Whether the variable holds words that stand for no numbers."""
    column = variables.inside(variables.outside).column(name)
    if column.coded:
        return False
    try:
        column.numbers()
    except DataError:
        return column.holds_words()
    return False


def _evaluate(
    variables: Variables, name: str, change: Change, selected: Cells
) -> Shaped[np.ndarray, "N J"]:
    shape, as_levels = variables.available.shape, _is_categorical(variables, name)
    result = change(_current(variables, name, as_levels)) if callable(change) else change
    needed = variables.inside(variables.outside).available & selected
    result = aligned(result, variables, needed, f"The change to {name!r}")
    try:
        new = _labels(np.array(result, object)) if as_levels else np.array(result, dtype=float)
    except (TypeError, ValueError):
        if not variables.column(name).coded:
            wanted = "levels" if as_levels else "numbers"
            raise DataError(
                f"The change to {name!r} must give {wanted}, not {result!r:.60}."
            ) from None
        new = _labels(np.array(result, object))
    if new.shape not in ((), shape[:1], (shape[0], 1), shape):
        raise DataError(
            f"The change to {name!r} has shape {new.shape}. Give a number, a value for each of "
            f"the {shape[0]:,} cases, or an array of cases by alternatives, {shape}."
        )
    new = np.broadcast_to(new[:, None] if new.ndim == 1 else new, shape)
    missing = pd.isna(new) if new.dtype == object else ~np.isfinite(new)
    if (bad := (missing & needed).any(axis=1)).any():
        raise DataError(
            f"The change to {name!r} is missing or infinite in {variables.name_cases(bad)}. Give "
            "every available alternative a finite value."
        )
    return new


def _merged(variables: Variables, name: str, new: np.ndarray, where: Cells) -> Variables:
    if not where.all():
        new = np.where(where, new, _current(variables, name, new.dtype == object))
    return replace(variables, changed={**variables.changed, name: new})


def _fed(variables: Variables, name: str, selected: Cells, feeds: Feeds) -> Variables:
    """A wide variable follows the columns that it is made from."""
    for other, sources in feeds.items() if name not in feeds else ():
        uses = selected & variables.fed_by(name, sources)
        if uses.any() and other in variables.names:
            variables = _merged(variables, other, variables.changed[name], uses)
    return variables
