"""The standard normal distribution between two bounds, for the Gibbs samplers.

Φ(b) − Φ(a) loses its digits where both are near 1. So an interval whose middle is positive is
mirrored first, and the difference is taken as Φ(b) (1 − ρ), with ρ = Φ(a) / Φ(b).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmnp.numerics import elementary, normal

Values = Float[Array, "*S"]


class _Mirrored(NamedTuple):
    """The interval of sign · z, with finite bounds a and b.

    Attributes:
        mantissa: The mantissa of Φ(b), as in `normal.py`.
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
        b = jnp.minimum(jnp.where(is_mirrored, -lower, upper), normal.REACH)
        top = jnp.minimum(b, 0)
        a = jnp.maximum(jnp.where(is_mirrored, -upper, lower), top - normal.REACH)
        mantissa = normal.mantissa(b)
        fall = elementary.exp(-0.5 * (a - top) * (a + top))
        rho = jnp.minimum(fall * normal.mantissa(a) / mantissa, 1)
        return cls(jnp.where(is_mirrored, -1, 1).astype(b.dtype), a, b, mantissa, fall, rho)


def draw(lower: Values, upper: Values, uniform: Values) -> Values:
    """A draw by inversion. Either bound may be infinite, and rounding may leave it just outside."""
    interval = _Mirrored.of(lower, upper)
    share = interval.rho + uniform * (1 - interval.rho)
    return interval.sign * normal.truncated(interval.b, share)


class Probability(NamedTuple):
    """log P for P = Φ(upper) − Φ(lower), and the density at each bound divided by P."""

    log: Values
    at_lower: Values
    at_upper: Values


def probability(lower: Values, upper: Values) -> Probability:
    """The probability between bounds that are further apart than rounding."""
    sign, _, b, mantissa, fall, rho = _Mirrored.of(lower, upper)
    inside = mantissa * (1 - rho)
    at_a = fall * normal.scaled_density(jnp.zeros_like(b)) / inside
    at_b = normal.scaled_density(b) / inside
    return Probability(
        log=normal.log_cdf(b, inside),
        at_lower=jnp.where(sign > 0, at_a, at_b),
        at_upper=jnp.where(sign > 0, at_b, at_a),
    )
