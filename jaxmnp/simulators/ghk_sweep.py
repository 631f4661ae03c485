"""The GHK recursion (Geweke; Hajivassiliou and McFadden; Keane) and its adjoint.

For independent standard normal z, the event is z_k < b_k, with b_k = a_k - Σ_{j<k} C_kj z_j.
Drawing each z_k from the normal truncated at b_k,

    E[ exp(-μ'z) ; event ] = E[ Π_k Φ(b_k) exp(-μ_k z_k) ],

which for a tilt μ of zero is the event's probability. Cases lie along the last axis. A two-sided
event also has z_k > b_k - w_k for a width w, and Φ(b_k) - Φ(b_k - w_k) takes the place of Φ(b_k).

The derivative is written out, and accumulated batch by batch beside the value. Autodiff of the
loops would store every draw; this derivative stores none, and JAX can differentiate it again.

Each expensive value is written to a buffer and read back. XLA then computes it once, and on one
thread, which for kernels this small is faster than splitting them. An accelerator takes wider
batches, and a short recursion from `ghk_written_out.py`, so that its kernels are few and large.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from jaxmnp.numerics import truncation
from jaxmnp.numerics.autodiff import on_primals
from jaxmnp.numerics.linalg import row, with_row
from jaxmnp.numerics.qmc import QMCDraws
from jaxmnp.simulators import ghk_written_out


class Event(NamedTuple):
    """a, the strictly lower triangular C, μ, whose last entry is zero, and any widths w."""

    upper: Float[Array, "D B"]
    unit_lower: Float[Array, "D D B"]
    tilt: Float[Array, "D B"]
    width: Float[Array, "D B"] | None = None

    def truncation(self, k: Array | int) -> truncation.Truncation:
        """The kind of bounds that variable k has."""
        return truncation.of_width(None if self.width is None else row(self.width, k))

    def for_each_draw(self) -> "Event":
        """The event with an axis for the draws, before that of the cases."""
        return jax.tree.map(lambda part: part[..., None, :], self)


@jax.custom_jvp
def sweep(event: Event, points: QMCDraws, draw_id: Int[Array, " B"]) -> Float[Array, " B"]:
    """The logarithm of the simulated expectation. Cases of the same `draw_id` share their draws."""
    return _sweep(event, points, draw_id, with_gradient=False)[0]


@sweep.defjvp
def _sweep_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    event, points, draw_id = primals
    value, gradient = on_primals(_sweep, event, points, draw_id, True)
    terms = zip(gradient, jax.tree.leaves(tangents[0]), strict=True)
    return value, sum((g * t).reshape(-1, len(value)).sum(0) for g, t in terms)  # type: ignore


def _sweep(
    event: Event, points: QMCDraws, draw_id: Int[Array, " B"], with_gradient: bool
) -> tuple[Float[Array, " B"], tuple[Array, ...]]:
    upper, unit_lower, tilt, width = event
    size, cases = upper.shape
    # The first variable's probability is the same for every draw.
    first, log_first = first_probability(event)
    if size == 1:
        of_upper, *of_width = (slope / first for slope in truncation.of_width(width).slopes(upper))
        return log_first, (of_upper, 0 * unit_lower, 0 * tilt, *of_width)
    shift = points.shifts(draw_id)
    dtype = upper.dtype
    batch = draws_at_a_time(points)
    entries = entries_to_write_out(event, points)
    for_each_draw = event.for_each_draw()

    def add_batch(i: Array, state: tuple) -> tuple:
        largest, total, sums, z, m, g = state

        def uniform(k: Array | int) -> Array:
            return points.uniform(row(batch_of(points, i), k), row(shift, k), dtype)

        used = (i * batch + jnp.arange(batch) < points.draws)[:, None]
        log_used = jnp.where(used, log_first, -jnp.inf)
        if entries is not None:
            steps, log_weight = ghk_written_out.forward(entries, uniform, first, log_used)
        else:
            drawn = forward(for_each_draw, uniform, z, m, log_used)
            _, z, m, log_weight = drawn
        # Weights are kept relative to the largest so far, so that none underflows.
        new_largest = lax.stop_gradient(jnp.maximum(largest, log_weight.max(0)))
        weight = jnp.exp(log_weight - new_largest)
        shrink = jnp.exp(largest - new_largest)
        total = total * shrink + (weight.sum(0) if points.widening > 1 else sum(weight))
        if not with_gradient:
            return new_largest, total, sums, z, m, g

        def with_slopes(sums: Array, g: Array) -> tuple[Array, Array]:
            # With the weight as g's last row and ones as z's, one product holds every sum needed.
            if entries is not None:
                rows = [*ghk_written_out.backward(entries, steps, weight), weight]
                draws = jnp.stack([step.z for step in steps])
                return sums * shrink + summed_products(points, jnp.stack(rows), draws), g
            g, _ = backward(for_each_draw, uniform, drawn, weight, g.at[-1].set(weight))
            return sums * shrink + summed_products(points, g, z), g

        if points.for_gradient is None:
            sums, g = with_slopes(sums, g)
        else:
            sums, g = lax.cond(points.for_gradient, with_slopes, lambda *same: same, sums, g)
        return new_largest, total, sums, z, m, g

    slope_rows = size if width is None else 2 * size
    ones = jnp.ones((slope_rows + 1, batch, cases), dtype)
    zeros = jnp.zeros(cases, dtype)
    sums = jnp.zeros((slope_rows + 1, size, cases), dtype) if with_gradient else None
    state = (zeros - jnp.inf, zeros, sums, ones[-size:], ones[-size:] * first, ones)
    count = points.batches(points.draws, batch)
    largest, total, sums, *_ = lax.fori_loop(0, count, add_batch, state)
    value = largest + jnp.log(total / points.draws)
    if not with_gradient:
        return value, ()
    means = sums / total
    is_drawn = (jnp.arange(size) < size - 1)[:, None]
    below = jnp.tri(size, k=-1, dtype=dtype)[..., None]
    gradient = (means[:size, -1], -means[:size] * below, -means[-1] * is_drawn)
    return value, gradient if width is None else (*gradient, means[size:-1, -1])


def first_probability(event: Event) -> tuple[Float[Array, " B"], Float[Array, " B"]]:
    """The mantissa and the log of the probability that the first variable obeys its bounds."""
    bounds = event.truncation(0)
    mantissa = bounds.mantissa(event.upper[0])
    return mantissa, bounds.log_probability(event.upper[0], mantissa)


def entries_to_write_out(event: Event, points: QMCDraws) -> ghk_written_out.Entries | None:
    """The event's entries, or None where loops are kept: on a CPU, and for a long recursion."""
    if points.widening == 1 or len(event.upper) > ghk_written_out.LONGEST:
        return None
    return ghk_written_out.Entries.of(*event)


