"""The log of a mean over draws, and its gradient, in memory that does not grow with the draws."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxmnp.simulators.base import IMPOSSIBLE

# From the inputs, the constants and a batch's number, to each slot's log probability under R draws
# and the log importance weight of each draw.
Batch = Callable[[PyTree, PyTree, Array], tuple[Float[Array, "B R"], Float[Array, "B R"]]]


@eqx.filter_custom_jvp
def log_mean(
    inputs: PyTree, constants: PyTree, link: Array | None, draws: Any, *, batch: Batch, size: int
) -> Float[Array, " B"]:
    """For each slot, the log of the mean over draws of its unit's weighted probability.

    Every input leads with B, and is differentiated; the constants are not. `link` is the B × B
    matrix that sums over the slots of a unit, if any unit has several.
    """
    return _accumulate(inputs, constants, link, draws, batch, size, False)[0]


@log_mean.def_jvp
def _log_mean_jvp(primals: tuple, tangents: tuple, *, batch: Batch, size: int) -> tuple:
    inputs, constants, link, draws = primals
    value, gradient = _accumulate(inputs, constants, link, draws, batch, size, True)
    slopes = jax.tree.leaves(tangents[0], is_leaf=lambda t: t is None)
    tangent = jnp.zeros_like(value)
    for g, t in zip(jax.tree.leaves(gradient), slopes, strict=True):
        if t is not None and g.size:
            tangent += (g * t).reshape(len(value), -1).sum(1)
    return value, tangent if link is None else link @ tangent


def _scaled(tree: PyTree, factor: Float[Array, " B"]) -> PyTree:
    return jax.tree.map(lambda x: x * factor.reshape(-1, *[1] * (x.ndim - 1)), tree)


def _accumulate(
    inputs: PyTree,
    constants: PyTree,
    link: Array | None,
    draws: Any,
    batch: Batch,
    size: int,
    with_gradient: bool,
) -> tuple[Float[Array, " B"], PyTree]:
    def add(i: Array, state: tuple) -> tuple:
        top, total, gradient = state
        if with_gradient:
            logs, pull, extra = jax.vjp(lambda x: batch(x, constants, i), inputs, has_aux=True)
        else:
            logs, extra = batch(inputs, constants, i)
        logs = (logs if link is None else link @ logs) + extra
        logs = jnp.where(i * size + jnp.arange(size) < draws, logs, -jnp.inf)
        # Weights are held relative to the largest so far, so that long panels don't underflow.
        new_top = lax.stop_gradient(jnp.maximum(top, logs.max(1)))
        weight, fade = jnp.exp(logs - new_top[:, None]), jnp.exp(top - new_top)
        if with_gradient:
            gradient = jax.tree.map(jnp.add, _scaled(gradient, fade), pull(weight)[0])
        return new_top, total * fade + weight.sum(1), gradient

    first = jax.tree.leaves(inputs)[0]
    zeros = jnp.zeros(len(first), first.dtype)
    state = (zeros - jnp.inf, zeros, jax.tree.map(jnp.zeros_like, inputs) if with_gradient else ())
    top, total, gradient = lax.fori_loop(0, (draws + size - 1) // size, add, state)
    value = jnp.where(top < IMPOSSIBLE / 2, -jnp.inf, top + jnp.log(total / draws))
    return value, _scaled(gradient, 1 / total)
