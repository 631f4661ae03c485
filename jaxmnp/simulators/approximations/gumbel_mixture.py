"""The probabilities of events one and two at a time, under either kernel (Bhat, 2011).

A Gumbel or logistic error is a mixture of normals, and so each probability is a weighted sum of
normal ones. The probit's errors are already in the covariance: its mixture is the constant 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmnp.numerics import bivariate, elementary, linalg, normal
from jaxmnp.numerics import normal_mixtures as mixtures
from jaxmnp.numerics.normal_mixtures import Mixture
from jaxmnp.simulators.approximations.base import Events

_NONE = Mixture(np.ones(1), np.zeros(1), np.zeros(1))


class Marginals(NamedTuple):
    """log P(A_i), log P(A_i and A_j), and the covariance Γ of the events' indicators off the
    diagonal."""

    single: Float[Array, "E B"]
    double: Float[Array, "E E B"]
    covariance: Float[Array, "E E B"]

    def restricted(self, active: Bool[Array, "E B"]) -> "Marginals":
        """With each inactive event made certain."""
        single, both = jnp.where(active, self.single, 0), active[:, None] & active
        double = jnp.where(both, self.double, single[:, None] + single)
        return Marginals(single, double, jnp.where(both, self.covariance, 0))


class Couples(NamedTuple):
    """log P(A and B), with log P(A) and log P(B) under the same mixtures. Whatever is a small
    difference between these would otherwise be swamped by the mixtures' errors."""

    both: Float[Array, "*S"]
    first: Float[Array, "*S"]
    second: Float[Array, "*S"]

    @property
    def covariance(self) -> Float[Array, "*S"]:
        return jnp.exp(self.both) - jnp.exp(self.first + self.second)


def marginals(events: Events, components: int) -> Marginals:
    """Those of each unit's events."""
    single, within, across = log_marginals(events, components, jnp.ones_like(events.upper))
    double = events.matrix(within.both, across and across.both)
    covariance = events.matrix(within.covariance, across and across.covariance)
    return Marginals(events.stacked(single), double, covariance).restricted(events.counted)


def log_marginals(
    events: Events, components: int, sign: Float[Array, "D O"]
) -> tuple[Float[Array, "D O"], Couples, Couples | None]:
    """Of single events, of couples within an occasion, and of those across a pair of occasions.

    A `sign` of -1 takes an event's complement.
    """
    gumbel, logistic = _NONE, _NONE
    if events.logit:
        gumbel, logistic = mixtures.gumbel(components), mixtures.logistic(components)
    upper, variance = events.upper, linalg.diagonal(events.covariance)
    # Eq. 14. Axes lead with the components.
    sharpness = sign * lax.rsqrt(variance + logistic.variances[:, None, None])
    single = _mix(logistic.weights, normal.log_ndtr(upper * sharpness))
    within = _within(events, variance, sign, gumbel)
    if events.pairs is None:
        return single, within, None
    # Eq. 19: on different occasions the logistic errors are independent.
    each = (upper * sharpness, sharpness, single)
    (h, k), (s, t), (p, q) = ([x[..., side] for side in events.pairs] for x in each)
    first, second = np.s_[:, None, :, None], np.s_[None, :, None]
    rho = events.across * s[first] * t[second]
    logs = bivariate.log_cdf(h[first], k[second], rho, rough=events.logit)
    both = _mix(np.outer(logistic.weights, logistic.weights), logs)
    return single, within, Couples(*jnp.broadcast_arrays(both, p[:, None], q))


def _within(
    events: Events, variance: Float[Array, "D O"], sign: Float[Array, "D O"], gumbel: Mixture
) -> Couples:
    """Eq. 12: two rivals' events share the chosen alternative's component, on the first axis."""
    weights, means, variances = gumbel
    if len(variance) == 1:
        return Couples(*[variance[:0]] * 3)
    sharpness = sign * lax.rsqrt(variance + (variances[:, None] + variances)[..., None, None])
    bound = (events.upper + (means[:, None] - means)[..., None, None]) * sharpness
    i, j = events.couples
    (h, s), (k, t) = ([x[:, :, side] for x in (bound, sharpness)] for side in (i, j))
    shared = events.covariance[i, j] + variances.reshape(-1, 1, 1, 1, 1)
    rho = shared * s[:, :, None] * t[:, None]
    logs = bivariate.log_cdf(h[:, :, None], k[:, None], rho, rough=events.logit)
    single = _mix(np.outer(weights, weights), normal.log_ndtr(bound))
    both = _mix(np.einsum("h,s,l->hsl", weights, weights, weights), logs)
    return Couples(both, single[i], single[j])


def _mix(weights: np.ndarray, logs: Array) -> Array:
    """log Σ weights·exp(logs), over the leading axes."""
    logs = logs.reshape(weights.size, *logs.shape[weights.ndim :])
    if weights.size == 1:
        return logs[0]
    top = lax.stop_gradient(logs.max(0))
    return top + jnp.log(jnp.tensordot(weights.ravel(), elementary.exp(logs - top), 1))
