"""The outcome: what is observed of a case's utilities."""

import abc
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmnp.numerics.arrays import namespace
from jaxmnp.simulators.base import Contrasts


class Outcome(abc.ABC):
    """A kind of observation. The likelihood sees it only as signs of contrasts of utility."""

    def __init_subclass__(cls) -> None:
        # An outcome holds no arrays, so compiled functions take it as a constant.
        jax.tree_util.register_static(cls)

    @abc.abstractmethod
    def max_contrasts(self, alternatives: int) -> int:
        """The most contrasts that a case with so many available alternatives can have."""

    @abc.abstractmethod
    def contrasts(self, observed: Any, available: Bool[Any, "*N J"], count: int) -> Contrasts:
        """What the observations imply, padded to `count`. The arrays may be NumPy's or JAX's."""

    @abc.abstractmethod
    def observe(
        self, utility: Float[np.ndarray, "N J"], available: Bool[np.ndarray, "N J"]
    ) -> np.ndarray:
        """The observations that these utilities, with their errors, would give."""

    def like(
        self,
        template: np.ndarray,
        utility: Float[np.ndarray, "N J"],
        available: Bool[np.ndarray, "N J"],
    ) -> np.ndarray:
        """`observe`, where each case reveals as much as it does in the observations `template`."""
        return self.observe(utility, available)


@dataclass(frozen=True)
class Choice(Outcome):
    """The position of the alternative whose utility is above that of every other available one."""

    def max_contrasts(self, alternatives: int) -> int:
        return max(1, alternatives - 1)

    def contrasts(
        self, observed: Int[Any, "*N"], available: Bool[Any, "*N J"], count: int
    ) -> Contrasts:
        xp = observed.__array_namespace__()
        chosen = observed[..., None].astype(np.int32)
        unchosen = available & (xp.arange(available.shape[-1]) != chosen)
        order = xp.argsort(~unchosen, axis=-1, stable=True)[..., :count]
        lower = xp.where(xp.take_along_axis(unchosen, order, axis=-1), order, chosen)
        return Contrasts(higher=chosen, lower=lower.astype(np.int32))

    def observe(
        self, utility: Float[np.ndarray, "N J"], available: Bool[np.ndarray, "N J"]
    ) -> Int[np.ndarray, " N"]:
        return namespace(utility).where(available, utility, -np.inf).argmax(axis=1)


@dataclass(frozen=True)
class Ranking(Outcome):
    """The order of the utilities, as `Design.ranks` has it: from 0, and -1 where unavailable.

    Tied alternatives may be in any order among themselves. A case's bottom group does not count as
    a tie here, because it needs no more work than the unchosen alternatives of a choice.

    Attributes:
        tied_groups: The most groups of two or more tied alternatives that any case has.
        largest_tie: The size of the largest such group, or 1 if there is none.
        chained: Each contrast is between neighbours in the ranking, so that all must be negative,
            as for a choice. Otherwise all are taken from one of the best, and have `levels`.
    """

    tied_groups: int = 0
    largest_tie: int = 1
    chained: bool = False

    def __post_init__(self) -> None:
        if self.chained and self.has_ties:
            raise ValueError("A ranking with ties above its bottom group is not a chain.")

    @classmethod
    def of(cls, ranks: Int[np.ndarray, "N J"]) -> "Ranking":
        """The outcome that has room for the ties of these rankings."""
        cases, alternatives = ranks.shape
        above_bottom = (ranks >= 0) & (ranks < ranks.max(axis=1, keepdims=True))
        groups = (np.arange(cases)[:, None] * alternatives + ranks)[above_bottom]
        sizes = np.bincount(groups, minlength=ranks.size).reshape(ranks.shape)
        return cls(int((sizes > 1).sum(axis=1).max(initial=0)), int(sizes.max(initial=1)))

    @property
    def has_ties(self) -> bool:
        return self.tied_groups > 0

    def max_contrasts(self, alternatives: int) -> int:
        return max(1, alternatives - 1)

    def contrasts(
        self, observed: Int[Any, "*N J"], available: Bool[Any, "*N J"], count: int
    ) -> Contrasts:
        xp = observed.__array_namespace__()
        last = available.shape[-1]
        ranks = xp.where(available, observed, last).astype(np.int32)
        order = xp.argsort(ranks, axis=-1, stable=True)[..., : count + 1].astype(np.int32)
        levels = xp.take_along_axis(ranks, order, axis=-1)[..., 1:]
        bottom = xp.where(available, ranks, 0).max(axis=-1, keepdims=True)
        # A case whose alternatives are all tied says nothing, so it is all padding.
        active = (levels < last) & (bottom > 0)
        best = order[..., :1]
        lower = xp.where(active, order[..., 1:], best)
        if not self.chained:
            return Contrasts(best, lower, xp.where(active, levels, -1))
        # Without ties, the alternative at position k of the order has the rank k.
        higher = xp.take_along_axis(order, xp.where(active, levels - 1, 0), axis=-1)
        return Contrasts(higher, lower)

    def observe(
        self, utility: Float[np.ndarray, "N J"], available: Bool[np.ndarray, "N J"]
    ) -> Int[np.ndarray, "N J"]:
        """The full ranking."""
        return self.like(available.cumsum(axis=1) - 1, utility, available)

    @staticmethod
    def like(
        template: Int[np.ndarray, "N J"],
        utility: Float[np.ndarray, "N J"],
        available: Bool[np.ndarray, "N J"],
    ) -> Int[np.ndarray, "N J"]:
        """Each case's ranks in the template, dealt out again in the order of these utilities."""
        xp = namespace(utility)
        places = xp.where(available, -utility, np.inf).argsort(axis=1).argsort(axis=1)
        pattern = xp.sort(xp.where(available, template, available.shape[1]), axis=1)
        return xp.where(available, xp.take_along_axis(pattern, places, axis=1), -1).astype(np.int32)
