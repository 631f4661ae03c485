"""Data and encodings as plain values and arrays, for saving, and back."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd

from jaxmnp.data.choice_data import ChoiceData, variables_of
from jaxmnp.data.coding import Coding
from jaxmnp.data.encoding import Encoding, arrange
from jaxmnp.data.formula import Formula
from jaxmnp.data.labels import label
from jaxmnp.data.table import Table
from jaxmnp.data.variables import Variables

_LEARNED = ("state", "levels", "names", "products")


@dataclass(frozen=True, eq=False)
class _LaidOut(Variables):
    """Variables that were told their source's layout, because they cannot show all of it."""

    layout: dict[str, Any] = field(default_factory=dict)


def layout_of(data: ChoiceData) -> dict[str, Any]:
    """The arguments of `read_long` or `read_wide` that find the same columns in another file."""
    variables = variables_of(data)
    if isinstance(variables, _LaidOut):
        return dict(variables.layout)
    roles = ("case", "alternative", "available", "weight")
    layout: dict[str, Any] = {k: v for k, v in variables.roles.items() if k in roles}
    if "alternative" in layout:
        return {"case": data.cases.name} | layout
    if variables.flags:
        layout["available"] = dict(zip(data.alternatives, variables.flags, strict=True))
    varying = variables.varying.items()
    return layout | {
        "varying": {k: dict(zip(data.alternatives, v, strict=True)) for k, v in varying}
    }


def _with_layout(data: ChoiceData, layout: dict[str, Any]) -> ChoiceData:
    """The same data, for which `layout_of` gives this."""
    parts = {part.name: getattr(variables_of(data), part.name) for part in fields(Variables)}
    return ChoiceData(_LaidOut(**parts, layout=layout), data.chosen)


def store_values(values: pd.Series | pd.Index) -> Any:
    """Numbers and times as an array; anything else as codes into its labels."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biufMm":
        return values.to_numpy()
    categorical = isinstance(values.dtype, pd.CategoricalDtype)
    codes, distinct = (
        (values.array.codes, values.array.categories) if categorical else pd.factorize(values)
    )
    kept = [
        x if isinstance(x, str | bool | int | float | np.number) else label(x) for x in distinct
    ]
    return {"codes": codes.astype(np.int32), "labels": kept, "categorical": categorical}


def restore_values(stored: Any) -> Any:
    if isinstance(stored, np.ndarray):
        return stored
    values = pd.Categorical.from_codes(stored["codes"], pd.Index(stored["labels"]))
    return values if stored["categorical"] else pd.Series(values).astype(object).infer_objects()


def store_index(index: pd.Index) -> list[dict[str, Any]]:
    levels = (index.get_level_values(k) for k in range(index.nlevels))
    return [{"name": x.name and str(x.name), "values": store_values(x)} for x in levels]


def restore_index(stored: tuple[dict[str, Any], ...]) -> pd.Index:
    levels = [pd.Index(restore_values(x["values"])).rename(x["name"]) for x in stored]
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


def store_data(data: ChoiceData, names: list[str]) -> dict[str, Any]:
    """With only these variables, the weights and the panel. Each has one cell for each available
    alternative of each case."""
    variables = variables_of(data)
    roles = {k: v for k, v in variables.roles.items() if k in ("alternative", "panel", "weight")}
    names = list(dict.fromkeys([*names, *roles.values()]))
    layout = layout_of(data)
    if "varying" in layout:
        layout["varying"] = {k: v for k, v in layout["varying"].items() if k in names}
    return {
        "alternatives": data.alternatives,
        "cases": store_index(data.cases),
        "available": data.available,
        "chosen": data.chosen,
        "roles": roles,
        "layout": layout,
        "columns": {name: store_values(variables.column(name).natural()) for name in names},
    }


def restore_data(stored: dict[str, Any]) -> ChoiceData:
    available, alternatives = stored["available"], stored["alternatives"]
    columns = {name: pd.Series(restore_values(x)) for name, x in stored["columns"].items()}
    table = Table(columns, pd.RangeIndex(available.sum()))
    rows = np.where(available, np.cumsum(available).reshape(available.shape) - 1, -1)
    variables = Variables(
        table, rows, available, restore_index(stored["cases"]), alternatives, stored["roles"]
    )
    data = ChoiceData(variables, stored["chosen"])
    return _with_layout(data, dict(stored["layout"])) if "layout" in stored else data


def store_encoding(encoding: Encoding) -> list[dict[str, Any]]:
    """What each part of the formula learned from the data."""
    return [{name: getattr(coding, name) for name in _LEARNED} for coding in encoding._codings]


def restore_encoding(
    stored: tuple[dict[str, Any], ...], text: str, alternatives: tuple[str, ...], base: int
) -> Encoding:
    """The formula is read afresh, and so can call only the listed functions."""
    formula, codings = Formula(text), []
    for k, (terms, learned) in enumerate(zip(formula.parts, stored, strict=True)):
        factors = {factor.text: factor for term in terms for factor in term}
        codings.append(Coding(tuple(factors.values()), k == 1, *(learned[x] for x in _LEARNED)))
    names, layout = arrange(codings, alternatives, base, formula.constants)
    return Encoding(formula, alternatives, base, names, layout, tuple(codings))