def draws_at_a_time(points: QMCDraws) -> int:
    return points.batch_size(points.table.shape[-1])


def batch_of(points: QMCDraws, number: Array) -> UInt32[Array, "D R"]:
    if points.widening > 1:
        return points.batch(number, draws_at_a_time(points))
    return row(points.table, number)


def summed_products(
    points: QMCDraws, left: Float[Array, "I R B"], right: Float[Array, "J R B"]
) -> Float[Array, "I J B"]:
    """The product of each row of `left` and each row of `right`, summed over a batch of draws."""
    if points.widening > 1:
        return (left[:, None] * right).sum(2)
    # On a CPU, XLA vectorizes this sum of slices, but not the equivalent reduction.
    return sum(left[:, None, r] * right[:, r] for r in range(left.shape[1]))  # type: ignore[return-value]


class Drawn(NamedTuple):
    """For each case and draw: b, z, the mantissa of the bounds' probability, and log weight."""

    b: Float[Array, "D *S"]
    z: Float[Array, "D *S"]
    m: Float[Array, "D *S"]
    log_weight: Float[Array, "*S"]


def forward(
    event: Event,
    uniform: Callable[[Array], Float[Array, "*S"]],
    z: Float[Array, "D *S"],
    m: Float[Array, "D *S"],
    log_first: Float[Array, "*S"],
) -> Drawn:
    """Draw each z_k in turn from `uniform(k)`. The event's arrays broadcast against the draws.

    `z` and `m` are buffers. The first row of `m` and `log_first` hold the mantissa and the log of
    the first variable's probability. The last z is not drawn, and keeps its value.
    """
    columns = event.unit_lower.swapaxes(0, 1)

    def step(k: Array, state: Drawn) -> Drawn:
        b, z, m, log_weight = state
        z = with_row(z, k, event.truncation(k).draw(row(b, k), row(m, k), uniform(k)))
        b -= row(columns, k) * row(z, k)
        bounds = event.truncation(k + 1)
        m = with_row(m, k + 1, bounds.mantissa(row(b, k + 1)))
        log_probability = bounds.log_probability(row(b, k + 1), row(m, k + 1))
        log_weight += log_probability - row(event.tilt, k) * row(z, k)
        return Drawn(b, z, m, log_weight)

    start = Drawn(jnp.broadcast_to(event.upper, z.shape), z, m, log_first)
    return lax.fori_loop(0, len(z) - 1, step, start)


def backward(
    event: Event,
    uniform: Callable[[Array], Float[Array, "*S"]],
    drawn: Drawn,
    weight: Float[Array, "*S"],
    g: Float[Array, "_ *S"],
) -> tuple[Float[Array, "_ *S"], Float[Array, "D *S"]]:
    """The slopes of each draw's `weight` for the bounds, and minus its slope for each z_k.

    The slopes for each b_k, and then for any w_k, are written to the first rows of the buffer `g`.
    """
    b, z, m, _ = drawn

    def step(count: Array, state: tuple) -> tuple:
        g, through_z = state
        k = len(b) - 1 - count
        bounds = event.truncation(k)
        b_k, m_k = row(b, k), row(m, k)
        of_draw = bounds.draw_slopes(b_k, m_k, row(z, k), uniform(k))
        rows = (k, k + len(b))
        for position, density, slope in zip(rows, bounds.slopes(b_k), of_draw, strict=False):
            through_draw = jnp.where(count == 0, 0, slope * row(through_z, k))
            g = with_row(g, position, (weight * density - m_k * through_draw) / m_k)
        return g, through_z + row(event.unit_lower, k) * row(g, k)

    return lax.fori_loop(0, len(b), step, (g, event.tilt * weight))
