"""The distributions of a random coefficient, as transforms of a standard normal e.

Each has a location m and a scale s, and is unchanged when s and e both change sign.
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

# The gamma's quantile is a Chebyshev series in e and in s, within these bounds and degrees.
_GAMMA_E, _GAMMA_S, _GAMMA_DEGREES = 7.0, 2.5, (64, 64)
# For the log of a coefficient's size. Draws stop a little above it, so that none overflows.
LARGEST_LOG = 50


class Distribution(NamedTuple):
    """`draw(m, s, e)` is the coefficient, and `moments(m, s)` its mean and standard deviation.

    Where `logarithmic`, m is the log of a size and s has no units.
    """

    draw: Callable[[Array, Array, Array], Array]
    moments: Callable[[float, float], tuple[float, float]]
    logarithmic: bool = False
    smooth: bool = True
    limit: float = np.inf


def _triangular(m: Array, s: Array, e: Array) -> Array:
    size = 1 - elementary.exp(0.5 * (np.log(2) + normal.log_ndtr(jnp.where(e < 0, e, -e))))
    return m + s * jnp.where(e < 0, -size, size)


def _lognormal_moments(m: float, s: float) -> tuple[float, float]:
    mean = np.exp(m + s * s / 2)
    return mean, mean * np.sqrt(np.expm1(s * s))


def _censored_moments(m: float, s: float) -> tuple[float, float]:
    if s == 0:
        return max(m, 0), 0
    share, density = special.ndtr(m / s), np.exp(-0.5 * (m / s) ** 2) / np.sqrt(2 * np.pi)
    mean = m * share + s * density
    return mean, np.sqrt(max((m * m + s * s) * share + m * s * density - mean**2, 0))


@cache
def _gamma_series() -> Float[np.ndarray, "E S"]:
    """log G(s, e) / s, for the gamma G of mean 1 and standard deviation |s|."""
    nodes = [chebyshev.chebpts1(degree) for degree in _GAMMA_DEGREES]
    s = _GAMMA_S * nodes[1]
    e, shape = _GAMMA_E * nodes[0][:, None] * np.sign(s), 1 / s**2
    tail = special.ndtr(-np.abs(e))
    quantile = np.where(e < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail))
    first, second = (np.linalg.inv(chebyshev.chebvander(x, len(x) - 1)) for x in nodes)
    return first @ (np.log(quantile / shape) / s) @ second.T


def _gamma(m: Array, s: Array, e: Array) -> Array:
    series = _gamma_series()
    terms = series @ jnp.cos(np.arange(series.shape[1]) * jnp.arccos(s / _GAMMA_S))
    x = jnp.clip(e / _GAMMA_E, -1, 1)
    # Clenshaw's recurrence.
    later, last = lax.scan(
        lambda b, term: ((term + 2 * x * b[0] - b[1], b[0]), None), (0 * x, 0 * x), terms[:0:-1]
    )[0]
    return elementary.exp(m + s * (terms[0] + x * later - last))


def _mirrored(positive: Distribution) -> Distribution:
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
        lambda m, s, e: elementary.exp(jnp.minimum(m + s * e, 1.2 * LARGEST_LOG)),
        _lognormal_moments,
        True,
    ),
    "censored normal": Distribution(
        lambda m, s, e: jnp.maximum(m + s * e, 0), _censored_moments, smooth=False
    ),
    "gamma": Distribution(
        _gamma, lambda m, s: (np.exp(m), np.exp(m) * s), True, limit=0.99 * _GAMMA_S
    ),
}
DISTRIBUTIONS = {
    "normal": Distribution(lambda m, s, e: m + s * e, lambda m, s: (m, s)),
    "uniform": Distribution(
        lambda m, s, e: m + s * (2 * elementary.exp(normal.log_ndtr(e)) - 1),
        lambda m, s: (m, s / np.sqrt(3)),
    ),
    "triangular": Distribution(_triangular, lambda m, s: (m, s / np.sqrt(6))),
    **ONE_SIGNED,
    **{f"negative {name}": _mirrored(positive) for name, positive in ONE_SIGNED.items()},
}
