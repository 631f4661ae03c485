"""Checks of the arguments that users pass."""

import zlib
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from jaxmnp.errors import ModelError, suggestion


def whole_number(name: str, value: object, least: int = 1, most: int | None = None) -> int:
    """The value as an int. Anything but a whole number from `least` to `most` is refused."""
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
        if number >= least and (most is None or number <= most):
            return number
    span = f"of at least {least}" if most is None else f"from {least} to {most:,}"
    raise ModelError(f"{name}= must be a whole number {span}, not {value!r}.")


def one_of(name: str, value: object, known: Sequence[str]) -> str:
    """The value in lower case. Anything but one of the known names is refused."""
    if isinstance(value, str) and value.lower() in known:
        return value.lower()
    raise ModelError(f"{name}={value!r} is not known. {suggestion(value, known)}")


def level(alpha: float) -> float:
    """`alpha`, the probability that an interval leaves out, which must lie between 0 and 1."""
    if not (isinstance(alpha, Real) and 0 < alpha < 1):
        raise ModelError(f"alpha= must lie between 0 and 1, as 0.05 does, not be {alpha!r}.")
    return alpha


def flag(name: str, value: object) -> bool:
    """The value as a bool. Anything but True or False is refused."""
    if not isinstance(value, bool | np.bool_):
        raise ModelError(f"{name}= must be True or False, not {value!r:.60}.")
    return bool(value)


def switch(name: str, value: object) -> bool:
    """The value as a bool, for an option that takes 0, 1 and None besides True and False."""
    if value is None or (isinstance(value, Integral) and value in (0, 1)):
        return bool(value)
    return flag(name, value)


def one_or_several(name: str, value: object, error: type[ValueError] = ModelError) -> list:
    """One name or a list of names, as a list. A mapping is refused, as a part would be lost."""
    if has_keys_and_values(value):
        raise error(
            f"{name} takes a list of names, not a {type(value).__name__}, of which a part would "
            "be ignored. List only the names that you mean."
        )
    return [value] if isinstance(value, str) or not isinstance(value, Iterable) else list(value)


def has_keys_and_values(value: object) -> bool:
    """Whether the value is a mapping, a frame, or a series that stands for a mapping.

    A column of names, whose index only identifies the rows of its frame, is as good as a list.
    """
    if not isinstance(value, pd.Series):
        return isinstance(value, Mapping | pd.DataFrame)
    if value.dtype.kind in "biuf" and len(value) and value.between(0, 1).all():
        # Numbers from 0 to 1 are flags or shares, unless they are the labels 0 and 1.
        are_labels = value.dtype.kind != "b" and value.is_unique and value.isin([0, 1]).all()
        if not are_labels:
            return True
    index = value.index
    identifies_rows = index.dtype.kind in "iu" or None not in index.names
    return not identifies_rows and index.tolist() != value.tolist()


def instance(name: str, value: object, kind: type, example: str) -> None:
    """Refuse a value of the wrong kind, such as a class given in place of its instance."""
    if not isinstance(value, kind):
        shown = f"the class {value.__name__}" if isinstance(value, type) else repr(value)[:60]
        raise ModelError(f"The {name} must be one such as {example}, not {shown}.")


def generator(seed: object, purpose: str) -> np.random.Generator:
    """A random stream. Different purposes get independent streams from the same seed."""
    return np.random.default_rng([whole_number("seed", seed, 0), *purpose.encode()])


def random_key(key: Any, purpose: str) -> PRNGKeyArray:
    """A JAX key for one purpose, from a key of either style or a whole number, traced or not.

    Different purposes get independent keys from the same `key`.
    """
    is_array = isinstance(key, jax.Array | np.ndarray)
    if isinstance(key, Integral) and not isinstance(key, bool):
        key = jax.random.key(whole_number("key", key, 0, 2**32 - 1))
    elif is_array and key.shape == () and jax.dtypes.issubdtype(key.dtype, np.integer):
        key = jax.random.key(key)
    elif is_array and key.shape == (2,) and key.dtype == np.uint32:
        key = jax.random.wrap_key_data(key)
    elif not (
        is_array and key.shape == () and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    ):
        shown = f"an array of {key.dtype} with shape {key.shape}" if is_array else f"{key!r:.60}"
        raise ModelError(
            f"{purpose} takes one key, such as jax.random.key(0), not {shown}. For several keys, "
            "use jax.vmap."
        )
    return jax.random.fold_in(key, np.uint32(zlib.crc32(purpose.encode())))
