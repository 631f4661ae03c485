"""A result or a table as text, CSV or JSON."""

import json
import math

import pandas as pd

from jaxmnp.cli.wording import with_flags
from jaxmnp.results.formats.spreadsheet import csv_text
from jaxmnp.results.posterior import Posterior
from jaxmnp.results.result import Result


def summary(result: Result, form: str, alpha: float) -> str:
    if form == "csv":
        ends = result.conf_int(alpha)
        columns = {"estimate": result.params, "bse": result.bse, "lower": ends[0], "upper": ends[1]}
        return frame(pd.DataFrame(columns).rename_axis("parameter"), form)
    return as_json(result) if form == "json" else with_flags(str(result.summary(alpha)))


def frame(table: pd.DataFrame, form: str) -> str:
    """In JSON, a list with an object for each row."""
    if form == "csv":
        return csv_text(table).removesuffix("\n")
    if form == "text":
        return table.to_string(float_format="{:.5g}".format)
    names = [str(name) for name in table.columns]
    for level in reversed(table.index.names):
        name = str(level or "name")
        while name in names:  # an alternative may be labelled like the column of ids
            name += "_"
        names.insert(0, name)
    cells = table.reset_index(names=names[: table.index.nlevels]).itertuples(index=False, name=None)
    rows = [
        {
            name: _number(x) if isinstance(x, float) else x
            for name, x in zip(names, row, strict=True)
        }
        for row in cells
    ]
    return json.dumps(rows, indent=2, allow_nan=False, default=str)


def as_table(result: Result) -> str:
    return with_flags(str(result.summary()))


def as_json(result: Result) -> str:
    """Strict JSON, in which a number that is not finite is null."""
    fields: dict[str, object] = {
        "params": _numbers(result.params),
        "bse": _numbers(result.bse),
        "llf": _number(result.llf),
        "converged": bool(result.converged),
        "simulation_error": _number(result.simulation_error),
        "aic": _number(result.aic),
        "bic": _number(result.bic),
        "nobs": result.nobs,
        "error_covariance": {
            label: _numbers(row) for label, row in result.error_covariance.iterrows()
        },
        "warnings": [with_flags(message) for message in result.warnings],
    }
    if isinstance(result, Posterior):
        fields["diagnostics"] = {name: _numbers(row) for name, row in result.diagnostics.iterrows()}
    elif isinstance(result, Result) and result.composite:
        fields["clic"] = _number(result.clic)
    return json.dumps(fields, indent=2, allow_nan=False)


def _numbers(series: pd.Series) -> dict[str, float | None]:
    return {name: _number(value) for name, value in series.items()}


def _number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
