"""From the named values that a user gives, as in `fixed=` or `start=`, to a vector."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmnp.data.names import resolved
from jaxmnp.errors import ModelError, listing
from jaxmnp.models.covariance_block import CovarianceBlock

Params: TypeAlias = Mapping[str, float] | pd.Series

# An entry of Σ that is not free must agree with the others to this share of its size,
_RELATIVE_TOLERANCE = 1e-6
# or to this much if it is zero. Both allow for values that were printed and typed again.
_ABSOLUTE_TOLERANCE = 1e-9


def read_named(
    params: Params | None, argument: str, names: tuple[str, ...], covariance: CovarianceBlock
) -> Float[np.ndarray, " P"]:
    """The values in the order of `names`, with NaN for any not given.

    An entry of Σ may be named in either order. An entry that is not a parameter is accepted if
    it agrees with the rest. `argument` is where the user gave the values.
    """
    if params is None:
        params = {}
    if not isinstance(params, Mapping | pd.Series):
        raise ModelError(
            f"{argument} must map names to numbers, as a dict or as fit.params does. The names "
            f"are {listing(names, 12)}."
        )
    cells = {covariance.entry_name(i, j): (i, j) for i, j in np.ndindex(*covariance.default.shape)}
    by_name = {name: k for k, name in enumerate(names)}
    of_covariance = [by_name[name] for name in covariance.names]
    transposed = [covariance.entry_name(j, i) for i, j in covariance.entries]
    positions = dict(zip(transposed, of_covariance, strict=True)) | by_name

    refusal = f"{argument} names {{}}, which is not a parameter of this model."
    named = resolved(params.items(), [*cells | positions], refusal, names)
    given = {name: _number(value, f"{argument} gives {name!r}") for name, value in named.items()}
    vector = np.full(len(names), np.nan)
    for name, value in given.items():
        if name in positions:
            vector[positions[name]] = value

    matrix = covariance.matrix(vector[of_covariance])
    for name in given.keys() & cells.keys():
        implied = matrix[cells[name]]
        if not np.isclose(implied, given[name], _RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE):
            raise ModelError(
                f"{argument} gives {name!r} the value {given[name]:g}, but that entry is not "
                "free: it follows from the covariance's structure, the scale (the first "
                "difference has variance 1) or another entry. Leave it out."
            )
    return vector


def _number(value: Any, context: str) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = np.nan
    if not np.isfinite(number):
        raise ModelError(f"{context} the value {value!r}. Give a finite number.")
    return number
