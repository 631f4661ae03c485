"""The draw of the latent utilities, one alternative at a time, from truncated normals.

This is W_ij | β, Σ, W_i(-j), Y_i in §3.1 of McCulloch, Polson and Rossi (2000), and steps (b) to
(d) in §3.4 of Natarajan, McCulloch and Kiefer (2000). For means μ and the errors' precision P,

    (b)  Var(W_j | the others) = 1 / P_jj,
    (c)  E(W_j | the others) = W_j - Σ_k P_jk (W_k - μ_k) / P_jj,
    (d)  W_j lies above the best of the others if j is chosen, and below it if not.

The base's utility is zero, and is one of the others. As printed, step (b) inverts the variance.

For a ranking, step (d) is that of Imai and van Dyk's MNP package: W_j lies between the highest of
the utilities that are ranked lower and the lowest of those that are ranked higher. Tied
alternatives do not bound each other.
"""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmnp.estimators.augmentation.regression import RegressionData
from jaxmnp.numerics import interval, normal
from jaxmnp.numerics.linalg import row, with_row
from jaxmnp.numerics.random import Stream
from jaxmnp.simulators.orthant import CERTAIN


def draw_all(
    data: RegressionData,
    utilities: Float[Array, "J L"],
    mean: Float[Array, "J L"],
    precision: Float[Array, "J J"],
    stream: Stream,
    *,
    draw_base: bool,
) -> Float[Array, "J L"]:
    """Draw each alternative's utility in turn. The base's is zero, before and after.

    The papers keep the base's utility at zero throughout. `draw_base` draws it too, which shifts
    all differences at once. Being correlated through the base, they otherwise move least that way.
    """
    alternatives = np.arange(len(utilities))
    drawn = jnp.asarray(alternatives if draw_base else np.delete(alternatives, data.base))

    def draw_next(k: Array, utilities: Array) -> Array:
        j = drawn[k]
        truncation = Truncation.of(data, utilities, j)
        uniform = stream.fork(j).at(data.draw_id)
        return draw_one(utilities, mean, row(precision, j), j, truncation, uniform)

    utilities = lax.fori_loop(0, len(drawn), draw_next, utilities)
    return utilities - utilities[data.base]


class Truncation(NamedTuple):
    """Step (d): what the choice says of one utility W_j given the others, as sign · W_j < bound.

    Unavailable alternatives set no bound, and have none.

    Attributes:
        floor: A ranking also says that sign · W_j > floor. A finite floor has a finite `bound`.
    """

    sign: Float[Array, " L"]
    bound: Float[Array, " L"]
    floor: Float[Array, " L"] | None = None

    @classmethod
    def of(
        cls, data: RegressionData, utilities: Float[Array, "J L"], j: Int[Array, ""]
    ) -> "Truncation":
        if data.ranks is not None:
            return cls._of_ranking(data.ranks, utilities, j)
        others = (
            jnp.where(data.available[k] & (j != k), utility, -jnp.inf)
            for k, utility in enumerate(utilities)
        )
        sign = jnp.where(data.chosen == j, -1, 1).astype(utilities.dtype)
        best_other = reduce(jnp.maximum, others)
        return cls(sign, jnp.where(row(data.available, j), sign * best_other, jnp.inf))

    @classmethod
    def _of_ranking(
        cls, ranks: Int[Array, "J L"], utilities: Float[Array, "J L"], j: Int[Array, ""]
    ) -> "Truncation":
        rank_of_j = row(ranks, j)
        upper = jnp.full_like(utilities[0], jnp.inf)
        lower = -upper
        for rank, utility in zip(ranks, utilities, strict=True):
            upper = jnp.where((rank >= 0) & (rank < rank_of_j), jnp.minimum(upper, utility), upper)
            lower = jnp.where(
                (rank_of_j >= 0) & (rank > rank_of_j), jnp.maximum(lower, utility), lower
            )
        is_first = rank_of_j == 0
        return cls(
            sign=jnp.where(is_first, -1, 1).astype(utilities.dtype),
            bound=jnp.where(is_first, -lower, upper),
            floor=jnp.where(is_first, -jnp.inf, lower),
        )


