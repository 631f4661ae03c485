"""A result beside its known answer."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class Comparison(NamedTuple):
    """The largest gap between a quantity and its known answer, and the most that is allowed."""

    quantity: str
    gap: float
    limit: float

    @classmethod
    def of(
        cls, quantity: str, actual: ArrayLike, known: ArrayLike, limit: float, unit: ArrayLike = 1.0
    ) -> "Comparison":
        """The largest gap, in multiples of `unit`. A wrong shape, or a NaN, is an infinite gap."""
        if np.shape(actual) != np.shape(known):
            return cls(quantity, np.inf, limit)
        gaps = np.abs(np.asarray(actual, float) - np.asarray(known)) / np.asarray(unit)
        return cls(quantity, np.inf if np.isnan(gaps).any() else float(gaps.max()), limit)

    @classmethod
    def that(cls, fault: str, holds: object) -> "Comparison":
        """A condition with no limit. `fault` says what is wrong if the condition does not hold."""
        return cls(fault, 0.0 if holds else np.inf, 0.0)

    @property
    def passes(self) -> bool:
        return self.gap <= self.limit

    @property
    def share_of_limit(self) -> float:
        return self.gap / self.limit if self.limit else self.gap

    def __str__(self) -> str:
        if not self.limit:
            return self.quantity
        return f"{self.quantity}: {self.gap:.2g}, limit {self.limit:g}"
