"""A model file: TOML's four tables, turned into jaxmnp's objects as their signatures direct.

Only the public classes are built, so nothing in a file is run.
"""

import inspect
import json
import os
import tomllib
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, NoReturn, Union, get_args, get_origin, get_type_hints

import pandas as pd

import jaxmnp as jm
from jaxmnp.errors import ModelError, listing, suggestion
from jaxmnp.models.nests.tree import Members

Table = dict[str, Any]

_SCALARS = {str: "text in quotes", bool: "true or false", int: "a whole number", float: "a number"}
# Public classes that the package returns or raises, and that a file cannot ask for.
_OUTPUTS = (jm.Result, jm.ChoiceData, jm.Likelihood, Exception)
# Classes that are public only to be subclassed.
_BASES = ("RandomTerm", "Simulator")
_TABLES = ("data", "model", "method", "fit")


class SettingError(Exception):
    """A mistake whose message already names keys and flags as the user gave them."""


@dataclass(frozen=True)
class Location:
    """Where a value stands in a model file, for messages. `location / key` is one level deeper.

    Attributes:
        flagged: The keys that flags have set. All the locations of one file share this set.
    """

    file: str | None
    keys: tuple[str, ...] = ()
    flagged: set[tuple[str, ...]] = field(default_factory=set)

    def __truediv__(self, key: str) -> "Location":
        return replace(self, keys=(*self.keys, key))

    def refuse(self, problem: str) -> NoReturn:
        raise SettingError(f"{self.file}, [{'.'.join(self.keys)}]: {problem}")

    def refuse_value(self, problem: str) -> NoReturn:
        replace(self, keys=self.keys[:-1]).refuse(f"{self.keys[-1]} {problem}")

    def path(self, text: str) -> str:
        """A path that the model file gives, which is relative to that file's folder."""
        return os.path.join(Path(self.file or "").parent, os.path.expanduser(text))


def classes(base: object) -> dict[str, type]:
    """The public classes that derive from `base`, by name."""
    if not isinstance(base, type) or not base.__module__.startswith("jaxmnp."):
        return {}
    public = {name: getattr(jm, name) for name in jm.__all__ if name not in _BASES}
    return {
        name: kind
        for name, kind in public.items()
        if isinstance(kind, type) and base in kind.__mro__ and not issubclass(kind, _OUTPUTS)
    }


