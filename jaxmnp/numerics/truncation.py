"""One variable of GHK: a standard normal z that is held below b, or between b − w and b.

`OneSided` and `TwoSided` have the same methods, so GHK is written once for both. Derivatives come
in a tuple: the one for b with the width w held fixed, and then any that involve w.

As in `normal.py`, the probability P of the bounds is m·exp(e), so that nothing underflows. The
methods take the mantissa m as an argument, so that callers compute it once.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmnp.numerics import normal
from jaxmnp.numerics.elementary import exp, stored

Values = Float[Array, "*S"]
Derivatives = tuple[Values, ...]

# An interval is narrow if w max(1, |b|) is below this. Then Φ(b) − Φ(b − w) would lose digits, and
# a series in w takes the place of the difference.
_NARROW = 0.25
# The number of terms that make that series as accurate as Φ, in float64 and in float32.
_SERIES_TERMS = (15, 8)
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


class OneSided(NamedTuple):
    """z < b."""

    def mantissa(self, b: Values) -> Values:
        return normal.mantissa(b)

    def log_probability(self, b: Values, m: Values) -> Values:
        return normal.log_cdf(b, m)

    def likeliness(self, b: Values) -> Values:
        """A number that rises with P, and is quick to compute."""
        return b

    def slopes(self, b: Values) -> Derivatives:
        """The slopes of P, on the scale of the mantissa."""
        return (normal.scaled_density(b),)

    def mills(self, b: Values) -> Values:
        """The slope of log P for b, which is minus the mean of z."""
        return normal.mills(b)

    def mills_falls(self, b: Values, mills: Values) -> Derivatives:
        """Minus the slopes of `mills`. The first is 1 less the variance of z."""
        return (mills * (mills + b),)

    def draw(self, b: Values, m: Values, u: Values) -> Values:
        """The quantile of z at u, which is strictly between 0 and 1."""
        return normal.quantile(b, m, u)

    def draw_slopes(self, b: Values, m: Values, z: Values, u: Values) -> Derivatives:
        """The slopes of the `draw` z."""
        return (normal.quantile_slope(b, z, u),)

    def curvatures(
        self, b: Values, m: Values, z: Values, draw_slopes: Derivatives, price: Values
    ) -> Derivatives:
        """The second derivatives of log P − price · z, for the `draw` z and a fixed price."""
        (s,) = draw_slopes
        mills = normal.scaled_density(b) / m
        return (-mills * (mills + b) - price * s * (z * s - b),)


class TwoSided(NamedTuple):
    """b − w < z < b. The width w may be infinite, and gives NaN unless it is positive.

    The width stands in for a lower bound, which would round away the digits of a narrow interval.
    `OneSided` describes the methods.
    """

    width: Values

    def mantissa(self, b: Values) -> Values:
        return _Mirrored.of(b, self.width).mantissa_and_slope()[0]

    def log_probability(self, b: Values, m: Values) -> Values:
        return normal.log_cdf(_Mirrored.of(b, self.width).upper, m)

    def likeliness(self, b: Values) -> Values:
        return log_interval(b, self.width)

    def slopes(self, b: Values) -> Derivatives:
        interval = _Mirrored.of(b, self.width)
        of_shift = interval.signed(interval.mantissa_and_slope()[1])
        return of_shift, interval.density * jnp.where(interval.is_mirrored, 1, interval.fall)

    def mills(self, b: Values) -> Values:
        return self.slopes(b)[0] / self.mantissa(b)

    def mills_falls(self, b: Values, mills: Values) -> Derivatives:
        at_lower = self.slopes(b)[1] / self.mantissa(b)
        a, b, w = _Mirrored.of(b, self.width).original()
        return mills * (mills + b) + w * at_lower, at_lower * (a + mills)

    def draw(self, b: Values, m: Values, u: Values) -> Values:
        interval = _Mirrored.of(b, self.width)
        below_draw = interval.below() + jnp.where(interval.is_mirrored, 1 - u, u) * m
        below_draw = jnp.minimum(below_draw, 1 - jnp.finfo(b.dtype).epsneg)
        return interval.signed(normal.quantile(interval.upper, below_draw, jnp.ones_like(u)))

    def draw_slopes(self, b: Values, m: Values, z: Values, u: Values) -> Derivatives:
        """Φ(z) = (1 − u) Φ(a) + u Φ(b), so z has slopes (1 − u) φ(a) / φ(z) and u φ(b) / φ(z)."""
        interval = _Mirrored.of(b, self.width)
        z = interval.signed(z)
        u = jnp.where(interval.is_mirrored, 1 - u, u)
        # Far in the tail z² − b² is mostly rounding, so φ(z) is taken from Φ(z) there.
        below_draw = interval.below() + u * m
        in_tail = normal.tail_mantissa(jnp.where(z < 0, -z, 0)) * _ROOT_TWO_PI / below_draw
        in_middle = exp(jnp.where(z < 0, 0, 0.5 * (z - interval.upper) * (z + interval.upper)))
        density_ratio = jnp.where(z < 0, interval.density * in_tail, in_middle)
        of_upper = u * density_ratio
        of_lower = (1 - u) * interval.fall * density_ratio
        return of_upper + of_lower, -jnp.where(interval.is_mirrored, of_upper, of_lower)

    def curvatures(
        self, b: Values, m: Values, z: Values, draw_slopes: Derivatives, price: Values
    ) -> Derivatives:
        """The second derivatives for b twice, for b and w, and for w twice."""
        s, t = draw_slopes
        mills, at_lower = (slope / m for slope in self.slopes(b))
        a, b, w = _Mirrored.of(b, self.width).original()
        return (
            -mills * (mills + b) - w * at_lower - price * (s * (z * s - b) - w * t),
            -at_lower * (a + mills) - price * t * (z * s - a),
            at_lower * (a - at_lower) - price * t * (z * t + a),
        )


Truncation = OneSided | TwoSided


def of_width(width: Values | None) -> Truncation:
    return OneSided() if width is None else TwoSided(width)


@jax.custom_jvp
def log_interval(b: Values, width: Values) -> Values:
    """log(Φ(b) − Φ(b − width)), with its slopes in closed form."""
    return _log_interval_and_slopes(b, width)[0]


@log_interval.defjvp
def _log_interval_jvp(primals: tuple, tangents: tuple) -> tuple[Values, Values]:
    value, of_b, of_w = _log_interval_and_slopes(*primals)
    return value, of_b * tangents[0] + of_w * tangents[1]


def _log_interval_and_slopes(b: Values, width: Values) -> tuple[Values, Values, Values]:
    """Each step is stored, since XLA would otherwise repeat the step for each of its uses."""
    interval = _Mirrored.of(stored(b), stored(width))
    interval = interval._replace(density=stored(interval.density), fall=stored(interval.fall))
    m, of_shift = map(stored, interval.mantissa_and_slope())
    of_width = interval.density * jnp.where(interval.is_mirrored, 1, interval.fall)
    return normal.log_cdf(interval.upper, m), interval.signed(of_shift) / m, of_width / m


class _Mirrored(NamedTuple):
    """An interval, mirrored if its middle is positive, since Φ has few digits near 1.

    Attributes:
        upper, width: The mirrored interval, cut off where no probability is left.
        density: φ(upper), on the scale of the mantissa.
        fall: φ(upper − width) / φ(upper), which is at most 1.
    """

    is_mirrored: Bool[Array, "*S"]
    upper: Values
    width: Values
    density: Values
    fall: Values

    @classmethod
    def of(cls, b: Values, width: Values) -> "_Mirrored":
        is_mirrored = 2 * b > width
        upper = jnp.where(is_mirrored, width - b, b)
        upper = jnp.where(upper > normal.REACH, normal.REACH, upper)
        widest = normal.REACH + jnp.maximum(upper, 0)
        width = jnp.where(width > widest, widest, jnp.where(width > 0, width, jnp.nan))
        fall = exp(width * (upper - width / 2))
        return cls(is_mirrored, upper, width, normal.scaled_density(upper), fall)

    def signed(self, x: Values) -> Values:
        return jnp.where(self.is_mirrored, -x, x)

    def original(self) -> tuple[Values, Values, Values]:
        """The lower bound, upper bound and width before mirroring, all finite."""
        b = jnp.where(self.is_mirrored, self.width - self.upper, self.upper)
        return jnp.where(self.is_mirrored, -self.upper, b - self.width), b, self.width

    def below(self) -> Values:
        """Φ(upper − width), on the scale of the mantissa."""
        at_lower = self.density * self.fall * _ROOT_TWO_PI
        return at_lower * normal.tail_mantissa(self.width - self.upper)

    def mantissa_and_slope(self) -> tuple[Values, Values]:
        """P and φ(upper) − φ(upper − width), both on the scale of the mantissa.

        For a narrow interval, φ(b − w) / φ(b) = Σ He_n(b) wⁿ / n! with the Hermite polynomials He,
        and P is the integral of that series.
        """
        b = self.upper
        distance = jnp.where(b < 0, -b, b)
        tail = normal.tail_mantissa(distance)
        wide = jnp.where(b < 0, tail, 1 - tail * self.density * _ROOT_TWO_PI) - self.below()

        is_narrow = self.width * jnp.maximum(distance, 1) < _NARROW
        w = jnp.where(is_narrow, self.width, 0)
        previous, term = jnp.ones_like(b), b * w
        rise, integral = jnp.zeros_like(b), previous
        for n in range(1, normal.for_precision(_SERIES_TERMS, b)):
            rise += term * (1 / math.factorial(n))
            integral += term * (1 / math.factorial(n + 1))
            previous, term = term, b * w * term - n * (w * w) * previous
        mantissa = jnp.where(is_narrow, self.density * w * integral, wide)
        return mantissa, self.density * jnp.where(is_narrow, -rise, 1 - self.fall)
