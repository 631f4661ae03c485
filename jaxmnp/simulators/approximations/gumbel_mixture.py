"""The probabilities of events one and two at a time (Bhat, 2011, eqs. 6 to 20).

A Gumbel or logistic error is replaced by a mixture of normals, so each probability is a weighted
sum of normal ones. A probit's errors are already in the covariance, and its mixture is the constant
0. Mixture components lie along the leading axes of the arrays.

As printed, eqs. 7 and 14 divide by a variance, and the correlations in eqs. 17 and 19 by only one
standard deviation. Here each y* is divided by its standard deviation, as in eqs. 8 and 9.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmnp.numerics import bivariate, elementary, linalg, normal, normal_mixtures
from jaxmnp.numerics.normal_mixtures import Mixture
from jaxmnp.simulators.approximations.base import Events


class Marginals(NamedTuple):
    """What eq. 4 needs to know of the events A_i.

    Attributes:
        single: log P(A_i).
        double: log P(A_i and A_j).
        covariance: Γ, the covariance of the events' indicators. The diagonal is not used.
    """

    single: Float[Array, "E B"]
    double: Float[Array, "E E B"]
    covariance: Float[Array, "E E B"]

    def restricted(self, active: Bool[Array, "E B"]) -> "Marginals":
        """The marginals with each inactive event made certain."""
        single = jnp.where(active, self.single, 0)
        both_active = active[:, None] & active
        double = jnp.where(both_active, self.double, single[:, None] + single)
        return Marginals(single, double, jnp.where(both_active, self.covariance, 0))

    def permuted(self, order: Array, columns: Array) -> "Marginals":
        """The marginals with the events of each of the B `columns` in that column's `order`."""
        return Marginals(
            single=self.single[order, columns],
            double=self.double[order[:, None], order, columns],
            covariance=self.covariance[order[:, None], order, columns],
        )


class TwoEvents(NamedTuple):
    """log P(A and B), log P(A) and log P(B), all under the same mixtures.

    The events' covariance is a small difference, which different mixtures' errors would swamp.
    """

    both: Float[Array, "*S"]
    first: Float[Array, "*S"]
    second: Float[Array, "*S"]

    @property
    def covariance(self) -> Float[Array, "*S"]:
        """The covariance of the two events' indicators."""
        return jnp.exp(self.both) - jnp.exp(self.first + self.second)


class _Standardized(NamedTuple):
    """For each component of the logistic mixture: y*'s standardized bound, and 1 / its sd."""

    bound: Float[Array, "components D O"]
    inverse_sd: Float[Array, "components D O"]


def marginals(events: Events, components: int) -> Marginals:
    """The inputs of eq. 4, for each of the B probabilities."""
    single, within, across = log_marginals(events, components, jnp.ones_like(events.upper))
    double = events.matrix(within.both, None if across is None else across.both)
    covariance = events.matrix(within.covariance, None if across is None else across.covariance)
    return Marginals(events.stacked(single), double, covariance).restricted(events.present)


def log_marginals(
    events: Events, components: int, sign: Float[Array, "D O"]
) -> tuple[Float[Array, "D O"], TwoEvents, TwoEvents | None]:
    """Log probabilities of one event, of two on one occasion, and of two on a pair of occasions.

    A `sign` of −1 takes an event's complement.
    """
    no_error = Mixture(weights=np.ones(1), means=np.zeros(1), variances=np.zeros(1))
    gumbel = normal_mixtures.gumbel(components) if events.logit else no_error
    logistic = normal_mixtures.logistic(components) if events.logit else no_error
    variance = linalg.diagonal(events.covariance)
    single, standardized = _one_event(events, variance, sign, logistic)
    within = _within_occasion(events, variance, sign, gumbel)
    if events.pairs is None:
        return single, within, None
    return single, within, _across_occasions(events, single, standardized, logistic)


def _one_event(
    events: Events, variance: Float[Array, "D O"], sign: Float[Array, "D O"], logistic: Mixture
) -> tuple[Float[Array, "D O"], _Standardized]:
    """Eq. 14: Σ_d p_d Φ(−b'z / sd_d), since a difference of two Gumbel errors is logistic."""
    inverse_sd = sign * lax.rsqrt(variance + logistic.variances[:, None, None])
    bound = events.upper * inverse_sd
    single = _log_weighted_sum(logistic.weights, normal.log_ndtr(bound))
    return single, _Standardized(bound, inverse_sd)


def _within_occasion(
    events: Events, variance: Float[Array, "D O"], sign: Float[Array, "D O"], gumbel: Mixture
) -> TwoEvents:
    """Eqs. 6 to 12, which in a panel are eqs. 17 and 18.

    The events of alternatives i and g share the chosen alternative's error. That error's component
    h is on the first axis, and the components s and l of the errors of i and g follow.
    """
    if len(variance) == 1:
        empty = variance[:0]
        return TwoEvents(empty, empty, empty)
    weights, means, variances = gumbel
    # Eqs. 6 and 7: y* is normal, given h and s.
    inverse_sd = sign * lax.rsqrt(variance + (variances[:, None] + variances)[..., None, None])
    bound = (events.upper + (means[:, None] - means)[..., None, None]) * inverse_sd
    single = _log_weighted_sum(np.outer(weights, weights), normal.log_ndtr(bound))
    # Eqs. 9 to 11: the correlation, given h, s and l.
    i, g = events.two_at_a_time
    covariance = events.covariance[i, g] + variances.reshape(-1, 1, 1, 1, 1)
    along_s = np.s_[:, :, None]
    along_l = np.s_[:, None]
    rho = covariance * inverse_sd[:, :, i][along_s] * inverse_sd[:, :, g][along_l]
    # Eq. 8, and its weighted sum in eq. 12.
    logs = bivariate.log_cdf(
        bound[:, :, i][along_s], bound[:, :, g][along_l], rho, rough=events.logit
    )
    both = _log_weighted_sum(np.einsum("h,s,l->hsl", weights, weights, weights), logs)
    return TwoEvents(both, single[i], single[g])


def _across_occasions(
    events: Events, single: Float[Array, "D O"], standardized: _Standardized, logistic: Mixture
) -> TwoEvents:
    """Eqs. 19 and 20: on two occasions the logistic errors are independent.

    The axes are the components d and e, the events i and g, and the pair.
    """
    bound_i, bound_g = events.of_pairs(standardized.bound)
    inverse_sd_i, inverse_sd_g = events.of_pairs(standardized.inverse_sd)
    single_i, single_g = events.of_pairs(single)
    first = np.s_[:, None, :, None]
    second = np.s_[None, :, None]
    rho = events.covariance_across * inverse_sd_i[first] * inverse_sd_g[second]
    logs = bivariate.log_cdf(bound_i[first], bound_g[second], rho, rough=events.logit)
    both = _log_weighted_sum(np.outer(logistic.weights, logistic.weights), logs)
    return TwoEvents(*jnp.broadcast_arrays(both, single_i[:, None], single_g))


def _log_weighted_sum(weights: np.ndarray, logs: Array) -> Array:
    """log Σ weights·exp(logs), over the leading axes."""
    logs = logs.reshape(weights.size, *logs.shape[weights.ndim :])
    if weights.size == 1:
        return logs[0]
    largest = lax.stop_gradient(logs.max(0))
    return largest + jnp.log(jnp.tensordot(weights.ravel(), elementary.exp(logs - largest), 1))
