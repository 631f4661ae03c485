"""The numbers, vectors and matrices that a user gives a prior, matched by name or by position.

Each value is kept in a plain form, so that a prior can be hashed, compared and stored: a number, a
tuple of numbers, a tuple of rows, or a tuple of pairs that each hold a name and its number or row.
"""

from collections.abc import Mapping
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmnp.data.labels import label
from jaxmnp.data.names import meanings, resolved
from jaxmnp.errors import ModelError, listing, suggestion
from jaxmnp.models.square import Square

Plain: TypeAlias = float | tuple
Matrix = Float[np.ndarray, "M M"]

# The asymmetry in a correlation that is put down to rounding in the user's numbers.
_ASYMMETRY = 1e-6
# A correlation matrix with an eigenvalue below this is singular, to the precision of float64.
_LEAST_EIGENVALUE = 1e-14


def read_number(option: str, value: object) -> float:
    if isinstance(value, Real) and not isinstance(value, bool) and np.isfinite(float(value)):
        return float(value)
    raise ModelError(f"{option}= must be a finite number, not {value!r:.60}.")


def read_vector(option: str, value: Any) -> Plain:
    """Finite numbers: one for all, some by name, or all in order."""
    forms = "a number, a vector, or a mapping from names to numbers"
    plain = _read(option, value, (0, 1), forms)
    if not np.isfinite(entries(plain)).all():
        raise ModelError(f"{option}= holds a value that is infinite. Give finite numbers.")
    return plain


def read_variance(option: str, value: Any) -> Plain:
    """Positive variances, which may be infinite, or a positive definite matrix."""
    forms = "a number, a vector, a mapping from names to numbers, or a square matrix"
    plain = _read(option, value, (0, 1, 2), forms)
    array = entries(plain)
    if array.ndim < 2 and (array <= 0).any():
        raise ModelError(f"{option}= holds {array.min():g}. Give positive numbers.")
    if array.ndim == 2 and not is_covariance(array):
        raise ModelError(
            f"{option}= is not symmetric and positive definite. Give a covariance matrix."
        )
    return plain


def _read(option: str, value: Any, ranks: tuple[int, ...], forms: str) -> Plain:
    """A value in its plain form. `ranks` are the numbers of axes allowed, as `forms` says."""
    names = None
    numbers = value
    if isinstance(value, pd.DataFrame):
        numbers, names = Square.read(value, f"{option}=")
    elif isinstance(value, Mapping) or (
        isinstance(value, pd.Series) and not isinstance(value.index, pd.RangeIndex)
    ):
        names = tuple(label(name) for name, _ in value.items())
        numbers = [number for _, number in value.items()]
        ranks = (1,)
    elif names := names_in(value):
        numbers = [number for _, number in value]
    try:
        array = np.asarray(numbers)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "iufO" or array.ndim not in ranks or not _all_real(array):
        raise ModelError(f"{option}= must be {forms}, not {value!r:.60}.")
    array = array.astype(float)
    if np.isnan(array).any():
        raise ModelError(f"{option}= holds a missing value. Give a number in its place.")
    if names and len(set(names)) < len(names):
        raise ModelError(f"{option}= repeats a name. Give each one once.")
    if array.ndim == 0:
        return float(array)
    rows = Square.read(array, f"{option}=").rows if array.ndim == 2 else tuple(array.tolist())
    return tuple(zip(names, rows, strict=True)) if names else rows


def _all_real(array: np.ndarray) -> bool:
    return array.dtype != object or all(isinstance(entry, Real) for entry in array.flat)


def names_in(plain: object) -> tuple[str, ...] | None:
    """The names in a plain value, or None if it is not given by name."""
    if isinstance(plain, tuple | list) and all(
        isinstance(pair, tuple | list) and len(pair) == 2 and isinstance(pair[0], str)
        for pair in plain
    ):
        return tuple(name for name, _ in plain)
    return None


def entries(plain: Any) -> np.ndarray:
    """The numbers in a plain value, without their names."""
    return np.array([entry for _, entry in plain] if names_in(plain) else plain, float)


def locate(
    option: str, plain: Plain, wanted: tuple[str, ...], kind: str
) -> tuple[np.ndarray, np.ndarray]:
    """The positions among `wanted` to which a plain value applies, and its numbers for them."""
    array = entries(plain)
    names = names_in(plain)
    if names is None:
        if array.ndim and len(array) != len(wanted):
            raise ModelError(
                f"{option}= has size {len(array)}, but it must have size {len(wanted)}, for "
                f"{listing(wanted, 12) or 'there is nothing to apply it to'}. Change its size."
            )
        return np.arange(len(wanted)), array if array.ndim else np.full(len(wanted), array)
    for name in names:
        matches = meanings(name, wanted)
        if not matches or (len(matches) > 1 and array.ndim > 1):
            remedy = suggestion(name, wanted) if wanted else "There are none: leave it out."
            raise ModelError(f"{option}= names {name!r}, which is not {kind}. {remedy}")
    # A dummy's own value overrides its attribute's value, whichever is given first.
    places = resolved(((name, k) for k, name in enumerate(names)), wanted, "{} is not known.")
    given = np.array(list(places.values()), int)
    array = array[given] if array.ndim == 1 else array[np.ix_(given, given)]
    return np.array([wanted.index(name) for name in places], int), array


def vector_for(
    option: str, plain: Plain, wanted: tuple[str, ...], kind: str, default: Float[np.ndarray, " M"]
) -> Float[np.ndarray, " M"]:
    """A number for each of `wanted`, from `default` where the value names none."""
    positions, given = locate(option, plain, wanted, kind)
    vector = np.array(default, float)
    vector[positions] = given
    return vector


def matrix_for(option: str, plain: Plain, wanted: tuple[str, ...], kind: str) -> Matrix:
    """A covariance for all of `wanted`. A number or a vector gives a diagonal covariance."""
    positions, given = locate(option, plain, wanted, kind)
    if missing := [name for k, name in enumerate(wanted) if k not in positions]:
        raise ModelError(f"{option}= has nothing for {listing(map(repr, missing))}. Add it.")
    order = np.argsort(positions)
    if given.ndim == 1:
        return np.diag(given[order])
    return (given + given.T)[np.ix_(order, order)] / 2


def is_covariance(matrix: Matrix) -> bool:
    """Whether a matrix is symmetric and positive definite, whatever the units of its rows."""
    if (np.diag(matrix) <= 0).any():
        return False
    scaled, _ = unit_diagonal(matrix)
    return bool(
        np.allclose(scaled, scaled.T, rtol=0, atol=_ASYMMETRY)
        and (np.linalg.eigvalsh((scaled + scaled.T) / 2) > _LEAST_EIGENVALUE).all()
    )


def unit_diagonal(matrix: Matrix) -> tuple[Matrix, Matrix]:
    """The matrix scaled to a unit diagonal, and what its entries were divided by."""
    sd = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1))
    divisors = np.outer(sd, sd)
    return matrix / divisors, divisors


def invert(covariance: Matrix) -> Matrix:
    """The precision, which is zero where a variance is infinite."""
    is_finite = np.isfinite(np.diag(covariance))
    finite = np.ix_(is_finite, is_finite)
    scaled, divisors = unit_diagonal(covariance[finite])
    precision = np.zeros(covariance.shape)
    precision[finite] = np.linalg.inv(scaled) / divisors
    return (precision + precision.T) / 2
