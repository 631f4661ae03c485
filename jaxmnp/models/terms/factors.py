"""Factors with estimated loadings (Ben-Akiva and Bolduc, 1996, §4.2).

The paper's eq. 16 is ξ = QTζ, in which each column of Q has unit length. Here the product F = QT is
estimated, which needs no constraint, and `_unit_length` recovers Q and T from it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from jaxmnp import validation
from jaxmnp.errors import ModelError, counted
from jaxmnp.models.saved import saved
from jaxmnp.models.terms.base import BoundTerm, Case, Context, Parameter, RandomTerm, read_groups
from jaxmnp.models.terms.indexed import Indexed

# With this few alternatives, a logit's residuals say little of the loadings.
_FEW_ALTERNATIVES = 4
# The typical size of a loading, in units of utility, at a start from those residuals.
_TYPICAL_START = 0.5
# At any other start, a factor's k-th loading is this over k. Equal loadings on all alternatives
# would cancel out of every utility difference.
_FIRST_START = 0.6


class _Loadings(Indexed):
    """Eq. 16: F = QT, whose free entries are the parameters."""

    # The position of each loading among the parameters, or -1 for a zero.
    source: Int[Array | np.ndarray, "J M"]

    @property
    def size(self) -> int:
        return self.source.shape[1]

    def loadings(self, p: Float[Array, " Q"], case: Case) -> Float[Array, "J M"]:
        return jnp.where(self.source >= 0, p[self.source], 0)

    def incidence(self, case: Case) -> Float[Array, "J J"]:
        return jnp.eye(len(self.source))

    def index(
        self, p: Float[Array, " Q"], coefficients: Float[Array, " K+1"]
    ) -> Float[Array, "J 1+M"]:
        return jnp.pad(jnp.where(self.source >= 0, p[self.source], 0), ((0, 0), (1, 0)))


@saved()
@dataclass(frozen=True)
class Factors(RandomTerm):
    """Normal factors on which the alternatives have estimated loadings.

    With a standard normal η_m for each factor m, the utility of alternative i gains

        ξ_i = Σ_m f_im η_m.

    The f_im are the parameters `loading.<factor>.<alternative>`, and each factor's first loading is
    reported positive. `fit.derived` has the paper's form f_im = q_im σ_m: a standard deviation for
    each factor, and loadings of unit length.

    Args:
        count: How many factors.
        per_occasion: In a panel, draw the term anew for each case, not once for a person.
        pattern: Which loadings are free, for a confirmatory model: factor names mapped to
            alternatives, or a J × count table of 0 and 1. A frame's rows are matched by label.
            Without a pattern the model is exploratory. The base then loads on nothing, and the k-th
            other alternative on the first k factors, which restricts nothing but fixes the level
            and the rotation.

    Example:
        >>> model = jm.Logit("gcost + wait", random=[jm.Factors(1)])
        >>> jm.likelihood(model, data).names[-3:]
        ('loading.1.train', 'loading.1.bus', 'loading.1.car')

    References:
        Ben-Akiva and Bolduc (1996), section 4.2, equations 16 and 17.
    """

    count: int
    pattern: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        validation.whole_number("count", self.count)
        if self.pattern is None:
            return
        if self._has_named_pattern:
            pattern: tuple = read_groups(self.pattern, "Factors(pattern=)")
            width = len(pattern)
        else:
            table = np.array(self.pattern, object)
            if table.ndim != 2 or not all(cell in (0, 1) for cell in table.flat):
                raise ModelError(
                    "Factors(pattern=) takes factor names mapped to alternatives, or a table of 0 "
                    "and 1 with a row for each alternative and a column for each factor."
                )
            pattern = tuple(map(tuple, table.astype(bool).tolist()))
            width = table.shape[1]
            rows = self.pattern.index if isinstance(self.pattern, pd.DataFrame) else None
            if rows is not None and not rows.equals(pd.RangeIndex(len(rows))):
                members = {m + 1: rows[free] for m, free in enumerate(table.astype(bool).T)}
                pattern = read_groups(members, "Factors(pattern=)")
        if width != self.count:
            raise ModelError(f"Factors({self.count}) has a pattern for {width}. Make them agree.")
        object.__setattr__(self, "pattern", pattern)

    @property
    def _has_named_pattern(self) -> bool:
        """Whether the pattern maps names to alternatives, as a mapping or as the stored pairs."""
        if isinstance(self.pattern, Mapping):
            return True
        has_pairs = isinstance(self.pattern, tuple) and np.array(self.pattern[:1], object).size == 2
        return has_pairs and isinstance(self.pattern[0][0], str)

    def _free_loadings(self, context: Context) -> Bool[np.ndarray, "J M"]:
        count = len(context.alternatives)
        if self.pattern is None:
            free = np.insert(np.tri(count - 1, self.count, dtype=bool), context.base, False, axis=0)
        elif self._has_named_pattern:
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
        free = self._free_loadings(context)
        if self._has_named_pattern:
            factors = [str(name) for name, _ in self.pattern]
        else:
            factors = [str(m + 1) for m in range(self.count)]
        source = np.full(free.shape, -1, np.int32)
        parameters: list[Parameter] = []
        names = {}
        for m, factor in enumerate(factors):
            members = np.flatnonzero(free[:, m])
            first = len(parameters)
            source[members, m] = first + np.arange(len(members))
            names[factor] = [context.alternatives[j] for j in members]
            parameters += [
                Parameter(f"loading.{factor}.{name}", _FIRST_START / k, signs=(first,))
                for k, name in enumerate(names[factor], 1)
            ]
        from_data = self.pattern is None and len(free) > _FEW_ALTERNATIVES
        return BoundTerm(
            tuple(parameters),
            _Loadings(source),
            derived=partial(_unit_length, names),
            start_from_data=partial(_start_from_data, free, context.base) if from_data else None,
            sign_flips=partial(_sign_flips, free, context.alternatives),
        )

    def _describe(self) -> str:
        kind = "exploratory" if self.pattern is None else "confirmatory"
        return counted(self.count, f"{kind} factor")


def _start_from_data(
    free: Bool[np.ndarray, "J M"],
    base: int,
    patterns: Float[np.ndarray, "J J-1"],
    given: Float[np.ndarray, " Q"],
) -> Float[np.ndarray, " Q"]:
    """The strongest patterns, moved and rotated so that they have the exploratory model's zeros."""
    count = free.shape[1]
    loadings = _TYPICAL_START * np.sqrt(len(free)) * (patterns - patterns[base])[:, :count]
    loadings = loadings @ np.linalg.qr(np.delete(loadings, base, axis=0)[:count].T)[0]
    known = np.zeros(free.shape)
    known.T[free.T] = np.nan_to_num(given)
    # Each factor takes the sign that agrees with the loadings that the user gave.
    signs = np.where((known * loadings).sum(axis=0) < 0, -1, 1)
    return (loadings * signs).T[free.T]


