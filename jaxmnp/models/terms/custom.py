"""A random term that a user writes: from its `loadings` and `draw` to a checked `Effect`."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmnp.data import Design
from jaxmnp.errors import DataError, ModelError
from jaxmnp.models.parts.custom_utility import NamedColumns, column_names
from jaxmnp.models.parts.parameter_tree import ParameterTree
from jaxmnp.models.terms.base import BoundTerm, Case, Context, Effect, Parameter, RandomTerm
from jaxmnp.numerics.devices import best_precision, computing
from jaxmnp.runtime import user_code

# Importance sampling draws far into the tails, where Φ(η) rounds to 1 and its transforms are
# infinite. So `draw` gets normals within these bounds.
_LARGEST_NORMAL = {"float64": 8.0, "float32": 5.0}
# `draw` is tried at this many normals in those bounds: an even number, to miss a kink at zero.
_TRIAL_NORMALS = 32


def check_definition(term: RandomTerm) -> None:
    """Refuse a class of the user's that lacks a part, or has one that would be ignored."""
    name = type(term).__name__
    has_loadings = callable(getattr(term, "loadings", None))
    if not term._is_custom:
        if (has_loadings or hasattr(term, "draw")) and term._bind.__module__.startswith("jaxmnp."):
            raise ModelError(
                f"{name} inherits from a term of jaxmnp's, which would ignore its loadings and "
                "draw. Let it inherit from RandomTerm itself."
            )
        return
    if not has_loadings:
        raise ModelError(
            f"{name} has no loadings. Subclass RandomTerm, and define "
            "loadings(self, params, columns, alternatives)."
        )
    declared = {option.name: getattr(term, option.name) for option in fields(term)}
    is_cached = partial(hasattr, type(term))
    if stray := [key for key in vars(term) if key not in declared and not is_cached(key)]:
        raise ModelError(
            f"{name} sets {stray[0]!r}, which is not a field. Decorate the class with "
            "@dataclass(frozen=True), and declare its fields in place of an __init__."
        )
    for key, value in declared.items():
        user_code.hashable_field(name, key, value)
    _tree(term)
    columns_of(term)


def columns_of(term: RandomTerm) -> tuple[str, ...]:
    """The variables that a term reads by name. Only a user's term has any."""
    listed = getattr(term, "columns", ()) if term._is_custom else ()
    if isinstance(listed, list | tuple) and not listed:
        return ()
    return column_names(listed, f"{type(term).__name__}.columns")


def _tree(term: RandomTerm) -> ParameterTree:
    return ParameterTree(getattr(term, "start", {}), f"{type(term).__name__}.start")


