"""Approximations that replace a truncated normal by the normal of the same mean and covariance."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmnp import validation
from jaxmnp.numerics import bivariate, linalg, normal
from jaxmnp.numerics.linalg import row, with_row
from jaxmnp.simulators.approximations.base import Approximation, Events
from jaxmnp.simulators.approximations.copula import as_normal
from jaxmnp.simulators.orthant import rarest_first

# The least share of its variance that a truncation leaves a variable. Below it lies rounding.
_LEAST_SHARE = 1e-4


class _Normal(NamedTuple):
    """B normal vectors. The events are that their elements are negative."""

    mean: Float[Array, "E B"]
    covariance: Float[Array, "E E B"]

    def marginal(self, k: Array) -> tuple[Array, Array]:
        return row(self.mean, k), row(row(self.covariance, k), k)

    def matched(self, k: Array, mean: Array, variance: Array) -> "_Normal":
        """With new moments for element k, and the same law of the others given it."""
        old_mean, old_variance = self.marginal(k)
        slope = row(self.covariance, k) / old_variance
        change = slope[:, None] * (slope * (variance - old_variance))
        return _Normal(self.mean + slope * (mean - old_mean), self.covariance + change)


def _truncated(mean: Array, variance: Array) -> tuple[Array, Array]:
    """The mean and variance of a normal, given that it is negative."""
    scale = jnp.sqrt(variance)
    ratio = normal.mills(bound := -mean / scale)
    return mean - scale * ratio, variance * jnp.clip(1 - ratio * (ratio + bound), _LEAST_SHARE, 1)


def _log_both(m: Array, n: Array, v: Array, w: Array, c: Array) -> Array:
    """That two normals of means m and n, variances v and w, and covariance c are negative."""
    s, t = lax.rsqrt(v), lax.rsqrt(w)
    return bivariate.log_cdf(-m * s, -n * t, c * s * t)


class MendellElston(Approximation):
    """Take the events rarest first, matching moments after each (Mendell and Elston, 1974).

    Args:
        screening: Take each event's probability given the one before it from a bivariate normal
            (after Bhat, 2018). That makes it exact for two events.
        components: As for any approximation.
    """

    screening: bool = eqx.field(static=True)

    def __init__(self, *, screening: bool = True, components: int = 5) -> None:
        super().__init__(components)
        self.screening = validation.flag("screening", screening)

    @property
    def _exact_events(self) -> int:
        return 2 if self.screening else 1

    @property
    def _orders(self) -> int:
        return 1

    def _order(self, events: Events) -> Int[Array, "1 E units"]:
        return rarest_first(events.orthant())[None]

    def _log_probability(self, events: Events, order: Int[Array, "1 E B"]) -> Float[Array, " B"]:
        upper, covariance = as_normal(events, self.components).permuted(order[0])

        def truncate(law: _Normal, k: Array) -> tuple[_Normal, tuple]:
            following = jnp.minimum(k + 1, len(upper) - 1)
            (m, v), (n, w) = law.marginal(k), law.marginal(following)
            seen = (m, n, v, w, row(row(law.covariance, k), following))
            return law.matched(k, *_truncated(m, v)), seen

        seen = linalg.scan(truncate, _Normal(-upper, covariance), jnp.arange(len(upper)))[1]
        singles = normal.log_ndtr(-seen[0] * lax.rsqrt(seen[2]))
        if not self.screening or len(upper) == 1:
            return singles.sum(0)
        return _log_both(*(x[:-1] for x in seen)).sum(0) - singles[1:-1].sum(0)

    def _describe(self, logit: bool) -> str:
        return "Mendell-Elston, rarest first" + ", with bivariate screening" * self.screening


class ExpectationPropagation(Approximation):
    """Mendell and Elston's pass, repeated, and then corrected for every pair of events.

    Each pass replaces an event's normal stand-in by the one that matches moments given all the
    others' (Cunningham, Hennig and Lacoste-Julien, 2011), so the order hardly matters. The
    correction (Opper, Paquet and Winther, 2013) puts the true events back, two at a time. It is
    exact for two events.

    Args:
        passes: How many to make.
        components: As for any approximation.
    """

    passes: int = eqx.field(static=True)

    def __init__(self, *, passes: int = 2, components: int = 5) -> None:
        super().__init__(components)
        self.passes = validation.whole_number("passes", passes, 1, 100)

    def _log_probability(self, events: Events, order: Int[Array, "0 E B"]) -> Float[Array, " B"]:
        upper, covariance = as_normal(events, self.components)
        size, law, zeros = len(upper), _Normal(-upper, covariance), jnp.zeros_like(upper)
        if size <= 2:
            variance = linalg.diagonal(covariance)
            if size == 1:
                return normal.log_ndtr(upper * lax.rsqrt(variance))[0]
            return _log_both(-upper[0], -upper[1], variance[0], variance[1], covariance[0, 1])

        def update(state: tuple, k: Array) -> tuple[tuple, None]:
            # Event k's stand-in is exp(pull x - precision x²/2); `total` is the log of their mean.
            law, precision, pull, total = state
            old = law.marginal(k)
            cavity = _without(old, row(precision, k), row(pull, k))
            mean, variance = new = _truncated(*cavity)
            precision = with_row(precision, k, 1 / variance - 1 / cavity[1])
            pull = with_row(pull, k, mean / variance - cavity[0] / cavity[1])
            return (law.matched(k, *new), precision, pull, total + _gain(old, new)), None

        steps = jnp.tile(jnp.arange(size), self.passes)
        law, precision, pull, total = linalg.scan(update, (law, zeros, zeros, zeros[0]), steps)[0]
        return jnp.minimum(total + _correction(law, precision, pull), 0)

    def _describe(self, logit: bool) -> str:
        return "expectation propagation, corrected by pairs"


def _without(moments: tuple[Array, Array], precision: Array, pull: Array) -> tuple[Array, Array]:
    """A variable's mean and variance once its stand-in is divided out."""
    mean, variance = moments
    growth = 1 / (1 - precision * variance)
    return (mean - pull * variance) * growth, variance * growth


def _gain(old: tuple[Array, Array], new: tuple[Array, Array]) -> Array:
    """The log of the mean, under the old normal, of the factor that turns it into the new one."""
    return (new[0] ** 2 / new[1] - old[0] ** 2 / old[1] + jnp.log(new[1] / old[1])) / 2


def _correction(law: _Normal, precision: Array, pull: Array) -> Array:
    """With F an event's indicator over its stand-in, log E(Π F) from E(F_i) and E(F_i F_j)."""
    size, variances = len(pull), linalg.diagonal(law.covariance)
    cavity = _without((law.mean, variances), precision, pull)
    gains = _gain((law.mean, variances), cavity)
    singles = gains + normal.log_ndtr(-cavity[0] * lax.rsqrt(cavity[1]))

    # Divide out i's stand-in, and then j's.
    i, j = np.triu_indices(size, 1)
    # Gathered together, they compile once.
    m, v, mean, variance, gain = jnp.stack([*cavity, law.mean, variances, gains])[:, i]
    other, spread, own_precision, own_pull = jnp.stack([law.mean, variances, precision, pull])[:, j]
    slope = law.covariance[i, j] / variance
    old = (other + slope * (m - mean), spread + slope**2 * (v - variance))
    n, w = new = _without(old, own_precision, own_pull)
    back = slope * v / old[1]
    both = _log_both(m + back * (n - old[0]), n, v + back**2 * (w - old[1]), w, back * w)
    return (gain + _gain(old, new) + both).sum(0) - (size - 2) * singles.sum(0)
