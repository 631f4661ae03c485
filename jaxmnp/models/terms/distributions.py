"""The distributions of a random coefficient, as transforms of a standard normal e.

Each distribution has a location m and a scale s, and is unchanged when s and e both change sign.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev
from scipy import special

from jaxmnp.numerics import elementary, normal

# The gamma's quantile is a Chebyshev series in e and s. It covers this many standard deviations of
# e, beyond which lie 3 draws in 10¹².
_GAMMA_LARGEST_E = 7.0
# The series covers s up to this size, a shape of 0.16. A smaller shape would need more terms.
_GAMMA_LARGEST_S = 2.5
# The number of the series' terms in each of e and s.
_GAMMA_TERMS = 64
# A fit keeps s a little inside that range, because the series has no finite slope at its end.
_GAMMA_S_LIMIT = 0.99 * _GAMMA_LARGEST_S
# The largest log of a coefficient's size that a user may give. A larger one is surely no logarithm.
LARGEST_LOG = 50
# The log of a draw stops a little above that, so that none overflows.
_LARGEST_LOG_DRAW = 1.2 * LARGEST_LOG
# A centring at which an index all but stays, so that no draw crosses a kink.
_HELD = 1e6
# In standard deviations: no draw reaches a kink from further off, and holding would only add noise.
_KINK_REACH = 8
# A lognormal's index is held from about this s on. Below it, holding adds more noise than it saves.
_STEEP_S = 1.4


class Distribution(NamedTuple):
    """`draw(m, s, e)` is the coefficient, and `moments(m, s)` its mean and standard deviation.

    Attributes:
        logarithmic: Whether m is the log of a size, and s has no units.
        smooth: Whether a draw has second derivatives in m and s everywhere.
        limit: The bound on the size of s.
        centring: If a draw is a function of m + s e alone: from m and s², the `Indexed.centring`
            of that index, as a multiple of its own precision.
    """

    draw: Callable[[Array, Array, Array], Array]
    moments: Callable[[float, float], tuple[float, float]]
    logarithmic: bool = False
    smooth: bool = True
    limit: float = np.inf
    centring: Callable[[Array, Array], Array | float] | None = None


def _triangular(m: Array, s: Array, e: Array) -> Array:
    """The triangular quantile of Φ(e). It lies 1 − √(2Φ(−|e|)) half-widths from the centre."""
    size = 1 - elementary.exp(0.5 * (np.log(2) + normal.log_ndtr(jnp.where(e < 0, e, -e))))
    return m + s * jnp.where(e < 0, -size, size)


def _lognormal_moments(m: float, s: float) -> tuple[float, float]:
    mean = np.exp(m + s * s / 2)
    return mean, mean * np.sqrt(np.expm1(s * s))


def _censored_moments(m: float, s: float) -> tuple[float, float]:
    if s == 0:
        return max(m, 0), 0
    share = special.ndtr(m / s)
    density = np.exp(-0.5 * (m / s) ** 2) / np.sqrt(2 * np.pi)
    mean = m * share + s * density
    return mean, np.sqrt(max((m * m + s * s) * share + m * s * density - mean**2, 0))


@cache
def _gamma_series() -> Float[np.ndarray, "E S"]:
    """log G(s, e) / s, for the gamma G of mean 1 and standard deviation |s|."""
    nodes = chebyshev.chebpts1(_GAMMA_TERMS)
    s = _GAMMA_LARGEST_S * nodes
    e = _GAMMA_LARGEST_E * nodes[:, None] * np.sign(s)
    shape = 1 / s**2
    tail = special.ndtr(-np.abs(e))
    quantile = np.where(e < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail))
    to_coefficients = np.linalg.inv(chebyshev.chebvander(nodes, _GAMMA_TERMS - 1))
    return to_coefficients @ (np.log(quantile / shape) / s) @ to_coefficients.T


def _gamma(m: Array, s: Array, e: Array) -> Array:
    """The gamma quantile of Φ(e): the series is summed over s, and then over e."""
    # A copy, since JAX would keep the cached array in the precision of its first use.
    series = _gamma_series().copy()
    terms = series @ jnp.cos(np.arange(series.shape[1]) * jnp.arccos(s / _GAMMA_LARGEST_S))
    x = jnp.clip(e / _GAMMA_LARGEST_E, -1, 1)

    def clenshaw_step(state: tuple[Array, Array], term: Array) -> tuple[tuple[Array, Array], None]:
        latest, previous = state
        return (term + 2 * x * latest - previous, latest), None

    (latest, previous), _ = lax.scan(clenshaw_step, (0 * x, 0 * x), terms[:0:-1])
    return elementary.exp(m + s * (terms[0] + x * latest - previous))


def _negative(positive: Distribution) -> Distribution:
    """Minus a coefficient. A location that is not a logarithm keeps the coefficient's own sign."""
    flip = 1 if positive.logarithmic else -1

    def moments(m: float, s: float) -> tuple[float, float]:
        mean, sd = positive.moments(flip * m, s)
        return -mean, sd

    return positive._replace(
        draw=lambda m, s, e: -positive.draw(flip * m, s, flip * e), moments=moments
    )


ONE_SIGNED = {
    "lognormal": Distribution(
        lambda m, s, e: elementary.exp(jnp.minimum(m + s * e, _LARGEST_LOG_DRAW)),
        _lognormal_moments,
        logarithmic=True,
        centring=lambda m, variance: jnp.minimum((variance / _STEEP_S**2) ** 8, _HELD),
    ),
    "censored normal": Distribution(
        lambda m, s, e: jnp.maximum(m + s * e, 0),
        _censored_moments,
        smooth=False,
        centring=lambda m, variance: jnp.where(m * m < _KINK_REACH**2 * variance, _HELD, 0),
    ),
    "gamma": Distribution(
        _gamma, lambda m, s: (np.exp(m), np.exp(m) * s), logarithmic=True, limit=_GAMMA_S_LIMIT
    ),
}
DISTRIBUTIONS = {
    "normal": Distribution(
        lambda m, s, e: m + s * e, lambda m, s: (m, s), centring=lambda m, variance: 0.0
    ),
    "uniform": Distribution(
        lambda m, s, e: m + s * (2 * elementary.exp(normal.log_ndtr(e)) - 1),
        lambda m, s: (m, s / np.sqrt(3)),
    ),
    "triangular": Distribution(_triangular, lambda m, s: (m, s / np.sqrt(6))),
    **ONE_SIGNED,
    **{f"negative {name}": _negative(positive) for name, positive in ONE_SIGNED.items()},
}
