"""The log-likelihood and its derivatives at one point."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Float
from scipy import sparse

from jaxmnp.engine.scores import Scores
from jaxmnp.numerics.qmc import scramble

Vector = Float[np.ndarray, " T"]
Matrix = Float[np.ndarray, "T T"]

# B, the number of sets that the decision makers fall into.
SETS = 64
# Each log probability is good to this many roundings.
_ROUNDINGS = 30


def set_of(draw_id: Any) -> Any:
    """From decision makers' numbers, which in a balanced panel are all multiples of its length."""
    return (scramble(draw_id.astype(np.uint32)) % SETS).astype(np.int32)


class Sums(NamedTuple):
    """Over decision makers with weights w, log probabilities l and effective sample sizes n.

    Attributes:
        values, scores, outer: As in `Evaluation`.
        squares: Σ (wl)².
        inverse_effective: Σ w / n.
    """

    values: Float[Any, " B"]
    scores: Float[Any, "B S"]
    outer: Float[Any, "T T"]
    squares: Float[Any, ""]
    inverse_effective: Float[Any, ""]


def sum_scores(found: Scores, chain: Float[Any, "S T"] | None) -> tuple[Sums, Float[Any, " n"]]:
    """A chunk's sums, and its log probabilities. Without a `chain` it has no outer products."""
    xp = found.weight.__array_namespace__()
    weight = found.weight
    counted = weight > 0
    logs = xp.where(counted, found.logs, 0)
    sets = set_of(found.draw_id)
    by_set: Any
    if isinstance(weight, np.ndarray):
        by_set = sparse.csc_array((weight, sets, np.arange(len(sets) + 1)), (SETS, len(sets)))
    else:
        by_set = jax.nn.one_hot(sets, SETS, dtype=weight.dtype).T * weight
    outer = xp.zeros((0, 0))
    if chain is not None:
        scaled = xp.sqrt(weight)[:, None] * (found.scores @ chain)
        outer = scaled.T @ scaled
    effective_draws = 1 if found.effective_draws is None else found.effective_draws
    sums = Sums(
        values=by_set @ logs,
        scores=by_set @ found.scores,
        outer=outer,
        squares=((weight * logs) ** 2).sum(),
        inverse_effective=xp.where(counted, weight / effective_draws, 0).sum(),
    )
    return sums, found.logs


def resolution(sums: Sums, precision: Any) -> Any:
    """Differences in the log-likelihood below this are rounding."""
    return _ROUNDINGS * np.finfo(precision).eps * sums.squares**0.5


class Point(Protocol):
    """What a step needs of an `Evaluation`, or of its traced counterpart."""

    @property
    def theta(self) -> Any: ...
    @property
    def value(self) -> Any: ...
    @property
    def gradient(self) -> Any: ...
    @property
    def outer(self) -> Any: ...
    @property
    def effective_draws(self) -> Any: ...
    @property
    def resolution(self) -> Any: ...
    @property
    def finite(self) -> Any: ...


@dataclass(frozen=True)
class Evaluation:
    """The log-likelihood at θ, summed within each of B disjoint sets of decision makers.

    The sets have independent draws, so two evaluations give B degrees of freedom for an estimate
    of the simulation error.

    Attributes:
        values: Each set's log-likelihood.
        scores: Each set's gradient with respect to β, Σ and the random terms' parameters.
        chain: The Jacobian of those with respect to θ.
        outer: Σ w ss', for weights w and scores s of θ; empty unless asked for.
        effective_draws: The harmonic mean of the effective sample sizes; 1 if there are none.
        resolution: Differences in `value` below this are rounding.
        logs: Gives `per_case`, which a checkpoint does not keep.
    """

    theta: Vector
    values: Float[np.ndarray, " B"]
    scores: Float[np.ndarray, "B S"]
    chain: Float[np.ndarray, "S T"]
    outer: Matrix
    effective_draws: float
    resolution: float
    logs: Callable[[], Float[np.ndarray, " N"]]

    @cached_property
    def per_case(self) -> Float[np.ndarray, " N"]:
        """This host's log probabilities, row by row."""
        return self.logs()

    @cached_property
    @np.errstate(all="ignore")
    def value(self) -> float:
        return float(self.values.sum())

    @cached_property
    @np.errstate(all="ignore")
    def gradients(self) -> Float[np.ndarray, "B T"]:
        return self.scores @ self.chain

    @cached_property
    @np.errstate(all="ignore")
    def gradient(self) -> Vector:
        return self.gradients.sum(axis=0)

    @property
    def finite(self) -> bool:
        parts = (self.value, self.gradient, self.outer)
        return all(np.isfinite(part).all() for part in parts)
