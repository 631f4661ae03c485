"""The logit probability of a ranking, which may be partial and have ties.

Gumbel errors let a ranking explode into independent events: each group G of tied alternatives is
above the set L of all that are ranked lower. With λ_j = exp(V_j) / Σ_L exp(V), that has probability

    F(G) = ∫ Π_G (1 − exp(−λ_j t)) exp(−t) dt,    over t > 0.

For one alternative it is the logit p_j = λ_j / (1 + λ_j), which gives the usual exploded logit. We
write F(G) = r(G) Π_G p_j. The factor r lies between 1 and |G|!, so it cannot underflow. A
recursion gives r for small groups, and the integral gives r for large groups.
"""

import math
from functools import cache, partial
from itertools import combinations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.special import gammainccinv

from jaxmnp.numerics import elementary, linalg
from jaxmnp.simulators.base import IMPOSSIBLE, ConditionalProbability, Draws, Occasion

# The recursion visits every subset of a group. Above this size, it takes too long to compile.
LARGEST_RECURSION = 5
# Below this x, 1 − exp(−x) would lose digits, and its series takes over.
_SERIES_BOUND = 0.1
_SERIES = [(-1) ** k / math.factorial(k + 1) for k in range(8)]


class Groups(NamedTuple):
    """How alternatives, listed from best to worst, fall into groups of equal rank.

    The last axis has R rankings, or one ranking that holds for R draws.

    Attributes:
        ranked: Whether an alternative is above another. The last never is, and is left out.
        ends: Whether an alternative is the last of its group.
        members: Marks the alternative, if any, that is each member of each tie.
    """

    ranked: Bool[Any, "D #R"]
    ends: Bool[Any, "D #R"]
    members: Bool[Any, "size ties D #R"]

    @classmethod
    def of(cls, levels: Int[Any, "D+1 #R"], tied_groups: int, largest_tie: int) -> "Groups":
        """From rising ranks, padded with -1. The array may be NumPy's or JAX's."""
        ranked = ((levels >= 0) & (levels < levels.max(0)))[:-1]
        same = levels[:-1, None] == levels[:-1]
        so_far = np.tri(len(ranked), dtype=bool)[..., None]
        member = (same & so_far).sum(1) - 1
        tied = ranked & (same.sum(1) > 1)
        tie = (tied & (member == 0) & so_far).sum(1) - 1
        is_member = member == np.arange(largest_tie)[:, None, None, None]
        is_in_tie = tie == np.arange(tied_groups)[:, None, None]
        return cls(ranked, ends=levels[1:] != levels[:-1], members=tied & is_member & is_in_tie)


@cache
def formula(tied_groups: int, largest_tie: int) -> ConditionalProbability:
    """The formula for rankings with up to `tied_groups` ties above their bottom group."""
    of_occasion = partial(_of_occasion, tied_groups, largest_tie)
    return ConditionalProbability(of_occasion, dimension=lambda contrasts: 0)


def _of_occasion(
    tied_groups: int, largest_tie: int, occasion: Occasion, draws: Draws
) -> Float[Array, " R"]:
    """The alternatives must come in the order of their ranks, as `Ranking.contrasts` has them."""
    assert occasion.levels is not None
    active = jnp.append(True, occasion.active)
    levels = jnp.where(active, jnp.append(0, occasion.levels), -1)
    utility = jnp.pad(occasion.differences, ((1, 0), (0, 0)))
    utility = jnp.where(active[:, None], utility, IMPOSSIBLE)
    return log_probability(utility, Groups.of(levels[:, None], tied_groups, largest_tie))


def log_probability(utility: Float[Array, "D+1 R"], groups: Groups) -> Float[Array, " R"]:
    """The utilities go from the best alternative to the worst, and are padded with `IMPOSSIBLE`."""
    largest, total = _lower_sums(utility, groups.ends)
    margin = jnp.minimum(utility[:-1] - largest, _certain(utility))
    odds = elementary.exp(margin)
    numerators = jnp.where(groups.ranked, margin, 0)
    denominators = jnp.where(groups.ranked, odds + total, 1)
    bound = _certain(utility) + math.log(len(utility))
    log_logits = numerators.sum(0) - elementary.sum_of_logs(denominators, bound)
    largest_tie, tied_groups = groups.members.shape[:2]
    if not tied_groups:
        return log_logits

    rates = _by_group(odds / total, groups.members)
    log_factors = _by_recursion if largest_tie <= LARGEST_RECURSION else _by_integral
    return log_logits + log_factors(rates).sum(0)


def _certain(like: Array) -> float:
    """The log λ beyond which an alternative beats all that are ranked lower, but for rounding."""
    return -math.log(jnp.finfo(like.dtype).eps)


