"""The log of a mean over draws, and its gradient, in memory that does not grow with the draws."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxmnp.numerics.autodiff import on_primals
from jaxmnp.numerics.devices import unrounded_products
from jaxmnp.numerics.qmc import QMCDraws
from jaxmnp.simulators.base import IMPOSSIBLE

# From the inputs, the constants and a batch's number, to each row's share of the log of its
# decision maker's weighted probability, under R draws.
Batch = Callable[[PyTree, PyTree, Array], Float[Array, "B R"]]


class Mean(NamedTuple):
    """The log of a mean, and the effective sample size (Σw)² / Σw² of its terms."""

    log: Float[Array, " B"]
    effective_draws: Float[Array, " B"]


@eqx.filter_custom_jvp
def log_mean(
    inputs: PyTree,
    constants: PyTree,
    same_person: Array | None,
    draws: Any,
    points: QMCDraws,
    *,
    batch: Batch,
    size: int,
) -> Mean:
    """For each row, the log of the mean over draws of its decision maker's weighted probability.

    Every input leads with B, and is differentiated; the constants are not. `same_person` sums over
    the rows of a person, if anyone has several. `draws` is one number, or one for each row.
    The `points` say how many batches to take, and whether the gradient is wanted.
    """
    return _accumulate(inputs, constants, same_person, draws, points, batch, size, False)[0]


@log_mean.def_jvp
@unrounded_products()
def _log_mean_jvp(primals: tuple, tangents: tuple, *, batch: Batch, size: int) -> tuple:
    same_person = primals[2]
    mean, gradient = on_primals(_with_gradient, *primals, batch, size)
    # An input that is not being differentiated has None for its tangent.
    slopes = jax.tree.structure(gradient).flatten_up_to(tangents[0])  # type: ignore[attr-defined]
    tangent = jnp.zeros_like(mean.log)
    for g, t in zip(jax.tree.leaves(gradient), slopes, strict=True):
        if t is not None and g.size:
            tangent += (g * t).reshape(len(tangent), -1).sum(1)
    return mean, Mean(
        tangent if same_person is None else same_person @ tangent, jnp.zeros_like(tangent)
    )


class Weights(NamedTuple):
    """Sums of weights, relative to the largest so far, so that long panels don't underflow."""

    log_largest: Float[Array, " B"]
    total: Float[Array, " B"]
    squares: Float[Array, " B"]

    @classmethod
    def none(cls, like: Array) -> "Weights":
        zeros = jnp.zeros(len(like), like.dtype)
        return cls(zeros - jnp.inf, zeros, zeros)

    def add(
        self, logs: Float[Array, "B R"], first: Array, draws: Any
    ) -> tuple["Weights", Float[Array, "B R"], Float[Array, " B"]]:
        """The sums with a batch that begins at draw `first`, the batch's own relative weights, and
        the factor by which any earlier weighted sum must shrink."""
        used = first + jnp.arange(logs.shape[1]) < jnp.reshape(draws, (-1, 1))
        logs = jnp.where(used, logs, -jnp.inf)
        largest = lax.stop_gradient(jnp.maximum(self.log_largest, logs.max(1)))
        weight = jnp.exp(logs - largest[:, None])
        shrink = jnp.exp(self.log_largest - largest)
        total = self.total * shrink + weight.sum(1)
        squares = self.squares * shrink**2 + (weight * weight).sum(1)
        return Weights(largest, total, squares), weight, shrink

    @property
    def effective_draws(self) -> Float[Array, " B"]:
        return lax.stop_gradient(self.total**2 / self.squares)


def scaled(tree: PyTree, factor: Float[Array, " B"]) -> PyTree:
    return jax.tree.map(lambda x: x * factor.reshape(-1, *[1] * (x.ndim - 1)), tree)


def _with_gradient(
    inputs: PyTree,
    constants: PyTree,
    same_person: Array | None,
    draws: Any,
    points: QMCDraws,
    batch: Batch,
    size: int,
) -> tuple[Mean, PyTree]:
    """The gradient is zero unless the points are `for_gradient`."""
    accumulate = partial(_accumulate, inputs, constants, same_person, draws, points, batch, size)
    wanted = points.for_gradient
    if wanted is None:
        return accumulate(True)
    zeros = jax.tree.map(jnp.zeros_like, inputs)
    return lax.cond(wanted, lambda: accumulate(True), lambda: (accumulate(False)[0], zeros))


def _accumulate(
    inputs: PyTree,
    constants: PyTree,
    same_person: Array | None,
    draws: Any,
    points: QMCDraws,
    batch: Batch,
    size: int,
    with_gradient: bool,
) -> tuple[Mean, PyTree]:
    def add(i: Array, state: tuple[Weights, PyTree]) -> tuple[Weights, PyTree]:
        sums, gradient = state
        if with_gradient:
            logs, pullback = jax.vjp(lambda x: batch(x, constants, i), inputs)
        else:
            logs = batch(inputs, constants, i)
        sums, weight, shrink = sums.add(
            logs if same_person is None else same_person @ logs, i * size, draws
        )
        if with_gradient:
            gradient = jax.tree.map(jnp.add, scaled(gradient, shrink), pullback(weight)[0])
        return sums, gradient

    sums = Weights.none(jax.tree.leaves(inputs)[0])
    gradient = jax.tree.map(jnp.zeros_like, inputs) if with_gradient else ()
    sums, gradient = lax.fori_loop(0, points.batches(draws, size), add, (sums, gradient))
    value = sums.log_largest + jnp.log(sums.total / draws)
    value = jnp.where(sums.log_largest < IMPOSSIBLE / 2, -jnp.inf, value)
    return Mean(value, sums.effective_draws), scaled(gradient, 1 / sums.total)
