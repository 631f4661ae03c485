"""The outcome: what is observed of a case's utilities."""

import abc
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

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
        return np.where(available, utility, -np.inf).argmax(axis=1)
