"""Weighted means over draws, batch by batch, in memory that does not grow with the draws."""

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

# The matrix that sums over each person's rows, or None if nobody has several.
SamePerson = Float[Array, "B B"] | None


class LogProbabilities(NamedTuple):
    """For each row of a block, the log probability of all the choices of the row's person.

    Attributes:
        effective_draws: The effective sample size (Σw)² / Σw², or None if no random term is drawn.
    """

    logs: Float[Array, " B"]
    effective_draws: Any = None


def person_totals(same_person: SamePerson, by_row: Array) -> Array:
    """For each row, the sum over all the rows of its person."""
    return by_row if same_person is None else jnp.tensordot(same_person, by_row, 1)


def weighted_means(
    of_batch: Callable, zeros: PyTree, like: Array, draws: Any, points: QMCDraws, size: int
) -> tuple[LogProbabilities, PyTree]:
    """The log of the mean weight of each row's draws, and some weighted means over those draws.

    From the number of a batch of `size` draws, `of_batch` gives their log weights, and a function
    from their weights to weighted sums that are laid out as `zeros`. The array `like` gives the
    number of rows and the precision.
    """

    def add(batch: Array, state: tuple) -> tuple:
        # All sums are relative to the largest weight so far, so that long panels don't underflow.
        old_largest, total, squares, sums = state
        logs, weighted_sums = of_batch(batch)
        used = batch * size + jnp.arange(logs.shape[1]) < jnp.reshape(draws, (-1, 1))
        logs = jnp.where(used, logs, -jnp.inf)
        largest = lax.stop_gradient(jnp.maximum(old_largest, logs.max(1)))
        weight = jnp.exp(logs - largest[:, None])
        shrink = jnp.exp(old_largest - largest)
        total = total * shrink + weight.sum(1)
        squares = squares * shrink**2 + (weight * weight).sum(1)
        sums = jax.tree.map(jnp.add, _scaled(sums, shrink), weighted_sums(weight))
        return largest, total, squares, sums

    zero = jnp.zeros(len(like), like.dtype)
    start = (zero - jnp.inf, zero, zero, zeros)
    largest, total, squares, sums = lax.fori_loop(0, points.batches(draws, size), add, start)
    logs = jnp.where(largest < IMPOSSIBLE / 2, -jnp.inf, largest + jnp.log(total / draws))
    return LogProbabilities(logs, lax.stop_gradient(total**2 / squares)), _scaled(sums, 1 / total)


def _scaled(tree: PyTree, factor: Float[Array, " B"]) -> PyTree:
    return jax.tree.map(lambda x: x * factor.reshape(-1, *[1] * (x.ndim - 1)), tree)


@eqx.filter_custom_jvp
def log_mean(
    inputs: PyTree,
    constants: PyTree,
    same_person: SamePerson,
    draws: Any,
    points: QMCDraws,
    *,
    batch: Batch,
    size: int,
) -> LogProbabilities:
    """For each row, the log of the mean over draws of its decision maker's weighted probability.

    Every input leads with B, and is differentiated; the constants are not. `draws` is one number,
    or one for each row. The `points` say how many batches to take, and if the gradient is wanted.
    """
    return _accumulate((inputs, constants, same_person, draws, points), batch, size, False)[0]


@log_mean.def_jvp
@unrounded_products()
def _log_mean_jvp(primals: tuple, tangents: tuple, *, batch: Batch, size: int) -> tuple:
    same_person = primals[2]
    mean, gradient = on_primals(_with_gradient, primals, batch, size)
    # An input that is not being differentiated has None for its tangent.
    slopes = jax.tree.structure(gradient).flatten_up_to(tangents[0])  # type: ignore[attr-defined]
    tangent = jnp.zeros_like(mean.logs)
    for g, t in zip(jax.tree.leaves(gradient), slopes, strict=True):
        if t is not None and g.size:
            tangent += (g * t).reshape(len(tangent), -1).sum(1)
    return mean, LogProbabilities(person_totals(same_person, tangent), jnp.zeros_like(tangent))


def _with_gradient(arguments: tuple, batch: Batch, size: int) -> tuple[LogProbabilities, PyTree]:
    """`log_mean` of these arguments, and its gradient: zero if the points ask for none."""
    inputs, *_, points = arguments
    accumulate = partial(_accumulate, arguments, batch, size)
    wanted = points.for_gradient
    if wanted is None:
        return accumulate(True)
    zeros = jax.tree.map(jnp.zeros_like, inputs)
    return lax.cond(wanted, lambda: accumulate(True), lambda: (accumulate(False)[0], zeros))


def _accumulate(arguments: tuple, batch: Batch, size: int, with_gradient: bool) -> tuple:
    """The gradient of `log_mean` is the weighted mean of the gradients of the draws' logs."""
    inputs, constants, same_person, draws, points = arguments

    def of_batch(number: Array) -> tuple[Array, Callable]:
        if not with_gradient:
            return person_totals(same_person, batch(inputs, constants, number)), lambda weight: ()
        logs, pullback = jax.vjp(lambda x: batch(x, constants, number), inputs)
        return person_totals(same_person, logs), lambda weight: pullback(weight)[0]

    zeros = jax.tree.map(jnp.zeros_like, inputs) if with_gradient else ()
    return weighted_means(of_batch, zeros, jax.tree.leaves(inputs)[0], draws, points, size)
