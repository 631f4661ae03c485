"""Checks that a user's `Utility` gives usable values on given data."""

import jax
import numpy as np

from jaxmnp.data import Design
from jaxmnp.errors import ModelError
from jaxmnp.models.custom_utility import Utility
from jaxmnp.numerics.devices import computing

# Values of a Utility that differ by less than this share of their size are equal but for rounding.
_ROUNDING = 1e-8


def check_values(function: Utility, design: Design) -> None:
    """Refuse a function that JAX cannot trace, or whose values depend on what they must not."""
    assert design.columns is not None
    start = function._start_vector
    columns = design.columns
    available = design.available
    # The same cases in one half of the sample, and with other values where they are unavailable.
    half = slice(len(columns) // 2 + 1)
    refilled = np.where(available[..., None], columns, 2 * columns.max(axis=(0, 1)) + 1)
    try:
        with computing():
            evaluate = jax.jit(function._evaluate)
            values = np.asarray(evaluate(start, columns, available))
            of_half = np.asarray(evaluate(start, columns[half], available[half]))
            of_refilled = np.asarray(evaluate(start, refilled, available))
    except ModelError:
        raise
    except Exception as error:  # the user's code can raise anything
        cause = str(error).partition("\n")[0]
        raise ModelError(
            f"Utility's function failed with {type(error).__name__}: {cause} It must take the "
            "parameters and the columns as two dicts, use jax.numpy in place of NumPy, and use "
            "jnp.where in place of if."
        ) from error
    if (bad := ~np.isfinite(values).all(axis=1)).any():
        raise ModelError(
            f"Utility's function is not finite at the start in {bad.sum():,} cases. Change start=, "
            "or look in the columns for a value that it cannot take, such as the log of zero."
        )
    tolerance = _ROUNDING * np.abs(values).max()
    if np.abs(of_half - values[half]).max() > tolerance:
        raise ModelError(
            "Utility's function gives a case values that depend on other cases, as a mean over "
            "them would. Compute such a number beforehand, and use it as a constant."
        )
    if not np.abs(of_refilled - values).max() <= tolerance:
        raise ModelError(
            "Utility's function gives values that depend on unavailable alternatives, or on an "
            "opt-out. Leave those out with jnp.where(columns['available'], ..., 0)."
        )
