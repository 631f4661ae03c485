"""BFGS as one loop that JAX can trace, and so map over samples or starts."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxmnp.estimators.maximize import tolerances

# The most evaluations for one start. Most starts take under a hundred.
_EVALUATIONS = 400


def maximize(function: Callable, information: float, start: Array) -> tuple[Array, Array]:
    """θ at the maximum, and the value there. `information` is a guess, for each element of θ.

    The loop holds the line search too, so that the function is compiled once.
    """
    identity = jnp.eye(len(start))

    def trial(state: tuple) -> tuple:
        count, length, at = state
        theta, value, gradient, inverse = at
        step = inverse @ gradient
        step *= length / jnp.maximum(1, jnp.abs(step).max(initial=0))
        new_value, new_gradient = jax.value_and_grad(function)(theta + step)
        change = gradient - new_gradient
        curvature = step @ change
        away = identity - jnp.outer(step, change) / curvature
        updated = away @ inverse @ away.T + jnp.outer(step, step) / curvature
        new = (theta + step, new_value, new_gradient, jnp.where(curvature > 0, updated, inverse))
        better = (new_value >= value + 1e-4 * step @ gradient) & jnp.isfinite(new_gradient).all()
        at = jax.tree.map(lambda a, b: jnp.where(better, a, b), new, at)
        return count + 1, jnp.where(better, 1, 0.3 * length), at

    def unfinished(state: tuple) -> Array:
        count, length, (_, _, gradient, inverse) = state
        far = gradient @ inverse @ gradient > tolerances.TIGHT**2
        return (count == 0) | (far & (count < _EVALUATIONS) & (length > 1e-3))

    # With no gradient yet, the first trial evaluates the start itself.
    inverse = identity / (information + tolerances.RIDGE)
    unevaluated = (start, jnp.asarray(-jnp.inf), jnp.zeros_like(start), inverse)
    return lax.while_loop(unfinished, trial, (0, jnp.ones(()), unevaluated))[2][:2]