def parameters(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    """The public arguments of a function or a class."""
    declared = inspect.signature(function).parameters
    return {name: parameter for name, parameter in declared.items() if not name.startswith("_")}


def class_of(base: type, table: Table, location: Location, key: str = "type") -> type:
    """The class that the table names. Letter case, hyphens and underscores do not count."""
    known = classes(base)
    if key not in table:
        if len(known) == 1:
            return next(iter(known.values()))
        location.refuse(f"{key} is missing. Choose from: {listing(map(repr, known), 20)}.")
    spelling = "".join(filter(str.isalnum, str(table[key]))).lower()
    for name, kind in known.items():
        if name.lower() == spelling:
            return kind
    location.refuse(f"{key} {_shown(table[key])} is not known. {suggestion(table[key], known)}")


def as_table(value: object, location: Location) -> Table:
    """A value as a table. A name alone stands for the class of that name, with its defaults."""
    if isinstance(value, str):
        return {"type": value}
    if not isinstance(value, dict):
        location.refuse_value(f"must be a name in quotes or a table, not {_shown(value)}.")
    return value


def build(base: type, value: object, location: Location, key: str = "type") -> Any:
    """An instance of the class that `key` names, with the other keys as its arguments."""
    table = as_table(value, location)
    kind = class_of(base, table, location, key)
    given = arguments(kind, table, location, skipped=[key])
    for name, parameter in parameters(kind).items():
        if parameter.default is parameter.empty and name not in given:
            location.refuse(f"{kind.__name__} needs the key {name!r}. Add it.")
    try:
        return kind(**given)
    except (ValueError, TypeError) as error:
        flagged = [name for name in given if (location / name).keys in location.flagged]
        if location.file is None or any(f"{name}=" in str(error) for name in flagged):
            raise ModelError(str(error)) from None
        location.refuse(str(error))


def arguments(
    function: Callable[..., Any],
    table: Table,
    location: Location,
    skipped: Collection[str] = (),
    supplied: Collection[str] = (),
) -> Table:
    """The table as arguments, less `skipped` keys. It may not set what the caller `supplied`."""
    known = {name: p for name, p in parameters(function).items() if name not in supplied}
    try:
        hints = get_type_hints(function)
    except NameError:  # a type that is imported only for checkers
        hints = {}
    given = {}
    for name, value in table.items():
        if name in skipped:
            continue
        if name not in known:
            hint = suggestion(name, [*skipped, *known])
            location.refuse(f"{function.__name__} has no key {name!r}. {hint}")
        annotation = known[name].annotation
        wanted = hints.get(name, Any) if isinstance(annotation, str) else annotation
        given[name] = _convert(value, wanted, location / name)
    return given


def _convert(value: Any, hint: Any, location: Location) -> Any:
    """The value as the first type in the annotation that suits it."""
    options = _options(hint)
    for option in options:
        origin = _origin(option)
        inner = get_args(option)
        if classes(option):
            # A flag may have given the object itself.
            return value if isinstance(value, option) else build(option, value, location)
        if origin is os.PathLike or origin is Path:
            if isinstance(value, str):
                return location.path(value)
        elif origin is Literal:
            if value in inner:
                return value
        elif origin in _SCALARS:
            if type(value) is origin or (origin is float and type(value) is int):
                return value if os.PathLike not in map(_origin, options) else location.path(value)
        elif origin in (Mapping, dict) and isinstance(value, dict):
            part = inner[1] if inner else Any
            if part == Members:
                return _dotted_nests(value)
            items = value if Mapping in map(_origin, _options(part)) else _flat(value)
            return {key: _convert(item, part, location / key) for key, item in items.items()}
        elif origin in (Iterable, Sequence, Collection, list):
            part = inner[0] if inner else Any
            if isinstance(value, list):
                return [_convert(item, part, location) for item in value]
            if classes(part):
                return [build(part, value, location)]
    # A label, a matrix or the like, which the library checks.
    if {Any, object, pd.DataFrame} & set(options) or not any(map(_described, options)):
        return _untyped(value, location)
    wanted = " or ".join(dict.fromkeys(filter(None, map(_described, options))))
    location.refuse_value(f"must be {wanted}, not {_shown(value)}.")


def _options(hint: Any) -> list[Any]:
    options = get_args(hint) if get_origin(hint) in (Union, UnionType) else [hint]
    return [option for option in options if option is not NoneType]


def _origin(hint: Any) -> Any:
    return get_origin(hint) or hint


def _described(hint: Any) -> str | None:
    origin = _origin(hint)
    if origin is Literal:
        return " or ".join(map(_shown, get_args(hint)))
    if origin in (Iterable, Sequence, Collection, list):
        return "a list"
    return "a table" if origin in (Mapping, dict) else _SCALARS.get(origin)


def _untyped(value: Any, location: Location) -> Any:
    """A value that no annotation describes. A table of `labels` and `rows` is a matrix."""
    if not isinstance(value, dict):
        return value
    if set(value) != {"labels", "rows"}:
        return _flat(value)
    try:
        return pd.DataFrame(value["rows"], value["labels"], value["labels"], dtype=float)
    except (TypeError, ValueError):
        location.refuse_value("must have a row and a column of numbers for each of its labels.")


def _flat(table: Table) -> Table:
    """The table with dotted keys, since TOML reads `sd.time = 1` as a table within a table."""
    flat: Table = {}
    for key, value in table.items():
        if isinstance(value, dict) and value:
            flat |= {f"{key}.{inner}": item for inner, item in _flat(value).items()}
        else:
            flat[key] = value
    return flat


def _dotted_nests(groups: Table) -> Table:
    """The nests by name, where `a.b = [...]` is one nest whose name has a dot.

    Any other table among a nest's members is an inner nest or has allocations, and stays as it is.
    """
    nests: Table = {}
    for name, members in groups.items():
        dotted = _flat({name: members})
        has_only_lists = all(isinstance(each, list) for each in dotted.values())
        nests |= dotted if has_only_lists else {name: members}
    return nests


def _shown(value: object) -> str:
    return json.dumps(value, default=str, ensure_ascii=False)[:60]


def read(path: str | None) -> tuple[dict[str, Table], Location]:
    """A model file's four tables, each empty if it or the file is absent, and their location."""
    content = {} if path is None else _parse_toml(path)
    for name, table in content.items():
        if not isinstance(table, dict):
            raise SettingError(
                f"{path}: the key {name!r} is outside the tables. Put each key below one of "
                "[data], [model], [method] and [fit], and a random term below [[model.random]]."
            )
        if name not in _TABLES:
            raise SettingError(f"{path}: there is no table [{name}]. {suggestion(name, _TABLES)}")
    return {name: content.get(name, {}) for name in _TABLES}, Location(path)


def data_file(table: Table, location: Location) -> str | None:
    """The file that [data] names."""
    name = table.get("file")
    if not isinstance(name, str | None):
        (location / "data").refuse("file must be a path in quotes.")
    return None if name is None else location.path(name)


def _parse_toml(path: str) -> Table:
    try:
        # Windows editors may begin a file with a byte-order mark.
        return tomllib.loads(Path(path).expanduser().read_text("utf-8-sig"))
    except OSError as error:
        raise SettingError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except UnicodeDecodeError:
        raise SettingError(f"{path} is not text in UTF-8, as a TOML file must be.") from None
    except (ValueError, RuntimeError) as error:
        raise SettingError(
            f"{path} is not valid TOML: {error}. Text goes in quotes, as does a key with a symbol."
        ) from None
