"""Clark's (1961) approximation."""

from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmnp.numerics import normal
from jaxmnp.simulators.base import ConditionalProbability, Draws, Occasion, Simulator


class Clark(Simulator):
    """Clark's approximation of probit choice probabilities.

    Let d_j be an unchosen utility less the chosen one. The maximum of two normals is replaced by a
    normal with the same mean and variance, and the same covariances with the other d_j. Repeating
    that gives a mean m and a variance v for the maximum of all the d_j, and

        P_i ≈ Φ(−m / √v).

    The result is exact for two alternatives, and for more has a bias that no number of draws
    reduces. Draws serve only for random terms that are not normal, or are constant in a panel.

    Args:
        draws: Draws per case, or per person in a panel. By default `fit` chooses the number. Sobol
            points do best at a power of two.
        points: "sobol" or "halton", both scrambled, "antithetic" or "random". The points are
            randomized apart for each case or person.
        centring: In a panel, centre each person's draws on the posterior of their random terms.
        inner_draws: In a panel, the draws of what varies by occasion for each draw of the person's
            terms: at most 16. By default 16, or 8 if nobody has over 8 cases.

    Example:
        >>> probit = jm.fit(jm.Probit("gcost + wait", covariance=jm.Independent()), data)
        >>> probit.predict(simulator=jm.Clark()).mean().round(2).to_dict()
        {'air': 0.29, 'train': 0.31, 'bus': 0.13, 'car': 0.27}

    References:
        Clark (1961), as described in Train (1995), section II.
    """

    _unbiased: ClassVar[bool] = False

    def _conditional_probability(self, independent: bool) -> ConditionalProbability:
        return _FORMULA


class _Maximum(NamedTuple):
    """The moments of the maximum so far. `covariances` has one for each utility difference."""

    mean: Float[Array, " R"]
    variance: Float[Array, " R"]
    covariances: Float[Array, "D R"]


def log_probability(occasion: Occasion, draws: Draws) -> Float[Array, " R"]:
    """log Φ(−m / √v) for each draw of the random terms."""
    means = occasion.differences
    covariance = occasion.differenced()

    def include(old: _Maximum, k: Array) -> tuple[_Maximum, None]:
        """Clark's moments of the greater of the old maximum and difference k."""
        variance = covariance[k, k]
        # The old maximum less difference k has this standard deviation, and this standardized mean.
        sd = jnp.sqrt(old.variance + variance - 2 * old.covariances[k])
        alpha = (old.mean - means[k]) / sd
        p = jnp.exp(normal.log_ndtr(alpha))
        density = jnp.exp(-0.5 * alpha**2) / jnp.sqrt(2 * jnp.pi)
        excess = alpha * p + density  # E max(0, z + α), for standard normal z
        new = _Maximum(
            mean=means[k] + sd * excess,
            variance=old.variance * p + variance * (1 - p) + sd**2 * excess * (alpha - excess),
            covariances=old.covariances * p + covariance[k][:, None] * (1 - p),
        )
        return jax.tree.map(partial(jnp.where, occasion.active[k]), new, old), None

    ones = jnp.ones_like(means[0])
    first = _Maximum(means[0], covariance[0, 0] * ones, covariance[0][:, None] * ones)
    maximum, _ = lax.scan(include, first, jnp.arange(1, len(means)))
    logs = normal.log_ndtr(-maximum.mean / jnp.sqrt(maximum.variance))
    return jnp.where(occasion.active[0], logs, 0)


_FORMULA = ConditionalProbability(log_probability, dimension=lambda contrasts: 0)
