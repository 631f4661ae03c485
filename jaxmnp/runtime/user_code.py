"""Support for users' own functions: a hash of what one computes, and errors that name it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from jaxmnp.errors import ModelError
from jaxmnp.runtime.checkpoint import digest


def program_digest(function: Callable, *arguments: Any) -> str:
    """A hash of the program that JAX traces from the function, for arguments of these shapes.

    Unlike a class's name, the hash changes with the code and with any constant that the code reads.
    """

    # JAX would recall an earlier trace of a function that it has seen.
    def unseen(*arguments: Any) -> Any:
        return function(*arguments)

    traced = jax.jit(unseen).trace(*arguments)
    constants = [np.asarray(constant) for constant in traced.jaxpr.consts]
    return digest(traced.lower().as_text(), *constants)


@contextmanager
def blaming(title: str, advice: str) -> Iterator[None]:
    """Turn any error into one that names the user's function, and says how to write it."""
    try:
        yield
    except ModelError:
        raise
    except Exception as error:  # the user's code can raise anything
        if "requires the same element type" in str(error):
            raise ModelError(
                f"{title} seems to read a NumPy array that JAX has already used in another "
                "precision, which some versions of JAX cannot do. Make the array inside the "
                "function, or call jax.clear_caches()."
            ) from error
        cause = str(error).partition("\n")[0].rstrip(".")
        raise ModelError(
            f"{title} failed with {type(error).__name__}: {cause}. It must {advice}, use jax.numpy "
            "in place of NumPy, and use jnp.where in place of if."
        ) from error


def hashable_field(owner: str, name: str, value: Any) -> Any:
    """The value, if it can be a constant of compiled code."""
    try:
        hash(value)
    except TypeError:
        raise ModelError(
            f"The field {name!r} of {owner} has a value of type {type(value).__name__}, which "
            "cannot be hashed. A field is a constant of the compiled code, so give a number, text "
            "or a function, or a tuple of those."
        ) from None
    return value
