"""The standard normal distribution truncated above at b, accurate however far b lies in the tail.

Φ(b) is stored as m·exp(e), with e = -b²/2 for negative b and 0 otherwise, so nothing underflows.
The functions take the mantissa m as an argument, so that callers compute it once.
`tools/fit_normal.py` fits the coefficients.
"""

import math
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmnp.numerics.elementary import exp, log, polynomial

T = TypeVar("T")
Values = Float[Array, "*S"]

# In standard deviations: no probability lies this far beyond the densest point, to the last bit.
REACH = 40.0
# Each of the next three constants is a pair: for float64, and for float32.
# The largest argument of a rational function whose powers, up to the 11th, do not overflow.
_LARGEST_ARGUMENT = (1e12, 1e3)
# In standard deviations: below this bound, a series is more accurate than the quantile function.
_SERIES_BOUND = (-150, -15)
# In standard deviations: below this bound, z² - b² is mostly rounding, and dz/db is all but 1.
_UNIT_SLOPE_BOUND = (-300, -40)

# The numerators P and denominators Q of the rational approximations, lowest power first.
# fmt: off
_TAIL_P = (
    1.3871445036081556, 2.010441354007763, 1.546695881614176, 0.7890636851239137,
    0.2870082122386728, 0.07590225960622858, 0.014403781734420463, 0.001827126846265741,
    0.00013372473914081927,
)
_TAIL_Q = (
    1.0, 2.736949425893935, 3.4952771533839835, 2.749416345446221, 1.478575281253201,
    0.5695137783611889, 0.15906894993291457, 0.03186019695163654, 0.004244729602049898,
    0.0003351982121480268,
)
_QUANTILE_P = (
    0.043200234138031375, 2.8212265278490523, 4.9760041626045215, 0.011044694902968518,
    0.4609821021919307, 0.3152958598367981, 0.034666914063489616, 0.001114582171637278,
    1.1180230322010716e-05, 3.0643966191320664e-08, 1.4357550120939976e-11,
)
_QUANTILE_Q = (
    1.0, 3.5685965810577276, 1.7050199870154719, 0.07083192727629119, 0.3572925144062602,
    0.10962096759592503, 0.008562988344995881, 0.00021643521350978926, 1.7656940620176894e-06,
    3.931288607043037e-09, 1.404897754908895e-12,
)
# Shorter approximations, for float32.
_SHORT_TAIL_P = (
    1.392281894807212, 1.3096024019661434, 0.6813791193498187, 0.20155264516542065,
    0.041037049924704444,
)
_SHORT_TAIL_Q = (
    1.0, 2.253795768849445, 2.187233702713594, 1.3054568413868397, 0.40235497896422506,
    0.10286462528512287,
)
_SHORT_QUANTILE_P = (
    0.06212265970842108, 2.6657676060394113, 4.379945970985705, 1.1041961574405779,
    0.05982296449611895, 0.0006786687065046172, 1.0494229638191184e-06,
)
_SHORT_QUANTILE_Q = (
    1.0, 3.12779748222852, 2.0550636680028367, 0.3171280121270943, 0.01222824750253697,
    0.00010338745007937366, 1.1412662788363727e-07,
)
# fmt: on


def for_precision(pair: tuple[T, T], x: Values) -> T:
    """The first of the pair if x is in float64, and otherwise the second."""
    double, single = pair
    return double if x.dtype == jnp.float64 else single


def _capped(x: Values) -> Values:
    """Keep a rational function's argument where its powers cannot overflow."""
    cap = for_precision(_LARGEST_ARGUMENT, x)
    return jnp.where(x > cap, cap, x)


def _exponent(b: Values) -> Values:
    """The e of Φ(b) = m·exp(e)."""
    return jnp.where(b >= 0, 0, -0.5 * b * b)


def _tail_fraction(distance: Values) -> tuple[Values, Values]:
    """The numerator and denominator of `tail_mantissa`."""
    y = 1 + _capped(distance)
    p = polynomial(for_precision((_TAIL_P, _SHORT_TAIL_P), y), y)
    return p, polynomial(for_precision((_TAIL_Q, _SHORT_TAIL_Q), y), y)


def tail_mantissa(distance: Values) -> Values:
    """The mantissa of Φ(−distance), for a distance that is not negative."""
    return jnp.divide(*_tail_fraction(distance))


def mantissa(b: Values) -> Values:
    """Φ(b) for positive b, and Φ(b) exp(b²/2) for negative b. Relative error below 1e-13."""
    p, q = _tail_fraction(jnp.where(b < 0, -b, b))
    return jnp.where(b < 0, p, q - p * exp(-0.5 * b * b)) / q


def log_cdf(b: Values, m: Values) -> Values:
    """log Φ(b)."""
    return log(m) + _exponent(b)


def scaled_density(b: Values) -> Values:
    """φ(b) on the scale of the mantissa."""
    return exp(jnp.where(b < 0, 0, -0.5 * b * b)) * (1 / math.sqrt(2 * math.pi))


@jax.custom_jvp
def mills(b: Values) -> Values:
    """φ(b) / Φ(b): the slope of log Φ, and minus the truncated mean."""
    return scaled_density(b) / mantissa(b)


mills.defjvps(lambda tangent, ratio, b: -tangent * ratio * (ratio + b))


def quantile(b: Values, m: Values, u: Values) -> Values:
    """z = Φ⁻¹(u Φ(b)) for u in (0, 1). Absolute error below 1e-10 for z from -40 to 4."""
    lower = u * m < 0.5
    return tail_quantile(log(jnp.where(lower, u * m, 1 - u * m)) + _exponent(b), lower)


def tail_quantile(log_p: Values, lower: Bool[Array, "*S"] | bool = True) -> Values:
    """The point whose lower or upper tail has this log probability, of at most log(1/2)."""
    s = jnp.sqrt(-2 * log_p)
    y = _capped(s)
    p = polynomial(for_precision((_QUANTILE_P, _SHORT_QUANTILE_P), y), y)
    q = y * polynomial(for_precision((_QUANTILE_Q, _SHORT_QUANTILE_Q), y), y)
    return (s * q - p) / jnp.where(lower, -q, q)


def truncated(b: Values, u: Values) -> Values:
    """`quantile` for use as a draw: its distance below b keeps its digits for any b."""
    far = b < for_precision(_SERIES_BOUND, b)
    t = -log(u)
    # Far in the tail the distance d solves -log u = d (|b| + 1/|b|) + d²/2, but for terms in b⁻⁴.
    beyond = t * b**3 / (b * b * (b * b + 1 + t / 2) - t * t / 4)
    return jnp.where(far, b + beyond, quantile(b, mantissa(b), u))


def quantile_slope(b: Values, z: Values, u: Values) -> Values:
    """dz/db = u φ(b) / φ(z), which lies in (0, 1)."""
    far = b < for_precision(_UNIT_SLOPE_BOUND, b)
    return jnp.where(far, 1, u * exp(jnp.where(far, 0, 0.5 * (z - b) * (z + b))))


@jax.custom_jvp
def log_ndtr(b: Values) -> Values:
    """log Φ(b), with a derivative that is cheaper than the approximation's own."""
    return log_cdf(b, mantissa(b))


log_ndtr.defjvps(lambda tangent, value, b: tangent * mills(b))


def ndtri(u: Values) -> Values:
    """Φ⁻¹(u) for u in (0, 1)."""
    return quantile(jnp.ones_like(u), jnp.ones_like(u), u)
