"""P(X ≤ h, Y ≤ k) for standard normals with correlation ρ, accurate however far in the tails.

With s = √(1 - ρ²), a = (k - ρh) / s and b = (h - ρk) / s, the event is a wedge in the plane of two
independent normals, and its vertex lies at R² = h² + a² = k² + b². The ray from the origin through
the vertex cuts it into one piece for (h, a) and one for (k, b), as in Owen's formula. Each is a
normal tail, a product of two, and a wedge of at most 45° beside that ray, whose mass is

    exp(-R²/2) / 2π · ∫ g(R cos θ) dθ,   where g(x) = 1 - x Φ(-x) / φ(x).

The integral is smooth for every R, so one polynomial in two variables replaces quadrature. All
terms are scaled by the density at the event's nearest point, so nothing underflows. They cancel
only when the event is a sliver, at ρ near -1 and h near -k, and there a midpoint rule takes over.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float
from numpy.polynomial import chebyshev, legendre

from jaxmnp.numerics.elementary import log, polynomial

Values = Float[Array, "..."]
Triple = tuple[Values, Values, Values]

# The polynomials take (x - _MIDPOINT) / (x + _MIDPOINT), which maps the half line to (-1, 1).
_MIDPOINT = 4.0
# The largest tan²(θ/2), at 45°.
_WIDEST = math.tan(math.pi / 8) ** 2
# φ(0).
_DENSITY_AT_ZERO = 1 / math.sqrt(2 * math.pi)
# The numbers of radii and of angles at which the series interpolate: enough for float64.
_RADIUS_POINTS = 28
_ANGLE_POINTS = 14
# The number of Gauss-Legendre points for each wedge's integral, which is smooth.
_QUADRATURE_POINTS = 12


class _Accuracy(NamedTuple):
    """Two relative errors.

    Attributes:
        series: Chebyshev terms below this share of the function are dropped.
        sliver: The midpoint rule takes over where its error is below this, and so below the error
            of cancellation.
    """

    series: float
    sliver: float


_DOUBLE = _Accuracy(series=1e-14, sliver=4e-10)
_SINGLE = _Accuracy(series=1e-7, sliver=2e-5)
# For sums over normal mixtures, whose own error is far larger.
_ROUGH = _Accuracy(series=1e-6, sliver=5e-5)


def log_cdf(
    h: Float[ArrayLike, "..."],
    k: Float[ArrayLike, "..."],
    rho: Float[ArrayLike, "..."],
    *,
    rough: bool = False,
) -> Values:
    """log P(X ≤ h, Y ≤ k), for arguments that broadcast, |ρ| ≤ 1 and bounds within ±1 / eps.

    In float64, P has an absolute error below 1e-13, and a relative one below 1e-12, or 1e-9 for ρ
    under -0.99, besides the rounding of its logarithm. With `rough`, or in float32, the errors are
    1e-6, 1e-5 and 1e-4. The value and gradient stay finite even where ρ = -1 empties the event.
    """
    dtype = jnp.result_type(h, k, rho, float)
    h, k, rho = (jnp.asarray(x, dtype) for x in (h, k, rho))
    accuracy = _DOUBLE if dtype == jnp.float64 else _SINGLE
    value, _ = _with_slopes(_ROUGH if rough else accuracy, h, k, rho)
    return value


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_slopes(accuracy: _Accuracy, h: Values, k: Values, rho: Values) -> tuple[Values, Triple]:
    """log P and its gradient."""
    point = lax.stop_gradient((h, k, rho))
    value, slopes = _evaluate(accuracy, *point)
    # These tangents are zero, but keep the derivatives exact where a loop has dropped the rule.
    zeros = _tangents(point, slopes, (h - point[0], k - point[1], rho - point[2]))
    return jax.tree.map(jnp.add, (value, slopes), zeros)


@_with_slopes.defjvp
def _with_slopes_jvp(accuracy: _Accuracy, point: Triple, steps: Triple) -> tuple:
    value, slopes = _with_slopes(accuracy, *point)
    return (value, slopes), _tangents(point, slopes, steps)


def _tangents(point: Triple, slopes: Triple, steps: Triple) -> tuple[Values, Triple]:
    """The changes in log P and in its gradient, which need no special function but the gradient."""
    h, k, rho = point
    by_h, by_k, by_rho = slopes
    dh, dk, drho = steps
    _, over_s, a, b = _conditionals(h, k, rho)
    a = a * over_s
    b = b * over_s
    change = by_h * dh + by_k * dk + by_rho * drho
    return change, (
        by_rho * (dk - rho * dh - b * drho) - by_h * (h * dh + change),
        by_rho * (dh - rho * dk - a * drho) - by_k * (k * dk + change),
        by_rho * (a * (b * drho - dk) - b * dh + rho * over_s**2 * drho - change),
    )


def _conditionals(h: Values, k: Values, rho: Values) -> tuple[Values, ...]:
    """s, 1 / s, a and b, with ρ kept off ±1 by too little to change P."""
    h = _off_zero(h)
    pole = jnp.where(rho < 0, -jnp.ones_like(rho), 1)
    from_pole = 1 - pole * rho
    least = float(jnp.finfo(rho.dtype).eps) ** 2
    from_pole = jnp.where(from_pole < least, least, from_pole)
    square = from_pole * (2 - from_pole)
    over_s = jnp.sqrt(square) / square
    # Near a pole, k - ρh would lose its digits.
    a, b = ((y - pole * x + pole * from_pole * x) / (square * over_s) for x, y in [(h, k), (k, h)])
    return square * over_s, over_s, a, b


@functools.partial(jax.jit, static_argnums=0)
def _evaluate(accuracy: _Accuracy, h: Values, k: Values, rho: Values) -> tuple[Values, Triple]:
    tail_series, ray_series, wedge_series = _series(accuracy.series)
    limits = jnp.finfo(h.dtype)
    s, over_s, a, b = _conditionals(h, k, rho)
    h = _off_zero(h)
    radius = jnp.sqrt(h * h + a * a)

    # Densities at the vertex and at the foot of the perpendicular from the origin to each edge,
    # divided by the density at the point of the event that is nearest to the origin.
    at_vertex = (a <= 0) & (b <= 0)
    low = jnp.minimum(jnp.minimum(h, k), 0)
    past_h = (h - low) * (h + low)
    past_k = (k - low) * (k + low)
    past_vertex = jnp.where(h < k, past_h + a * a, past_k + b * b)
    vertex = jnp.exp(jnp.where(at_vertex, 0, -0.5 * past_vertex))
    foot_h, foot_k = (jnp.exp(-0.5 * jnp.maximum(past, 0)) for past in (past_h, past_k))
    exponent = -0.5 * (low * low + jnp.where(at_vertex, past_vertex, 0))

    def tail(x: Values) -> Values:
        """Φ(-|x|) exp(x²/2)."""
        # Ending on a division keeps XLA from copying the polynomial into each of its users.
        return polynomial(tail_series, 1 - _mapped(abs(x))) / (abs(x) + _MIDPOINT)

    t = _mapped(radius)
    mapped = 1 - t
    by_angle = [_horner(row, mapped) for row in wedge_series]

    def piece(bound: Values, given: Values, foot: Values) -> tuple[Values, Values]:
        """One edge's share of P, and the slope of P in its bound."""
        x = abs(bound)
        y = abs(given)
        tail_x = tail(bound)
        tail_y = tail(given)
        u = jnp.minimum(x, y) * (1 / (radius + jnp.maximum(x, y)))  # tan(θ/2)
        wedge = u * _horner(by_angle, u * u * (2 / _WIDEST) - 1) * (t * t)
        # Past 45°, take the wedge that completes it to a right angle.
        wedge = vertex * jnp.where(x > y, tail_x * tail_y - wedge, wedge)
        share = jnp.where(given > 0, foot * tail_x - wedge, wedge)
        slope = jnp.where(given > 0, foot - vertex * tail_y, vertex * tail_y)
        return jnp.where(bound > 0, -share, share), _DENSITY_AT_ZERO * slope

    share_h, by_h = piece(h, a, foot_h)
    share_k, by_k = piece(k, b, foot_k)
    mass = jnp.where((h > 0) & (k > 0), 1 + share_h, share_h) + share_k

    # A sliver is the strip -k < X < h, if there is one, and a wedge whose angle has sine s.
    width = jnp.maximum(h + k, 0)
    along = 0.5 * abs(a + b)
    across = 0.25 * (h - k) ** 2
    t = _mapped(along)
    ray = t * t * polynomial(ray_series, 1 - t)
    sliver = (0.5 * _DENSITY_AT_ZERO) * width * (foot_h + foot_k) + s * vertex * ray
    # The midpoint rule serves where the leading terms of its error are small enough.
    reach = along * along + 3
    narrow = s * s * (reach + 1.5 * across) < 6 * accuracy.sliver * reach
    short = width * width * (1 + across) < 12 * accuracy.sliver
    inverse = 1 / jnp.where((rho < 0) & narrow & short, sliver, mass)

    by_rho = jnp.minimum(_DENSITY_AT_ZERO**2 * vertex * inverse * over_s, limits.max)
    return jnp.minimum(exponent - log(inverse), 0), (by_h * inverse, by_k * inverse, by_rho)


