"""Data and encodings as plain values and arrays, for saving, and back."""

from typing import Any

import numpy as np
import pandas as pd

from jaxmnp.data.choice_data import ChoiceData, variables_of
from jaxmnp.data.files.table import Table
from jaxmnp.data.formula.coding import Coding
from jaxmnp.data.formula.encoding import Encoding
from jaxmnp.data.formula.parse import Formula
from jaxmnp.data.labels import label
from jaxmnp.data.variables import Variables

_LEARNED = ("state", "levels", "names", "products")


def layout_of(data: ChoiceData) -> dict[str, Any]:
    """The arguments of `read_long` or `read_wide` that find the same columns in another file."""
    return dict(variables_of(data).layout)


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
    own_ids = [] if variables.sampled is None else [variables.sampled]
    names = list(dict.fromkeys([*names, *roles.values(), *own_ids]))
    layout = layout_of(data)
    if "varying" in layout:
        layout["varying"] = {k: v for k, v in layout["varying"].items() if k in names}
    table = variables.table
    return {
        "alternatives": data.alternatives,
        "cases": store_index(data.cases),
        "available": data.available,
        "chosen": data.chosen,
        "counts": data.counts,
        "outside": data.outside,
        "sampled": variables.sampled,
        "decimal": (table.decimal, table.stated),
        "value_labels": {name: x for name in names if (x := dict(variables.column(name).coded))},
        "roles": roles,
        "layout": layout,
        "columns": {name: store_values(variables.column(name).natural()) for name in names},
    }


def restore_data(stored: dict[str, Any]) -> ChoiceData:
    available, alternatives = stored["available"], stored["alternatives"]
    columns = {name: pd.Series(restore_values(x)) for name, x in stored["columns"].items()}
    decimal, stated = stored.get("decimal", (".", False))
    coded = stored.get("value_labels", {})
    table = Table(columns, pd.RangeIndex(available.sum()), False, decimal, stated, coded)
    cases = restore_index(stored["cases"])
    # The earliest files have no layout.
    layout = stored.get("layout") or _layout_from_roles(stored["roles"], cases)
    variables = Variables(
        table=table,
        rows=np.where(available, np.cumsum(available).reshape(available.shape) - 1, -1),
        available=available,
        cases=cases,
        alternatives=alternatives,
        roles=stored["roles"],
        case_columns=tuple(cases.names) if layout.get("case") else (),
        outside=stored.get("outside"),
        sampled=stored.get("sampled"),
        layout=layout,
    )
    columns |= _source_columns(variables)
    return ChoiceData(variables, stored["chosen"], stored.get("counts"))


def _layout_from_roles(roles: dict[str, str], cases: pd.Index) -> dict[str, Any]:
    layout = {role: name for role, name in roles.items() if role != "panel"}
    return layout | ({"case": cases.name} if "alternative" in roles else {"varying": {}})


def _source_columns(variables: Variables) -> dict[str, pd.Series]:
    """The columns of wide data that only fed other variables, from the cells that they fed."""
    found: dict[str, pd.Series] = {}
    for name, sources in variables.feeds.items():
        cells = variables.table.columns[name]
        for source in set(sources.values()) - {*variables.names, *found}:
            # Where its alternative is unavailable, any of the variable's values will do.
            rows = variables.rows[:, variables.fed_by(source, sources)].max(axis=1)
            rows = np.where(rows < 0, rows.max(), rows).repeat(variables.counts)
            found[source] = cells.take(rows).reset_index(drop=True)
    return found


def store_encoding(encoding: Encoding) -> list[dict[str, Any]]:
    """What each part of the formula learned from the data."""
    return [{name: getattr(coding, name) for name in _LEARNED} for coding in encoding._codings]


def restore_encoding(
    stored: tuple[dict[str, Any], ...], text: str, data: ChoiceData, base: int
) -> Encoding:
    """The formula is read afresh, and so can call only the listed functions."""
    formula, codings = Formula(text), []
    for k, (terms, learned) in enumerate(zip(formula.parts, stored, strict=True)):
        factors = {factor.text: factor for term in terms for factor in term}
        codings.append(Coding(tuple(factors.values()), k == 1, *(learned[x] for x in _LEARNED)))
    return Encoding.of(formula, tuple(codings), data, base)
