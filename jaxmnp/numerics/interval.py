"""The standard normal distribution between two bounds.

Φ(b) − Φ(a) loses its digits where both are near 1. So an interval whose middle is positive is
mirrored first, and the difference is taken as Φ(b) (1 − ρ), with ρ = Φ(a) / Φ(b).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmnp.numerics import elementary, normal

Values = Float[Array, "*S"]

# In standard deviations: no mass lies this far beyond the densest point of an interval.
_REACH = 40.0
# An interval is narrow if its width times max(1, |middle|) is below this. Then ρ is near 1, and a
# series in the width takes over.
_NARROW = 0.25
# That series ends at this power of the width, which leaves an error below 1e-16.
_HIGHEST_POWER = 10


class _Mirrored(NamedTuple):
    """The interval of sign · z, with finite bounds a and b.

    Attributes:
        mantissa: That of Φ(b).
        fall: The exponential part of ρ, which the mantissas leave out.
    """

    sign: Values
    a: Values
    b: Values
    mantissa: Values
    fall: Values
    rho: Values

    @classmethod
    def of(cls, lower: Values, upper: Values) -> "_Mirrored":
        is_mirrored = lower > -upper
        b = jnp.minimum(jnp.where(is_mirrored, -lower, upper), _REACH)
        top = jnp.minimum(b, 0)
        a = jnp.maximum(jnp.where(is_mirrored, -upper, lower), top - _REACH)
        mantissa = normal.mantissa(b)
        fall = elementary.exp(-0.5 * (a - top) * (a + top))
        rho = jnp.minimum(fall * normal.mantissa(a) / mantissa, 1)
        return cls(jnp.where(is_mirrored, -1, 1).astype(b.dtype), a, b, mantissa, fall, rho)


def draw(lower: Values, upper: Values, uniform: Values) -> Values:
    """By inversion. Either bound may be infinite, and rounding may leave a draw just outside."""
    interval = _Mirrored.of(lower, upper)
    share = interval.rho + uniform * (1 - interval.rho)
    return interval.sign * normal.truncated(interval.b, share)


class Probability(NamedTuple):
    """log P for P = Φ(upper) − Φ(lower), and the density at each bound divided by P."""

    log: Values
    at_lower: Values
    at_upper: Values


def probability(lower: Values, upper: Values) -> Probability:
    """The bounds must be further apart than rounding."""
    sign, _, b, mantissa, fall, rho = _Mirrored.of(lower, upper)
    inside = mantissa * (1 - rho)
    at_a = fall * normal.scaled_density(jnp.zeros_like(b)) / inside
    at_b = normal.scaled_density(b) / inside
    return Probability(
        log=normal.log_cdf(b, inside),
        at_lower=jnp.where(sign > 0, at_a, at_b),
        at_upper=jnp.where(sign > 0, at_b, at_a),
    )


def log_probability(lower: Values, upper: Values, width: Values) -> Values:
    """log P for any interval, with its derivatives. Either bound may be infinite.

    The `width` is upper − lower. It is given apart, since the bounds of a narrow interval far from
    zero have rounded its digits away.
    """
    is_bounded = jnp.isfinite(width)
    middle = (jnp.where(is_bounded, lower, 0) + jnp.where(is_bounded, upper, 0)) / 2
    is_narrow = width * jnp.maximum(jnp.abs(middle), 1) < _NARROW
    # Each formula gets harmless arguments where it is not used, so that no gradient is NaN.
    narrow = _log_narrow(jnp.where(is_narrow, middle, 0), jnp.where(is_narrow, width, _NARROW))
    wide = _log_wide(jnp.where(is_narrow, -1, lower), jnp.where(is_narrow, 1, upper))
    return jnp.where(is_narrow, narrow, wide)


def _log_narrow(middle: Values, width: Values) -> Values:
    """P = φ(m) w Σ He_n(m) (w/2)ⁿ / (n + 1)!, over even n, for the Hermite polynomials He."""
    half = width / 2
    previous = jnp.ones_like(middle)
    term = middle * half
    series = previous
    for n in range(2, _HIGHEST_POWER + 1):
        previous, term = term, middle * half * term - (n - 1) * half**2 * previous
        if n % 2 == 0:
            series += term * (1 / math.factorial(n + 1))
    return elementary.log(width * series) - 0.5 * (middle**2 + math.log(2 * math.pi))


@jax.custom_jvp
def _log_wide(lower: Values, upper: Values) -> Values:
    return probability(lower, upper).log


@_log_wide.defjvp
def _log_wide_jvp(primals: tuple, tangents: tuple) -> tuple[Values, Values]:
    log, at_lower, at_upper = probability(*primals)
    return log, at_upper * tangents[1] - at_lower * tangents[0]


@jax.custom_jvp
def quantile(lower: Values, upper: Values, uniform: Values) -> Values:
    """As `draw`, but rising with the uniform, and so smooth in the bounds."""
    return _quantile_and_slopes(lower, upper, uniform)[0]


@quantile.defjvp
def _quantile_jvp(primals: tuple, tangents: tuple) -> tuple[Values, Values]:
    """The uniform is a constant."""
    z, of_lower, of_upper = _quantile_and_slopes(*primals)
    return z, of_lower * tangents[0] + of_upper * tangents[1]


def _quantile_and_slopes(
    lower: Values, upper: Values, uniform: Values
) -> tuple[Values, Values, Values]:
    """Φ(z) = (1 − u) Φ(a) + u Φ(b), so the slopes are (1 − u) φ(a) / φ(z) and u φ(b) / φ(z)."""
    sign, _, b, _, fall, rho = _Mirrored.of(lower, upper)
    u = jnp.where(sign > 0, uniform, 1 - uniform)
    share = jnp.minimum(rho + u * (1 - rho), 1 - jnp.finfo(b.dtype).epsneg)
    z = normal.truncated(b, share)
    density_ratio = normal.quantile_slope(b, z, share) / share
    of_b = u * density_ratio
    # `fall` is φ(a) / φ(min(b, 0)).
    top_ratio = jnp.where(b < 0, density_ratio, elementary.exp(0.5 * jnp.where(b < 0, 0, z) ** 2))
    of_a = (1 - u) * fall * top_ratio
    return sign * z, jnp.where(sign > 0, of_a, of_b), jnp.where(sign > 0, of_b, of_a)