def draw_one(
    utilities: Float[Array, "J L"],
    mean: Float[Array, "J L"],
    precision_row: Float[Array, " J"],
    j: Int[Array, ""],
    truncation: Truncation,
    uniform: Float[Array, " L"],
) -> Float[Array, "J L"]:
    """Steps (b) to (d) for alternative j, by inversion. `precision_row` is row j of P."""
    sign, bound, floor = truncation
    variance = 1 / row(precision_row, j)
    sd = jnp.sqrt(variance)
    total = sum(p * (w - mu) for p, w, mu in zip(precision_row, utilities, mean, strict=True))
    signed_mean = sign * (row(utilities, j) - total * variance)
    # Writing the mean to the array and reading it back makes XLA compute it once, not at every use.
    utilities = with_row(utilities, j, signed_mean)
    signed_mean = row(utilities, j)
    standardized_bound = (bound - signed_mean) * (1 / sd)
    if floor is None:
        z = normal.truncated(jnp.minimum(standardized_bound, CERTAIN), uniform)
        return with_row(utilities, j, sign * jnp.minimum(signed_mean + sd * z, bound))
    z = interval.draw((floor - signed_mean) * (1 / sd), standardized_bound, uniform)
    return with_row(utilities, j, sign * jnp.clip(signed_mean + sd * z, floor, bound))


def contradict_choices(data: RegressionData, utilities: Float[Array, "J L"]) -> Bool[Array, " L"]:
    """The cases in which an alternative has more utility than one chosen or ranked above it."""
    if data.ranks is not None:
        pairs = zip(data.ranks, utilities, strict=True)
        exceeded = ((r >= 0) & ((data.ranks > r) & (utilities > w)).any(0) for r, w in pairs)
        return reduce(jnp.logical_or, exceeded)
    offered = (jnp.where(a, w, -jnp.inf) for a, w in zip(data.available, utilities, strict=True))
    chosen = sum(jnp.where(data.chosen == j, utility, 0) for j, utility in enumerate(utilities))
    return reduce(jnp.maximum, offered) > chosen


def made_to_agree(data: RegressionData, utilities: Float[Array, "J L"]) -> Float[Array, "J L"]:
    """The utilities, with the best and the chosen one swapped, so that they agree with the choice.

    For a ranking, the available utilities are dealt out again in the ranking's order.
    """
    if data.ranks is not None:
        best_first = -jnp.sort(jnp.where(data.available, -utilities, jnp.inf), axis=0)
        order = jnp.argsort(jnp.where(data.available, data.ranks, len(utilities)), axis=0)
        dealt = jnp.take_along_axis(best_first, jnp.argsort(order, axis=0), axis=0)
        dealt = jnp.where(data.available, dealt, utilities)
        return dealt - dealt[data.base]
    alternatives = jnp.arange(len(utilities))[:, None]
    offered = jnp.where(data.available, utilities, -jnp.inf)
    is_best = (alternatives == offered.argmax(0)) & (data.chosen >= 0)
    is_chosen = alternatives == data.chosen
    best = (is_best * utilities).sum(0)
    chosen = (is_chosen * utilities).sum(0)
    swapped = jnp.where(is_chosen, best, jnp.where(is_best, chosen, utilities))
    return swapped - swapped[data.base]


def first_utilities(data: RegressionData) -> Float[Array, "J L"]:
    """The utilities to start from: the paper's zeros, or for a ranking, values in its order."""
    zeros = jnp.zeros_like(data.available, float)
    if data.ranks is None:
        return zeros
    # Zeros would leave ranked utilities no room to move. These span about as much as errors do.
    return zeros + 2 * (data.ranks[data.base] - data.ranks) / len(zeros)
