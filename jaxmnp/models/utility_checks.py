"""Checks that a user's `Utility` or random term gives usable values on given data."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmnp.data import Design
from jaxmnp.errors import DataError, ModelError
from jaxmnp.models.custom_utility import Utility
from jaxmnp.models.specification import Specification, Vector
from jaxmnp.models.terms import custom
from jaxmnp.numerics.devices import computing
from jaxmnp.runtime import user_code

# Values that differ by less than this share of their size are equal but for rounding.
_ROUNDING = 1e-6
# A difference of utility that is too small to count, even between values of zero.
_NEGLIGIBLE = 1e-10
# A start such as 0 hides faults. So the parameters also move from the start by these shares of
# their size or of 1: a little, in case the function is not finite further away, and a lot.
_MOVES = (1e-3, 0.3, -0.3)

Table = Float[np.ndarray, "N J"]


def check_values(function: Utility, design: Design) -> None:
    """Refuse a function that JAX cannot trace, or whose values depend on what they must not.

    The design must have an opt-out as unavailable.
    """
    start = function._start_vector
    may_have_opt_out = not design.available.any(axis=0).all()
    values, alone, refilled = _evaluate_three_ways(function, start, design)
    if (bad := ~np.isfinite(values).all(axis=1)).any():
        raise ModelError(
            f"{function._title} is not finite at the start in {bad.sum():,} cases. Change start=, "
            "or look in the columns for a value that it cannot take, such as the log of zero."
        )
    _check_dependence(function, values, alone, refilled, design.available, may_have_opt_out)
    unequal_steps = np.maximum(np.abs(start), 1) * np.cos(1 + np.arange(len(start)))
    for move in _MOVES:
        tables = np.array(_evaluate_three_ways(function, start + move * unequal_steps, design))
        # The function need not be finite at parameters that the search may never visit.
        values, alone, refilled = np.where(np.isfinite(tables).all(axis=0), tables, 0)
        _check_dependence(function, values, alone, refilled, design.available, may_have_opt_out)


def check_on_data(
    specification: Specification,
    params: Vector,
    design: Design,
    name_cases: Callable[[np.ndarray], str],
) -> None:
    """Refuse data on which a model's `Utility`, or a user's term, fails at these parameters."""
    check_terms(specification, params, design, name_cases)
    if (function := specification.function) is None:
        return
    design = as_seen(specification, design)
    has_opt_out = specification.form.outside is not None
    for vector in class_vectors(specification, params):
        values, alone, refilled = _evaluate_three_ways(function, vector, design)
        if (bad := ~np.isfinite(values).all(axis=1)).any():
            raise DataError(
                f"{function._title} is not finite in {name_cases(bad)}. Look in its columns "
                f"{list(function.columns)} for a value that it cannot take, such as the log of "
                "zero, or for a division by alternatives that are closed."
            )
        _check_dependence(function, values, alone, refilled, design.available, has_opt_out)


def check_terms(
    specification: Specification,
    params: Vector,
    design: Design,
    name_cases: Callable[[np.ndarray], str],
) -> None:
    """Refuse data on which a user's random term fails at these parameters."""
    one = specification.one_class
    for bound, span in zip(one.bound_terms, one.spans, strict=True):
        if isinstance(bound.effect, custom.Custom):
            for own in params[specification.class_positions]:
                p = one.split(own).terms[slice(*span)]
                custom.check_on_data(bound.effect, p, design, name_cases)


def as_seen(specification: Specification, design: Design) -> Design:
    """The design as a `Utility` sees it, with an opt-out unavailable."""
    return design._replace(available=specification.form.seen_by_function(design.available))


def class_vectors(specification: Specification, params: Vector) -> list[Float[np.ndarray, " U"]]:
    """The parameters of the `Utility` in each latent class."""
    one = specification.one_class
    return [one.split(own).utility for own in params[specification.class_positions]]


def class_values(
    specification: Specification, params: Vector, design: Design
) -> Float[np.ndarray, "classes N J"]:
    """The values of the `Utility` in each latent class."""
    function = specification.function
    assert function is not None
    available = as_seen(specification, design).available
    vectors = class_vectors(specification, params)
    with blaming(function):
        return np.array([function._values(x, design.columns, available) for x in vectors])


def goes_by_position(specification: Specification, params: Vector, design: Design) -> bool:
    """Whether the `Utility` gives an alternative another value when the order changes."""
    assert design.columns is not None
    function = specification.function
    assert function is not None
    available = as_seen(specification, design).available
    positions = np.arange(available.shape[1])
    # Any order can be reached by repeating these two changes.
    orders = (np.roll(positions, 1), np.concatenate([positions[1::-1], positions[2:]]))
    for vector in class_vectors(specification, params):
        with blaming(function):
            values = function._values(vector, design.columns, available)
            for order in orders:
                reordered = function._values(vector, design.columns[:, order], available[:, order])
                if differ(values[:, order], reordered):
                    return True
    return False


def differ(values: Table, others: Table) -> bool:
    """Whether some of the `others` are not the `values`, by more than rounding."""
    size = np.abs(values).max(axis=-1, keepdims=True)
    tolerance = _ROUNDING * (size + np.median(size)) + _NEGLIGIBLE
    return not (np.abs(others - values) <= tolerance).all()


def blaming(function: Utility) -> AbstractContextManager[None]:
    """Turn any error into one that names the user's function."""
    advice = "take the parameters and the columns as two dicts, accept any number of cases"
    return user_code.blaming(function._title, advice)


def _evaluate_three_ways(
    function: Utility, vector: Float[np.ndarray, " U"], design: Design
) -> list[Table]:
    """On the design; on each case alone; and with other columns for unavailable alternatives."""
    assert design.columns is not None
    filler = 2 * np.abs(design.columns).max(axis=(0, 1)) + 1
    refilled = np.where(design.available[..., None], design.columns, filler)
    with blaming(function), computing():
        tables = _three_ways(function, vector, design.columns, refilled, design.available)
        return [np.asarray(table) for table in tables]


@partial(jax.jit, static_argnums=0)
def _three_ways(
    function: Utility, vector: Array, columns: Array, refilled: Array, available: Array
) -> tuple[Array, Array, Array]:
    def alone(own_columns: Array, own_available: Array) -> Array:
        # The case comes twice, since a function may squeeze away an axis of length 1.
        pair = (jnp.stack([part, part]) for part in (own_columns, own_available))
        return function._evaluate(vector, *pair)[0]

    return (
        function._evaluate(vector, columns, available),
        jax.vmap(alone)(columns, available),
        function._evaluate(vector, refilled, available),
    )


def _check_dependence(
    function: Utility,
    values: Table,
    alone: Table,
    refilled: Table,
    available: Bool[np.ndarray, "N J"],
    has_opt_out: bool,
) -> None:
    if differ(values, alone):
        raise ModelError(
            f"{function._title} gives a case values that depend on other cases, as a mean over "
            "them would. Compute such a number beforehand, and use it as a constant."
        )
    if not has_opt_out:
        # Adding the same to all of a case's utilities changes no probability.
        first = available.argmax(axis=1)[:, None]
        with np.errstate(invalid="ignore"):
            refilled = refilled - available * np.take_along_axis(refilled - values, first, axis=1)
    if differ(values, refilled):
        raise ModelError(
            f"{function._title} gives values that depend on unavailable alternatives: those that "
            "are closed or absent in a case, or an opt-out. Leave those out with "
            "jnp.where(columns['available'], ..., 0), and fit again."
        )
