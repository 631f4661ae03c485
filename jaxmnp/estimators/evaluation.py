"""The log-likelihood and its derivatives at one point."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

Vector = Float[np.ndarray, " T"]
Matrix = Float[np.ndarray, "T T"]


@dataclass(frozen=True)
class Evaluation:
    """The log-likelihood at θ.

    Attributes:
        logs: Gives `per_case`, which a checkpoint does not keep.
        resolution: Differences in `value` below this are rounding.
        scores: The gradient with respect to β and Σ of each of B disjoint sets of cases.
        chain: The Jacobian of β and Σ with respect to θ.
        outer: Σ w ss' over cases, for weights w and scores s of θ; empty unless asked for.
    """

    theta: Vector
    value: float
    logs: Callable[[], Float[np.ndarray, " N"]]
    scores: Float[np.ndarray, "B S"]
    chain: Float[np.ndarray, "S T"]
    outer: Matrix
    resolution: float

    @cached_property
    def per_case(self) -> Float[np.ndarray, " N"]:
        """This host's log probabilities, slot by slot."""
        return self.logs()

    @cached_property
    def gradient(self) -> Vector:
        with np.errstate(all="ignore"):
            return self.scores.sum(axis=0) @ self.chain

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all())
