"""Factors with estimated loadings (Ben-Akiva and Bolduc, eqs. 16 and 17)."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmnp import validation
from jaxmnp.errors import ModelError
from jaxmnp.models.terms.base import (
    BoundTerm,
    Case,
    Context,
    Effect,
    Parameter,
    RandomTerm,
    read_groups,
)

# With so few alternatives, a logit's residuals say little of the loadings.
_FEW = 4
# The typical size of a loading at the start.
_START = 0.5


class _Loadings(Effect):
    # The position of each loading among the parameters, or -1 for a zero.
    source: Int[Array | np.ndarray, "J M"]

    @property
    def size(self) -> int:
        return self.source.shape[1]

    def loadings(self, p: Float[Array, " Q"], case: Case) -> Float[Array, "J M"]:
        return jnp.where(self.source >= 0, p[self.source], 0)


@dataclass(frozen=True)
class Factors(RandomTerm):
    """Standard normal factors, with parameters `loading.<factor>.<alternative>`.

    Each factor's first loading is reported positive. `fit.derived` has the paper's form: a standard
    deviation for each factor, and loadings of unit length.

    Args:
        count: How many factors.
        pattern: Which loadings are free, for a confirmatory model: factor names mapped to
            alternatives, or a J × count table of 0 and 1. Without it the model is exploratory. The
            base then loads on nothing, and the k-th other alternative on the first k factors, which
            restricts nothing but fixes the level and the rotation.
    """

    count: int
    pattern: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        validation.whole_number("count", self.count)
        if self.pattern is None:
            return
        if self._named:
            pattern: tuple = read_groups(self.pattern, "Factors(pattern=)")
            width = len(pattern)
        else:
            table = np.array(self.pattern, object)
            if table.ndim != 2 or not all(cell in (0, 1) for cell in table.flat):
                raise ModelError(
                    "Factors(pattern=) takes factor names mapped to alternatives, or a table of 0 "
                    "and 1 with a row for each alternative and a column for each factor."
                )
            pattern, width = tuple(map(tuple, table.astype(bool).tolist())), table.shape[1]
        if width != self.count:
            raise ModelError(f"Factors({self.count}) has a pattern for {width}. Make them agree.")
        object.__setattr__(self, "pattern", pattern)

    @property
    def _named(self) -> bool:
        kept = isinstance(self.pattern, tuple) and np.array(self.pattern[:1], object).size == 2
        return isinstance(self.pattern, Mapping) or (kept and isinstance(self.pattern[0][0], str))

    def _free(self, context: Context) -> Bool[np.ndarray, "J M"]:
        count = len(context.alternatives)
        if self.pattern is None:
            free = np.insert(np.tri(count - 1, self.count, dtype=bool), context.base, False, axis=0)
        elif self._named:
            free = context.membership(self.pattern, "Factors(pattern=)")
        else:
            free = np.array(self.pattern)
        if len(free) != count or not free.any(axis=0).all():
            raise ModelError(
                f"With {count} alternatives, Factors needs a pattern of {count} rows with a 1 in "
                f"every column, or at most {count - 1} exploratory factors."
            )
        return free

    def _bind(self, context: Context) -> BoundTerm:
        free = self._free(context)
        factors = [name for name, _ in self.pattern] if self._named else range(1, self.count + 1)
        source, parameters, names = np.full(free.shape, -1, np.int32), [], {}  # type: ignore
        for m, factor in enumerate(factors):
            members, first = np.flatnonzero(free[:, m]), len(parameters)
            source[members, m] = first + np.arange(len(members))
            names[str(factor)] = [context.alternatives[j] for j in members]
            # Unequal starts, because equal loadings on all alternatives cancel out.
            parameters += [
                Parameter(f"loading.{factor}.{name}", 0.6 / (1 + k), signs=(first,))
                for k, name in enumerate(names[str(factor)])
            ]
        guessed = self.pattern is None and len(free) > _FEW
        return BoundTerm(
            tuple(parameters),
            _Loadings(source),
            derived=partial(_unit_length, names),
            guess=partial(_guess, free, context.base) if guessed else None,
            sign_flips=partial(_mirrors, free, context.alternatives),
        )

    def _describe(self) -> str:
        kind = "exploratory" if self.pattern is None else "confirmatory"
        return f"{self.count} {kind} factor{'s' * (self.count > 1)}"


def _guess(
    free: Bool[np.ndarray, "J M"],
    base: int,
    patterns: Float[np.ndarray, "J J-1"],
    given: Float[np.ndarray, " Q"],
) -> Float[np.ndarray, " Q"]:
    """The strongest patterns, moved and rotated so that they have the exploratory model's zeros."""
    count = free.shape[1]
    loadings = _START * np.sqrt(len(free)) * (patterns - patterns[base])[:, :count]
    loadings = loadings @ np.linalg.qr(np.delete(loadings, base, axis=0)[:count].T)[0]
    known = np.zeros(free.shape)
    known.T[free.T] = np.nan_to_num(given)
    return (loadings * np.where((known * loadings).sum(axis=0) < 0, -1, 1)).T[free.T]


def _mirrors(
    free: Bool[np.ndarray, "J M"],
    alternatives: tuple[str, ...],
    values: Float[np.ndarray, " Q"],
    shares: Float[np.ndarray, " J"],
) -> dict[str, Float[np.ndarray, " Q"]]:
    """An alternative's share shows how far its loading is from the mean, but not on which side."""
    loadings, found = np.zeros(free.shape), {}
    loadings.T[free.T] = values
    for j, m in np.ndindex(free.shape):
        moved = loadings.copy()
        moved[j, m] = 2 * shares @ loadings[:, m] - loadings[j, m]
        if not free[j, m]:
            if free[:, m].sum() < len(free) - 1:
                continue
            moved[:, m] -= moved[j, m]
        factor = f" on factor {m + 1}" * (free.shape[1] > 1)
        found[f"{alternatives[j]!r}{factor}"] = moved.T[free.T]
    return found


def _unit_length(names: dict[str, list[str]], params: Mapping[str, float]) -> dict[str, float]:
    derived = {}
    for factor, members in names.items():
        loadings = {name: params[f"loading.{factor}.{name}"] for name in members}
        size = derived[f"sd(factor {factor})"] = float(np.linalg.norm(list(loadings.values())))
        for name, loading in loadings.items():
            derived[f"unit loading({factor}, {name})"] = loading / size if size else 0.0
    return derived