@dataclass(frozen=True)
class _Code:
    """The user's methods for given alternatives. Equal instances share their compiled programs.

    Attributes:
        columns: The name of each of the term's variables, with its position in the design.
        outside: The position of an opt-out, if the term has variables, which an opt-out lacks.
        is_sd: Which parameters are standard deviations. The methods get their absolute values.
        digest: A digest of what the methods compute.
    """

    term: Any
    tree: ParameterTree = field(compare=False, repr=False)
    alternatives: tuple[str, ...]
    columns: tuple[tuple[str, int], ...]
    outside: int | None
    is_sd: tuple[bool, ...]
    digest: str = ""

    @property
    def name(self) -> str:
        return type(self.term).__name__

    @property
    def is_normal(self) -> bool:
        return not hasattr(self.term, "draw")

    def signs(self, p: Float[Array, " Q"]) -> Float[Array, " Q"]:
        return jnp.where(np.array(self.is_sd, bool) & (p < 0), -1, 1).astype(p.dtype)

    def loadings(
        self, p: Float[Array, " Q"], variables: Any, available: Bool[Array, " J"]
    ) -> Float[Array, "J M"]:
        count = len(self.alternatives)
        if self.outside is not None:
            available = available & (np.arange(count) != self.outside)
        title = f"{self.name}.loadings"
        named = NamedColumns({name: variables[:, k] for name, k in self.columns}, available, title)
        with user_code.blaming(title, "take params, columns and alternatives"):
            params = self.tree.unflatten(p * self.signs(p))
            loadings = jnp.asarray(self.term.loadings(params, named, self.alternatives), p.dtype)
        if loadings.ndim not in (1, 2) or len(loadings) != count or not loadings.size:
            raise ModelError(
                f"{title} must return a row for each of the {count} alternatives, and a column for "
                f"each normal, but returned an array of shape {loadings.shape}. It gets one case."
            )
        return jnp.where(available[:, None], loadings.reshape(count, -1), 0)

    def draw(self, p: Float[Array, " Q"], normals: Float[Array, " M"]) -> Float[Array, " M"]:
        title = f"{self.name}.draw"
        largest = _LARGEST_NORMAL[normals.dtype.name]
        with user_code.blaming(title, "take params and normals"):
            params = self.tree.unflatten(p * self.signs(p))
            drawn = self.term.draw(params, jnp.clip(normals, -largest, largest))
            drawn = jnp.atleast_1d(jnp.asarray(drawn, normals.dtype))
        if drawn.shape != normals.shape:
            raise ModelError(
                f"{title} must return one number for each column of the loadings, here "
                f"{len(normals)}, but returned an array of shape {drawn.shape}. It gets one draw."
            )
        return drawn


class Custom(Effect):
    """A user's term.

    Attributes:
        scaled_by: For each column of a normal term's loadings, the standard deviations to which it
            is proportional. The column takes their signs, which leaves its distribution as it is,
            and makes the simulated likelihood smooth where a standard deviation is zero.
    """

    code: _Code = eqx.field(static=True)
    scaled_by: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @property
    def size(self) -> int:
        return len(self.scaled_by)

    def loadings(self, p: Float[Array, " Q"], case: Case) -> Float[Array, "J M"]:
        loadings = self.code.loadings(p, case.variables, case.available)
        applies = np.array([np.isin(np.arange(len(p)), scales) for scales in self.scaled_by])
        return loadings * jnp.where(applies, self.code.signs(p), 1).prod(1)

    def draw(
        self, p: Float[Array, " Q"], coefficients: Float[Array, " K+1"], eta: Float[Array, "M R"]
    ) -> Float[Array, "M R"]:
        if self.code.is_normal:
            return eta
        return jax.vmap(partial(self.code.draw, p), 1, 1)(eta)

    realized = draw


def bind(term: RandomTerm, context: Context) -> BoundTerm:
    """`RandomTerm._bind`, for a user's term."""
    tree = _tree(term)
    parameters = _parameters(tree, type(term).__name__)
    columns = tuple((name, context.columns.index(name)) for name in columns_of(term))
    outside = context.outside if columns else None
    is_sd = tuple(parameter.is_sd for parameter in parameters)
    code = _Code(term, tree, context.alternatives, columns, outside, is_sd)

    count = len(context.alternatives)
    variables = np.random.default_rng(0).uniform(0.5, 1.5, (count, len(context.columns)))
    available = np.ones(count, bool)
    with computing(best_precision()):
        with jax.ensure_compile_time_eval():
            scaled_by = _scaled_by(code, jnp.asarray(variables), jnp.asarray(available))
            _check_draws(Custom(code, scaled_by))

        def with_slopes(p: Array, variables: Array, available: Array, normals: Array) -> Any:
            def parts(p: Array, variables: Array, normals: Array) -> tuple[Array, Array]:
                drawn = normals if code.is_normal else code.draw(p, normals)
                return code.loadings(p, variables, available), drawn

            values, pullback = jax.vjp(parts, p, variables, normals)
            return values, pullback(values)

        arguments = (tree.vector, variables, available, np.zeros(len(scaled_by)))
        with user_code.blaming(code.name, "have methods that JAX can differentiate"):
            code = replace(code, digest=user_code.program_digest(with_slopes, *arguments))
    effect = Custom(code, scaled_by)
    return BoundTerm(parameters, effect, normal=code.is_normal, known_covariance=code.is_normal)


