"""Polynomials, and float64 `exp` and `log` as plain arithmetic.

XLA's own float64 versions are not vectorized, or not well, on the CPU. These are, and they fuse
with their neighbours. `benchmarks/special.py` measures the gain. An accelerator, or float32, gets
the built-in ones, since a TPU rejects these bit casts. Only the exponent goes through bit
operations, so autodiff is right even where it loses the custom rules.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

_LN2 = math.log(2)
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_EXP_SERIES = [1 / math.factorial(k) for k in range(12)]
_ATANH_SERIES = [2 / (2 * k + 1) for k in range(9)]


def polynomial(coefficients: Sequence[float], x: Float[Array, "*S"]) -> Float[Array, "*S"]:
    """Σ c_k x^k, as two interleaved Horner chains, which the processor runs side by side."""
    square = x * x

    def horner(terms: Sequence[float]) -> Array:
        total = terms[-1] * square
        for term in terms[-2:0:-1]:
            total = (total + term) * square
        return total + terms[0]

    return horner(coefficients[::2]) + x * horner(coefficients[1::2])


def _chosen(x: Array, arithmetic: Callable, built_in: Callable) -> Array:
    if x.dtype != jnp.float64:
        return built_in(x)
    return lax.platform_dependent(x, cpu=arithmetic, default=built_in)


@jax.custom_jvp
def exp(x: Float[Array, "*S"]) -> Float[Array, "*S"]:
    """e^x for x < 709. On a CPU in float64 it levels off at e^-700 rather than reach zero."""
    return _chosen(x, _arithmetic_exp, lax.exp)


@jax.custom_jvp
def log(x: Float[Array, "*S"]) -> Float[Array, "*S"]:
    """The logarithm of a positive number below 1e307; meaningless for any other."""
    return _chosen(x, _arithmetic_log, lax.log)


exp.defjvps(lambda tangent, value, x: tangent * value)
log.defjvps(lambda tangent, value, x: tangent / x)


def sum_of_logs(terms: Float[Array, "S R"], bound: float) -> Float[Array, " R"]:
    """Of terms whose logs are within ±`bound`. One log does, if their product cannot overflow."""
    if len(terms) * bound < math.log(jnp.finfo(terms.dtype).max) / 2:
        return log(terms.prod(0))
    return log(terms).sum(0)


def _arithmetic_exp(x: Array) -> Array:
    x = jnp.where(x < -700, -700, x)
    k = lax.round(x * (1 / _LN2), lax.RoundingMethod.TO_NEAREST_EVEN)
    # Adding 2^52 leaves the biased exponent in the low bits.
    bits = lax.bitcast_convert_type(k + (2.0**52 + 1023), jnp.int64) << 52
    return lax.bitcast_convert_type(bits, jnp.float64) * polynomial(_EXP_SERIES, x - k * _LN2)


def _arithmetic_log(x: Array) -> Array:
    bits = lax.bitcast_convert_type(x, jnp.int64)
    k = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = x * lax.bitcast_convert_type((1023 - k) << 52, jnp.float64)
    s = (mantissa - 1) / (mantissa + 1)
    return k.astype(jnp.int32).astype(x.dtype) * _LN2 + s * polynomial(_ATANH_SERIES, s * s)
