"""A result as text."""

import json
import math

import pandas as pd

from jaxmnp.cli.wording import with_flags
from jaxmnp.results.result import Result


def as_table(result: Result) -> str:
    return with_flags(str(result.summary()))


def as_json(result: Result) -> str:
    """Strict JSON, in which a number that is not finite is null."""
    fields = {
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
    return json.dumps(fields, indent=2, allow_nan=False)


def _numbers(series: pd.Series) -> dict[str, float | None]:
    return {name: _number(value) for name, value in series.items()}


def _number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
