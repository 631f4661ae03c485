"""Terms that give alternatives, or groups of them, an error of their own."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmnp.data.labels import label, match
from jaxmnp.models.terms.base import BoundTerm, Case, Context, Groups, RandomTerm, read_groups
from jaxmnp.models.terms.scaled import Scaled, check_form, scaled_parameters


class Components(Scaled):
    membership: Float[Array | np.ndarray, "J M"]

    def incidence(self, case: Case) -> Float[Array, "J M"]:
        return jnp.asarray(self.membership)


def _bind(
    groups: Groups, context: Context, term: str, correlated: bool = False, shared: str | None = None
) -> BoundTerm:
    names = tuple(name for name, _ in groups)
    parameters, scales = scaled_parameters(names, correlated, shared)
    membership = context.membership(groups, term).astype(float)
    return BoundTerm(tuple(parameters), Components(scales, membership), effects=names)


@dataclass(frozen=True)
class ErrorComponents(RandomTerm):
    """A normal error that the alternatives of each group share (Ben-Akiva and Bolduc, eq. 18).

    Args:
        groups: Names mapped to alternatives; groups may overlap. Each has a parameter `sd.<name>`.
    """

    groups: Mapping[str, Iterable[object]] | Groups

    def __post_init__(self) -> None:
        object.__setattr__(self, "groups", read_groups(self.groups, "ErrorComponents"))

    def _bind(self, context: Context) -> BoundTerm:
        return _bind(read_groups(self.groups, "ErrorComponents"), context, "ErrorComponents")

    def _only(self, alternative: str | None) -> bool:
        """Whether its groups hold no other."""
        groups = read_groups(self.groups, "ErrorComponents")
        named = [name for _, members in groups for name in members]
        return alternative is not None and all(match(x, [alternative]) == 0 for x in named)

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

    def _bind(self, context: Context) -> BoundTerm:
        given = self.zero is not None
        zero = context.position(str(self.zero), "Heteroscedastic(zero=)") if given else None
        groups = tuple((name, (name,)) for j, name in enumerate(context.alternatives) if j != zero)
        return _bind(groups, context, "Heteroscedastic")

    def _describe(self) -> str:
        return "heteroscedastic" + (f", with none for {self.zero}" * (self.zero is not None))


@dataclass(frozen=True)
class RandomEffects(RandomTerm):
    """A person's lasting taste for each alternative over the base (Natarajan et al., 2000, §7).

    The effects are N(0, D). By default D is diagonal, with parameters `sd.<alternative>`.

    Args:
        correlated: Let D be full, with parameters `corr.<alternative>.<alternative>` too.
        shared_sd: Let D be θI, with the one parameter `sd.effects`, which is √θ.
    """

    correlated: bool = field(default=False, kw_only=True)
    shared_sd: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        check_form("RandomEffects", self.correlated, self.shared_sd)

    def _bind(self, context: Context) -> BoundTerm:
        base = context.alternatives[context.base]
        groups = tuple((name, (name,)) for name in context.alternatives if name != base)
        shared = "effects" if self.shared_sd else None
        return _bind(groups, context, "RandomEffects", self.correlated, shared)

    def _describe(self) -> str:
        shared = ", with one standard deviation" * self.shared_sd
        return f"{'correlated ' * self.correlated}random effects{shared}"