def _lower_sums(
    utility: Float[Array, "D+1 R"], ends: Bool[Array, "D #R"]
) -> tuple[Float[Array, "D R"], Float[Array, "D R"]]:
    """m and s with Σ_L exp(V) = s exp(m), for each alternative but the last.

    m is the largest utility in L. One shift for the whole ranking would let its lower end
    underflow.
    """

    def add(state: tuple, step: tuple) -> tuple[tuple, tuple]:
        (largest, total), lower = state
        value, ends_group = step
        new_largest = jax.lax.stop_gradient(jnp.maximum(largest, value))
        total = total * elementary.exp(largest - new_largest) + elementary.exp(value - new_largest)
        sums = (new_largest, total)
        lower = tuple(jnp.where(ends_group, *pair) for pair in zip(sums, lower, strict=True))
        return (sums, lower), lower

    empty = (jnp.full_like(utility[0], IMPOSSIBLE), jnp.ones_like(utility[0]))
    steps = (utility[:0:-1], ends[::-1])
    _, (largest, total) = linalg.scan(add, (empty, empty), steps)
    return largest[::-1], total[::-1]


def _by_group(
    rates: Float[Array, "D R"], members: Bool[Array, "size ties D #R"]
) -> Float[Array, "size ties R"]:
    """Each tie's λ. An empty place gets a huge λ, which leaves the probability unchanged."""
    member_rates = jnp.where(members, rates, 0).sum(2)
    return jnp.where(members.any(2), member_rates, math.exp(_certain(rates)))


def _by_recursion(rates: Float[Array, "size *S"]) -> Float[Array, "*S"]:
    """log r, by the first-ranked of each subset: r(S) = Σ_j (1 + λ_j) r(S − j) / (1 + Σ_S λ)."""
    rate = jnp.unstack(rates)
    factors: dict[tuple[int, ...], Any] = {(j,): 1 for j in range(len(rate))}
    for size in range(2, len(rate) + 1):
        subsets = list(combinations(range(len(rate)), size))
        numerators = []
        denominators = []
        for subset in subsets:
            rest = {j: tuple(k for k in subset if k != j) for j in subset}
            numerators.append(sum((1 + rate[j]) * factors[rest[j]] for j in subset))
            denominators.append(1 + sum(rate[j] for j in subset))
        # XLA compiles a kernel for each division, so the subsets of one size share one.
        layer = jnp.stack(numerators) / jnp.stack(denominators)
        factors = dict(zip(subsets, jnp.unstack(layer), strict=True))
    return elementary.log(layer[0])


def _by_integral(rates: Float[Array, "size *S"]) -> Float[Array, "*S"]:
    """log r, by the trapezoid rule in log t."""
    rates = jnp.maximum(rates, math.exp(-_certain(rates)))
    inverse_logits = 1 + 1 / rates
    log_times, step = trapezoid_rule(len(rates), 1e-10 if rates.dtype == jnp.float64 else 1e-6)

    def log_integrand(_: None, log_time: Array) -> tuple[None, Array]:
        time = jnp.exp(log_time)
        factors = _exponential_cdf(rates * time) * inverse_logits
        return None, elementary.sum_of_logs(factors, -log_times[0]) + log_time - time

    _, logs = linalg.scan(log_integrand, None, log_times.astype(rates.dtype))
    largest = jax.lax.stop_gradient(logs.max(0))
    return largest + elementary.log(step * elementary.exp(logs - largest).sum(0))


def _exponential_cdf(x: Float[Array, "*S"]) -> Float[Array, "*S"]:
    """1 − exp(−x). XLA's `expm1` is several times slower."""
    small = jnp.minimum(x, _SERIES_BOUND)
    series = small * elementary.polynomial(_SERIES, small)
    return jnp.where(x < _SERIES_BOUND, series, 1 - elementary.exp(-x))


def trapezoid_rule(size: int, tolerance: float) -> tuple[Float[np.ndarray, " nodes"], float]:
    """Nodes in log t, and their spacing h, for a relative error in F below 3 × `tolerance`.

    The bound holds for any λ, and has three parts. For a group of n, the share of the integral
    below t is at most t, and the share above t at most that of a gamma distribution of shape n + 1.
    The integrand is analytic in log t, so for any θ below π/2 the rule itself is off by a share of
    at most 2 / (cos(θ)^(n+1) (exp(2πθ/h) − 1)).
    """
    angles = np.linspace(0, np.pi / 2, 200)[1:-1]
    exponents = np.logaddexp(0, math.log(2 / tolerance) - (size + 1) * np.log(np.cos(angles)))
    step = float((2 * np.pi * angles / exponents).max())
    last = math.log(gammainccinv(size + 1, tolerance))
    return np.arange(math.log(tolerance), last + step, step), step