def _sign_flips(
    free: Bool[np.ndarray, "J M"],
    alternatives: tuple[str, ...],
    values: Float[np.ndarray, " Q"],
    shares: Float[np.ndarray, " J"],
) -> dict[str, Float[np.ndarray, " Q"]]:
    """The parameters with one loading at a time reflected about its factor's mean loading.

    An alternative's share shows how far its loading is from that mean, but not on which side.
    """
    loadings = np.zeros(free.shape)
    loadings.T[free.T] = values
    flipped = {}
    for j, m in np.ndindex(free.shape):
        moved = loadings.copy()
        moved[j, m] = 2 * shares @ loadings[:, m] - loadings[j, m]
        if not free[j, m]:
            # A loading that is fixed at zero can move only if all the others shift in its place.
            if free[:, m].sum() < len(free) - 1:
                continue
            moved[:, m] -= moved[j, m]
        description = repr(alternatives[j])
        if free.shape[1] > 1:
            description += f" on factor {m + 1}"
        flipped[description] = moved.T[free.T]
    return flipped


def _unit_length(names: dict[str, list[str]], params: Mapping[str, float]) -> dict[str, float]:
    """The σ and q of eq. 17."""
    derived = {}
    for factor, members in names.items():
        loadings = {name: params[f"loading.{factor}.{name}"] for name in members}
        size = float(np.linalg.norm(list(loadings.values())))
        derived[f"sd(factor {factor})"] = size
        for name, loading in loadings.items():
            derived[f"unit loading({factor}, {name})"] = loading / size if size else 0.0
    return derived
