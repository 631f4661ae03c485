"""Checks of the arguments that users pass."""

from collections.abc import Sequence
from numbers import Integral, Real

import numpy as np

from jaxmnp.errors import ModelError, suggestion


def whole_number(name: str, value: object, least: int = 1, most: int | None = None) -> int:
    """The value as an int, if it is a whole number in range."""
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
        if number >= least and (most is None or number <= most):
            return number
    span = f"of at least {least}" if most is None else f"from {least} to {most:,}"
    raise ModelError(f"{name}= must be a whole number {span}, not {value!r}.")


def one_of(name: str, value: object, known: Sequence[str]) -> str:
    """The value in lower case, if it is one of the known names."""
    if isinstance(value, str) and value.lower() in known:
        return value.lower()
    raise ModelError(f"{name}={value!r} is not known. {suggestion(value, known)}")


def level(alpha: float) -> float:
    """The probability that an interval leaves out, if it is between 0 and 1."""
    if not (isinstance(alpha, Real) and 0 < alpha < 1):
        raise ModelError(f"alpha= must lie between 0 and 1, as 0.05 does, not be {alpha!r}.")
    return alpha


def flag(name: str, value: object) -> bool:
    """The value as a bool, if it is one."""
    if not isinstance(value, bool | np.bool_):
        raise ModelError(f"{name}= must be True or False, not {value!r:.60}.")
    return bool(value)


def instance(name: str, value: object, kind: type, example: str) -> None:
    """Refuse a value of the wrong kind, such as a class given in place of its instance."""
    if not isinstance(value, kind):
        shown = f"the class {value.__name__}" if isinstance(value, type) else repr(value)[:60]
        raise ModelError(f"The {name} must be one such as {example}, not {shown}.")


def generator(seed: object, purpose: str) -> np.random.Generator:
    """A random stream. Different purposes get independent streams from the same seed."""
    return np.random.default_rng([whole_number("seed", seed, 0), *purpose.encode()])
