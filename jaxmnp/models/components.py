"""Terms that give alternatives, or groups of them, an error of their own."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Array, Float

from jaxmnp.data.labels import label
from jaxmnp.models.terms import (
    Bound,
    Case,
    Context,
    Effect,
    Groups,
    RandomTerm,
    deviation,
    read_groups,
)


class _Components(Effect):
    membership: Float[Array | np.ndarray, "J M"]

    @property
    def size(self) -> int:
        return self.membership.shape[1]

    def loadings(self, p: Float[Array, " M"], case: Case) -> Float[Array, "J M"]:
        return p * self.membership


def _bind(groups: Groups, context: Context, term: str) -> Bound:
    parameters = tuple(deviation(name, m) for m, (name, _) in enumerate(groups))
    return Bound(parameters, _Components(context.membership(groups, term).astype(float)))


@dataclass(frozen=True)
class ErrorComponents(RandomTerm):
    """A normal error that the alternatives of each group share (Ben-Akiva and Bolduc, eq. 18).

    Args:
        groups: Names mapped to alternatives; groups may overlap. Each has a parameter `sd.<name>`.
    """

    groups: Mapping[str, Iterable[object]] | Groups

    def __post_init__(self) -> None:
        object.__setattr__(self, "groups", read_groups(self.groups, "ErrorComponents"))

    def _bind(self, context: Context) -> Bound:
        return _bind(read_groups(self.groups, "ErrorComponents"), context, "ErrorComponents")

    def _describe(self) -> str:
        groups = read_groups(self.groups, "ErrorComponents")
        return "error components " + ", ".join(f"{n} ({', '.join(g)})" for n, g in groups)


@dataclass(frozen=True)
class Heteroscedastic(RandomTerm):
    """A normal error for each alternative, with parameter `sd.<alternative>` (eq. 13).

    Args:
        zero: The alternative that gets none. Unless a panel identifies them all, one must go
            without, and it must be the one of least variance. By default `fit` searches for it.
    """

    zero: object = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.zero is not None:
            object.__setattr__(self, "zero", label(self.zero))

    def _bind(self, context: Context) -> Bound:
        if self.zero is not None:
            context.position(str(self.zero), "Heteroscedastic(zero=)")
        groups = tuple((name, (name,)) for name in context.alternatives if name != self.zero)
        return _bind(groups, context, "Heteroscedastic")

    def _describe(self) -> str:
        return "heteroscedastic" + (f", with none for {self.zero}" * (self.zero is not None))
