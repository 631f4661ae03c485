"""Models and priors as the plain values that a saved fit holds.

A class joins the file format through `@saved`. Its name and the names of its fields are then keys
of the format, and must stay as they are.
"""

from collections.abc import Callable, Iterable
from dataclasses import fields, is_dataclass
from typing import Any, NamedTuple, TypeVar

import pandas as pd

from jaxmnp.data.labels import label
from jaxmnp.errors import ModelError
from jaxmnp.models.square import Square

Kind = TypeVar("Kind", bound=type)


class SavedForm(NamedTuple):
    """How a class is written and read.

    Attributes:
        arguments: From an instance to the values that the file holds, by key.
        restore: From those values, and any code that the user gave to `load`, to the instance.
    """

    kind: type
    arguments: Callable[[Any], dict[str, Any]]
    restore: Callable[[dict[str, Any], Any], Any]


# Each class's form, by the name that a file gives the class.
FORMS: dict[str, SavedForm] = {}


def saved(optional: Iterable[str] = ()) -> Callable[[Kind], Kind]:
    """Let a dataclass be saved, field by field.

    An `optional` field is left out if it is None, so that a jaxmnp without the option can open a
    file that does not use it.
    """

    def register(kind: Kind) -> Kind:
        names = [field.name for field in fields(kind) if field.init]  # type: ignore[arg-type]

        def arguments(instance: Any) -> dict[str, Any]:
            values = {name: getattr(instance, name) for name in names}
            if values.get("base") is not None:
                values["base"] = label(values["base"])
            return {k: v for k, v in values.items() if v is not None or k not in optional}

        FORMS[kind.__name__] = SavedForm(kind, arguments, lambda values, _: kind(**values))
        return kind

    return register


def describe(value: Any) -> Any:
    """A model, a prior or a part of one, as dicts, tuples, numbers and text."""
    if isinstance(value, Square):
        return {"type": "matrix", "rows": value.rows, "labels": value.labels}
    if isinstance(value, tuple):
        return [describe(part) for part in value]
    for name, form in FORMS.items():
        # A dataclass's subclass may have fields that the file would lose.
        if type(value) is form.kind or (isinstance(value, form.kind) and not is_dataclass(value)):
            return {"type": name} | {k: describe(v) for k, v in form.arguments(value).items()}
    if is_dataclass(value):
        raise ModelError(
            f"A {type(value).__name__} cannot be saved, because loading builds only jaxmnp's own "
            "classes. Nothing was written. Save fit.params and fit.cov_params() instead: "
            "fit(model, data, start=params) then starts at the estimates."
        )
    return value


def build(description: Any, code: Any = None) -> Any:
    """The object that `describe` described, once a file has turned its lists into tuples.

    A file holds no code, so a model that has a `Utility` needs the user's `code` again.
    """
    if isinstance(description, tuple):
        return tuple(map(build, description))
    if not isinstance(description, dict):
        return description
    values = {key: build(part, code) for key, part in description.items() if key != "type"}
    if description["type"] == "matrix":
        return pd.DataFrame(values["rows"], columns=values["labels"])
    return FORMS[description["type"]].restore(values, code)
