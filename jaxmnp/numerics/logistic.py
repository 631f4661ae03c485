"""The probability that a standard logistic error lies between two bounds.

For the logistic distribution function Λ, and bounds a < b,

    Λ(b) − Λ(a) = Λ(b) Λ(−a) (1 − exp(a − b)),

which loses no digits in either tail.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmnp.numerics.elementary import exp, log, polynomial, stored

Values = Float[Array, "*S"]

# For bounds that are closer than this, a series gives 1 − exp(a − b) to float64's precision.
_NARROW = 0.1
_SERIES = [1 / math.factorial(n + 1) for n in range(10)]


@jax.custom_jvp
def log_between(lower: Values, minus_upper: Values) -> Values:
    """log(Λ(b) − Λ(a)), given a and −b, for a < b. An absent bound is a very negative number."""
    return _log_and_slopes(lower, minus_upper)[0]


@log_between.defjvp
def _log_between_jvp(primals: tuple, tangents: tuple) -> tuple[Values, Values]:
    value, of_lower, of_minus_upper = _log_and_slopes(*primals)
    return value, of_lower * tangents[0] + of_minus_upper * tangents[1]


def _log_and_slopes(*bounds: Values) -> tuple[Values, ...]:
    bounds = tuple(map(stored, bounds))
    minus_width = bounds[0] + bounds[1]
    is_narrow = minus_width > -_NARROW
    small = jnp.where(is_narrow, minus_width, 0)
    ratio = stored(exp(minus_width))
    share = stored(jnp.where(is_narrow, -small * polynomial(_SERIES, small), 1 - ratio))
    # Λ(−x) = exp(−max(x, 0)) / (1 + exp(−|x|)), in which nothing overflows.
    decays = [stored(exp(jnp.where(x > 0, -x, x))) for x in bounds]
    value = log(share / ((1 + decays[0]) * (1 + decays[1])))
    slopes = []
    for x, decay in zip(bounds, decays, strict=True):
        value -= jnp.where(x > 0, x, 0)
        slopes.append(-jnp.where(x > 0, 1, decay) / (1 + decay) - ratio / share)
    return value, *slopes
