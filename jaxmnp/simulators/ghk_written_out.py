"""The recursion of `ghk_sweep.py`, and its adjoint, with the loops over variables written out.

This is for an accelerator. A loop there takes several kernels for each variable, and rewrites all
the bounds in every turn. Written out, a variable takes about one kernel in each direction.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmnp.numerics import normal
from jaxmnp.numerics.elementary import stored

# In variables. A longer recursion would take long to compile.
LONGEST = 16

# Each of these is then traced once for all the variables.
_mantissa = jax.jit(normal.mantissa)
_quantile = jax.jit(normal.quantile)
_log_cdf = jax.jit(normal.log_cdf)


class Entries(NamedTuple):
    """The entries of an event's a, C and μ. Taking them apart is not repeated for each batch."""

    upper: list[Float[Array, " B"]]
    unit_lower: list[list[Float[Array, " B"]]]
    tilt: list[Float[Array, " B"]]

    @classmethod
    def of(cls, upper: Array, unit_lower: Array, tilt: Array) -> "Entries":
        below = [[unit_lower[k, j] for j in range(k)] for k in range(len(upper))]
        return cls(list(upper), below, list(tilt))


class Step(NamedTuple):
    """One variable's b, z and mantissa of Φ(b), and the uniform that drew z. The last z is 1."""

    b: Float[Array, "R B"]
    z: Float[Array, "R B"]
    m: Float[Array, "R B"]
    uniform: Float[Array, "R B"]


def forward(
    event: Entries,
    uniform: Callable[[int], Float[Array, "R B"]],
    first: Float[Array, " B"],
    log_first: Float[Array, "R B"],
) -> tuple[list[Step], Float[Array, "R B"]]:
    """The draws and their log weights, from the first variable's mantissa and log probability."""
    steps: list[Step] = []
    log_weight = log_first
    ones = jnp.ones_like(log_first)
    for k, (upper, factors) in enumerate(zip(event.upper, event.unit_lower, strict=True)):
        b = upper * ones - sum(factor * step.z for factor, step in zip(factors, steps, strict=True))
        m = _mantissa(b) if k else first * ones
        if k:
            log_weight += _log_cdf(b, m) - event.tilt[k - 1] * steps[-1].z
        if k == len(event.upper) - 1:
            steps.append(Step(b, ones, m, ones))
        else:
            u = uniform(k)
            steps.append(Step(b, stored(_quantile(b, m, u)), m, u))
    return steps, log_weight


def backward(
    event: Entries, steps: list[Step], weight: Float[Array, "R B"]
) -> list[Float[Array, "R B"]]:
    """The slopes of each draw's `weight` for each b_k."""
    slopes: dict[int, Array] = {}
    for k, (b, z, m, uniform) in reversed(list(enumerate(steps))):
        slope = weight * normal.scaled_density(b) / m
        if slopes:
            later = sum(event.unit_lower[j][k] * g for j, g in slopes.items())
            slope -= normal.quantile_slope(b, z, uniform) * (event.tilt[k] * weight + later)
        slopes[k] = stored(slope)
    return [slopes[k] for k in range(len(steps))]