def _off_zero(h: Values) -> Values:
    """h, moved slightly if it is zero, since a vertex at the origin has no ray through it."""
    least = float(jnp.finfo(h.dtype).eps) ** 2
    return jnp.where(abs(h) < least, -least, h)


def _mapped(x: Values) -> Values:
    """1 minus the polynomials' argument. A bare quotient would cost XLA a kernel of its own."""
    return 2 * _MIDPOINT * (1 / (x + _MIDPOINT))


def _horner(coefficients: Sequence, x: Values) -> Values:
    """Σ c_k x^k for any number of coefficients, which may be arrays."""
    return functools.reduce(lambda total, c: total * x + c, coefficients[::-1])


@functools.cache
def _series(tolerance: float) -> tuple[list[float], list[float], list[list[float]]]:
    """Power series in 1 - t, with t = `_mapped(x)`, by Chebyshev interpolation on first use.

    The series are (x + _MIDPOINT) Φ(-x) exp(x²/2), g(x) / 2πt², and ∫ g(x cos θ) dθ / 2πt²u, where
    u = tan(θ/2) at the upper limit. The last has a row for each power of 2u² / _WIDEST - 1.
    """

    def moment(power: int, x: np.ndarray) -> np.ndarray:
        """∫ r^power exp(-rx - r²/2) dr over r > 0: Φ(-x) / φ(x), then g(x) without cancellation."""
        v = np.arange(-32, 34) / 8  # the nodes of a double-exponential rule
        x = x[..., None]
        r = np.exp(v - np.exp(-v)) / (1 + x)
        return (r ** (power + 1) * np.exp(-r * (x + r / 2)) * (1 + np.exp(-v))).sum(-1) / 8

    def grid(size: int) -> tuple[np.ndarray, np.ndarray]:
        """Chebyshev points, and the matrix from values there to coefficients."""
        points = chebyshev.chebpts1(size)
        return points, np.linalg.inv(chebyshev.chebvander(points, size - 1))

    def powers(terms: np.ndarray) -> np.ndarray:
        """From the coefficients of a Chebyshev series to those of a power series."""
        series = chebyshev.cheb2poly(terms)
        return np.pad(series, (0, len(terms) - len(series)))

    def shortened(values: np.ndarray) -> list[list[float]]:
        """The power series through these values, without the terms below the tolerance."""
        terms = grid(len(values))[1] @ values @ from_x.T
        large = abs(terms) > tolerance * values.min()
        # Keeping every term below and left of a large one keeps the power series as short.
        kept = np.logical_or.accumulate(np.logical_or.accumulate(large[::-1, ::-1]), 1)[::-1, ::-1]
        table = np.apply_along_axis(powers, 0, np.apply_along_axis(powers, 1, terms * kept))
        return [row[keep].tolist() for row, keep in zip(table, kept, strict=True) if keep.any()]

    mapped, from_x = grid(_RADIUS_POINTS)
    x = _MIDPOINT * (1 + mapped) / (1 - mapped)
    scale = (_DENSITY_AT_ZERO / (1 - mapped)) ** 2
    u = np.sqrt(_WIDEST * (grid(_ANGLE_POINTS)[0] + 1) / 2)[:, None]
    half = np.arctan(u)
    nodes, weights = legendre.leggauss(_QUADRATURE_POINTS)
    wedge = moment(1, x[:, None] * np.cos(half[..., None] * (1 + nodes))) @ weights * half / u
    return (
        shortened((_DENSITY_AT_ZERO * (x + _MIDPOINT) * moment(0, x))[None])[0],
        shortened((scale * moment(1, x))[None])[0],
        shortened(scale * wedge),
    )
