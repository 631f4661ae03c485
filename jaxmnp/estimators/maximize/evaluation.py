"""The log-likelihood and its derivatives at one point."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import sparse

from jaxmnp.engine.scores import Scores
from jaxmnp.numerics import devices
from jaxmnp.numerics.qmc import scramble

Vector = Float[np.ndarray, " T"]
Matrix = Float[np.ndarray, "T T"]

# B, the number of sets that the decision makers fall into.
SETS = 64
# Each log probability is good to this many roundings.
_ROUNDINGS = 30
# The most pieces into which a GPU cuts a sum over rows.
_PIECES = 64


def set_of(draw_id: Any) -> Any:
    """Each decision maker's set. Ids are scrambled, since a balanced panel's share a factor."""
    return (scramble(draw_id.astype(np.uint32)) % SETS).astype(np.int32)


class Sums(NamedTuple):
    """Sums over decision makers of weight w, log probability l and effective sample size n.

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


def sum_scores(rows: Scores, chain: Float[Any, "S T"] | None) -> tuple[Sums, Float[Any, " n"]]:
    """A chunk's sums, and its log probabilities. The outer products need a `chain`."""
    xp = rows.weight.__array_namespace__()
    weight = rows.weight
    counted = weight > 0
    logs = xp.where(counted, rows.logs, 0)
    sets = set_of(rows.draw_id)
    by_set: Any
    if isinstance(weight, np.ndarray):
        by_set = sparse.csc_array((weight, sets, np.arange(len(sets) + 1)), (SETS, len(sets)))
    else:
        by_set = jax.nn.one_hot(sets, SETS, dtype=weight.dtype).T * weight
    outer = xp.zeros((0, 0))
    if chain is not None:
        scaled = xp.sqrt(weight)[:, None] * (rows.scores @ chain)
        outer = _product(scaled.T, scaled)
    effective_draws = 1 if rows.effective_draws is None else rows.effective_draws
    sums = Sums(
        values=by_set @ logs,
        scores=_product(by_set, rows.scores),
        outer=outer,
        squares=((weight * logs) ** 2).sum(),
        inverse_effective=xp.where(counted, weight / effective_draws, 0).sum(),
    )
    return sums, rows.logs


def _product(left: Float[Any, "I n"], right: Float[Any, "n J"]) -> Float[Any, "I J"]:
    """`left @ right`. A GPU takes the long sum in pieces, or it would leave most cores idle."""
    if isinstance(right, np.ndarray) or devices.on_cpu():
        return left @ right
    pieces = math.gcd(len(right), _PIECES)
    length = len(right) // pieces
    left = left.reshape(len(left), pieces, length).swapaxes(0, 1)
    return (left @ right.reshape(pieces, length, right.shape[1])).sum(0)


def resolution(sums: Sums, precision: Any) -> Any:
    """Differences in the log-likelihood below this are rounding."""
    return _ROUNDINGS * np.finfo(precision).eps * sums.squares**0.5


@dataclass(frozen=True)
class Evaluation:
    """The log-likelihood at θ, summed within each of B disjoint sets of decision makers.

    The sets have independent draws, so two evaluations give B degrees of freedom for an estimate
    of the simulation error.

    Attributes:
        values: Each set's log-likelihood.
        scores: Each set's gradient with respect to β, Σ and the random terms' parameters.
        chain: The Jacobian of β, Σ and the terms' parameters with respect to θ.
        outer: Σ w ss', for weights w and scores s of θ; empty unless asked for.
        effective_draws: The harmonic mean of the effective sample sizes; 1 if there are none.
        resolution: Differences in `value` below this are rounding.
        logs: A function that gives `per_case`, which a checkpoint does not keep.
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


class TracedEvaluation(NamedTuple):
    """An `Evaluation` that JAX can trace. `meat` is the middle matrix of the sandwich."""

    theta: Float[Any, " T"]
    value: Float[Any, ""]
    gradients: Float[Any, "B T"]
    outer: Float[Any, "T T"]
    meat: Float[Any, "T T"]
    effective_draws: Float[Any, ""]
    resolution: Float[Any, ""]

    @property
    def gradient(self) -> Float[Any, " T"]:
        return self.gradients.sum(axis=0)

    @property
    def finite(self) -> Any:
        return jnp.isfinite(self.value + self.gradient.sum() + self.outer.sum())


Point = Evaluation | TracedEvaluation
