"""The recursion of `ghk_sweep.py`, and its adjoint, with the loops over variables written out.

On an accelerator, a loop takes several kernels for each variable, and rewrites all
the bounds in every turn. Written out, a variable takes about one kernel in each direction.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmnp.numerics import truncation
from jaxmnp.numerics.elementary import stored

# The most variables that are written out. A longer recursion would take long to compile.
LONGEST = 16

# These methods of a truncation are then traced once for all the variables.
_mantissa = jax.jit(lambda bounds, b: bounds.mantissa(b))
_draw = jax.jit(lambda bounds, b, m, u: bounds.draw(b, m, u))
_log_probability = jax.jit(lambda bounds, b, m: bounds.log_probability(b, m))


class Entries(NamedTuple):
    """The entries of an event's a, C, μ and widths, taken apart once for all the batches."""

    upper: list[Float[Array, " B"]]
    unit_lower: list[list[Float[Array, " B"]]]
    tilt: list[Float[Array, " B"]]
    truncations: list[truncation.Truncation]

    @classmethod
    def of(cls, upper: Array, unit_lower: Array, tilt: Array, width: Array | None) -> "Entries":
        below = [[unit_lower[k, j] for j in range(k)] for k in range(len(upper))]
        widths = [None] * len(upper) if width is None else list(width)
        return cls(list(upper), below, list(tilt), [truncation.of_width(w) for w in widths])


class Step(NamedTuple):
    """One variable's b, z and mantissa, and the uniform that drew z. The last z is 1."""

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
        bounds = event.truncations[k]
        m = _mantissa(bounds, b) if k else first * ones
        if k:
            log_weight += _log_probability(bounds, b, m) - event.tilt[k - 1] * steps[-1].z
        if k == len(event.upper) - 1:
            steps.append(Step(b, ones, m, ones))
        else:
            u = uniform(k)
            steps.append(Step(b, stored(_draw(bounds, b, m, u)), m, u))
    return steps, log_weight


def backward(
    event: Entries, steps: list[Step], weight: Float[Array, "R B"]
) -> list[Float[Array, "R B"]]:
    """The slopes of each draw's `weight` for each b_k, and then for any w_k."""
    by_variable: dict[int, list[Array]] = {}
    for k, (b, z, m, uniform) in reversed(list(enumerate(steps))):
        bounds = event.truncations[k]
        slopes = [weight * density / m for density in bounds.slopes(b)]
        if by_variable:
            later = sum(event.unit_lower[j][k] * g for j, (g, *_) in by_variable.items())
            through_z = event.tilt[k] * weight + later
            pairs = zip(slopes, bounds.draw_slopes(b, m, z, uniform), strict=True)
            slopes = [slope - of_draw * through_z for slope, of_draw in pairs]
        by_variable[k] = [stored(slope) for slope in slopes]
    return [by_variable[k][side] for side in range(len(by_variable[0])) for k in range(len(steps))]