def _parameters(tree: ParameterTree, owner: str) -> tuple[Parameter, ...]:
    """The size of an entry's starting values is taken as its natural size."""
    parameters: list[Parameter] = []
    for entry, values in tree.entries.items():
        is_sd = entry.startswith("sd.")
        if is_sd and (values <= 0).any():
            raise ModelError(
                f"{owner}.start must give {entry!r} a positive value, since a standard deviation "
                "has no slope at zero."
            )
        scale = float(np.sqrt(np.mean(values**2))) or 1.0
        for value in values.tolist():
            position = len(parameters)
            signs = (position,) if is_sd else ()
            name = tree.names[position]
            parameters.append(Parameter(name, value / scale, signs=signs, is_sd=is_sd, scale=scale))
    return tuple(parameters)


def _scaled_by(code: _Code, variables: Array, available: Array) -> tuple[tuple[int, ...], ...]:
    """`Custom.scaled_by`, from the columns that vanish when a standard deviation is zero."""
    start = code.tree.vector

    def vanishes(p: np.ndarray) -> Bool[np.ndarray, " M"]:
        return np.abs(code.loadings(jnp.asarray(p), variables, available)).max(axis=0) == 0

    size = len(vanishes(start))
    deviations = np.flatnonzero(code.is_sd).tolist() if code.is_normal else []
    # A start of zero could make a column vanish by itself.
    nonzero = np.where(start == 0, 0.1, start)
    without = {k: vanishes(nonzero * (np.arange(len(start)) != k)) for k in deviations}
    return tuple(tuple(k for k in deviations if without[k][m]) for m in range(size))


def _finite_draws(effect: Custom, p: Array) -> Bool[Array, ""]:
    """Whether the term's draws are finite, over the whole range of normals that it may get."""
    largest = _LARGEST_NORMAL["float64"]
    normals = jnp.tile(jnp.linspace(-largest, largest, _TRIAL_NORMALS), (effect.size, 1))
    return jnp.isfinite(effect.draw(p, jnp.zeros(0), normals)).all()


def _check_draws(effect: Custom) -> None:
    code = effect.code
    largest = _LARGEST_NORMAL["float64"]
    if not (code.is_normal or _finite_draws(effect, jnp.asarray(code.tree.vector))):
        raise ModelError(
            f"{code.name}.draw is not finite at the start, for some normals between -{largest:g} "
            f"and {largest:g}. Change the start, or look for the log or the root of a negative "
            "number."
        )


def check_on_data(
    effect: Custom,
    p: Float[np.ndarray, " Q"],
    design: Design,
    name_cases: Callable[[np.ndarray], str],
) -> None:
    """Refuse parameters or data at which the term is not finite."""
    with computing(best_precision()):
        finite_cases, finite_draws = _finite(effect, p, design.columns, design.available)
    name = effect.code.name
    if not finite_draws:
        raise ModelError(
            f"{name}.draw is not finite at these parameters. Write it so that any real values will "
            "do, as with exp for a positive one."
        )
    if (bad := ~np.asarray(finite_cases)).any():
        raise DataError(
            f"{name}.loadings is not finite in {name_cases(bad)}. Look in its parameters and its "
            "columns for a value that it cannot take, such as the log of zero."
        )


@jax.jit
def _finite(
    effect: Custom, p: Array, variables: Array | None, available: Array
) -> tuple[Bool[Array, " N"], Bool[Array, ""]]:
    loadings = jax.vmap(partial(effect.code.loadings, p))(variables, available)
    return jnp.isfinite(loadings).all((1, 2)), _finite_draws(effect, p)
