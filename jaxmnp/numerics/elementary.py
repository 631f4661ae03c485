"""Polynomials, and `exp` and `log` as plain arithmetic.

On a CPU, XLA's `exp` and `log` are not well vectorized in float64, and in float32 they spend time
on special cases. Plain arithmetic fuses with its neighbours, and `benchmarks/special.py` measures
the gain. An accelerator gets XLA's functions, since a TPU rejects the bit casts. Only the exponent
goes through bit operations, so autodiff is right even where it loses the custom rules.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

_LN2 = math.log(2)


class _Format(NamedTuple):
    """A kind of float, and the terms of the series that fill its digits.

    Attributes:
        bits, bias: The length of the float's mantissa, and what is added to its exponent.
        sqrt_half: The bits of √½.
        largest_log: Logs from minus this to this are well within the float's range.
    """

    integer: Any
    bits: int
    bias: int
    sqrt_half: int
    largest_log: float
    exp_terms: int
    atanh_terms: int


_FORMATS = {
    "float64": _Format(jnp.int64, 52, 1023, 0x3FE6A09E667F3BCD, 700, 12, 9),
    "float32": _Format(jnp.int32, 23, 127, 0x3F3504F3, 87, 8, 4),
}


def polynomial(coefficients: Sequence[float], x: Float[Array, "*S"]) -> Float[Array, "*S"]:
    """Σ c_k x^k, as two interleaved Horner chains, which the processor runs side by side."""
    square = x * x

    def horner(terms: Sequence[float]) -> Array:
        total = terms[-1] * square
        for term in terms[-2:0:-1]:
            total = (total + term) * square
        return total + terms[0]

    return horner(coefficients[::2]) + x * horner(coefficients[1::2])


def _by_platform(x: Array, arithmetic: Callable, built_in: Callable) -> Array:
    if x.dtype.name not in _FORMATS:
        return built_in(x)
    return lax.platform_dependent(x, cpu=arithmetic, default=built_in)


@jax.custom_jvp
def exp(x: Float[Array, "*S"]) -> Float[Array, "*S"]:
    """e^x. On a CPU the result levels off at e^±700, or in float32 at e^±87."""
    return _by_platform(x, _arithmetic_exp, lax.exp)


@jax.custom_jvp
def log(x: Float[Array, "*S"]) -> Float[Array, "*S"]:
    """The logarithm of a number in the range of `exp`; meaningless for any other."""
    return _by_platform(x, _arithmetic_log, lax.log)


exp.defjvps(lambda tangent, value, x: tangent * value)
log.defjvps(lambda tangent, value, x: tangent / x)


def sum_of_logs(terms: Float[Array, "S *R"], bound: float) -> Float[Array, "*R"]:
    """Σ log(terms), for logs within ±`bound`. Terms share a log if their product stays finite."""
    if not len(terms):
        return terms.sum(0)
    # The gradient divides by the square of a product.
    most = max(1, int(_FORMATS[terms.dtype.name].largest_log / 2 / max(bound, 1e-9)))
    products = -(-len(terms) // most)
    padding = [(0, -len(terms) % products)] + [(0, 0)] * (terms.ndim - 1)
    padded = jnp.pad(terms, padding, constant_values=1)
    grouped = stored(padded).reshape(-1, products, *terms.shape[1:])
    return stored(log(stored(grouped.prod(0)))).sum(0)


def stored(array: Float[Array, "*S"]) -> Float[Array, "*S"]:
    """The same array, written to memory before it is used.

    XLA would otherwise compute the array inside a sum or a product, where nothing is vectorized.
    """
    return lax.optimization_barrier(array)


def _arithmetic_exp(x: Array) -> Array:
    kind = _FORMATS[x.dtype.name]
    x = jnp.where(x < -kind.largest_log, -kind.largest_log, x)
    x = jnp.where(x > kind.largest_log, kind.largest_log, x)
    k = lax.round(x * (1 / _LN2), lax.RoundingMethod.TO_NEAREST_EVEN)
    # Adding 2^bits leaves the biased exponent in the low bits.
    bits = lax.bitcast_convert_type(k + (2.0**kind.bits + kind.bias), kind.integer) << kind.bits
    series = [1 / math.factorial(n) for n in range(kind.exp_terms)]
    return lax.bitcast_convert_type(bits, x.dtype) * polynomial(series, x - k * _LN2)


def _arithmetic_log(x: Array) -> Array:
    kind = _FORMATS[x.dtype.name]
    bits = lax.bitcast_convert_type(x, kind.integer)
    k = (bits - kind.sqrt_half) >> kind.bits
    mantissa = x * lax.bitcast_convert_type((kind.bias - k) << kind.bits, x.dtype)
    s = (mantissa - 1) / (mantissa + 1)
    series = [2 / (2 * n + 1) for n in range(kind.atanh_terms)]
    return k.astype(jnp.int32).astype(x.dtype) * _LN2 + s * polynomial(series, s * s)
