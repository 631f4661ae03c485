"""GHK for the box lower < x < upper, with x ~ N(0, Σ), and Botev's (2017) minimax tilting.

With Σ's Cholesky factor written as diag(s) (I + C), and standard normal z, the event is

    a_k < z_k + Σ_{j<k} C_kj z_j < b_k,    for a = lower / s and b = upper / s.

Each z_k is drawn in turn from N(μ_k, 1), truncated to those bounds, which has mass P_k. For any
tilt μ, the probability of the box is

    E[ Π_k P_k exp(μ_k² / 2 − μ_k z_k) ].

The events lie along the last axis. `orthant.py` and `ghk_sweep.py` are quicker with no lower bound.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmnp.numerics import interval, linalg
from jaxmnp.numerics.qmc import WIDE_BATCH, QMCDraws
from jaxmnp.simulators.ghk import GHK

# The search for a tilt gives up after this many Newton steps. It usually needs under ten.
_NEWTON_STEPS = 100
# Full steps can jump between the two bounds for ever, so a step tries these shares of its length.
_STEP_LENGTHS = 0.5 ** np.arange(12)
# The search ends when a relative step is below the machine epsilon to this power.
_TOLERANCE_POWER = 0.4


class Bounds(NamedTuple):
    """Intervals, whose bounds may be infinite. The width keeps the digits of a narrow one."""

    lower: Float[Array, "*S"]
    upper: Float[Array, "*S"]
    width: Float[Array, "*S"]

    def less(self, shift: Array) -> "Bounds":
        return Bounds(*jnp.broadcast_arrays(self.lower - shift, self.upper - shift, self.width))

    def over(self, scale: Array) -> "Bounds":
        """An infinite bound is left out of the division, whose gradient it would make NaN."""

        def divided(x: Array) -> Array:
            return jnp.where(jnp.isinf(x), x, jnp.where(jnp.isinf(x), 0, x) / scale)

        return jax.tree.map(divided, self)

    def log_mass(self) -> Float[Array, "*S"]:
        """That of a standard normal."""
        return interval.log_probability(*self)

    def mean(self) -> Float[Array, "*S"]:
        """That of a standard normal within the bounds: the slope of `log_mass` as they fall."""
        zeros = jnp.zeros_like(self.lower)
        return jax.jvp(lambda shift: self.less(shift).log_mass(), [zeros], [zeros + 1])[1]


def centred(lower: Array, upper: Array, mean: Array) -> Bounds:
    """The bounds less the mean. An empty interval has a width of 0."""
    return Bounds(lower - mean, upper - mean, jnp.where(lower >= upper, 0, upper - lower))


def log_probability(
    simulator: GHK, box: Bounds, covariance: Float[Array, "D D B"], points: QMCDraws
) -> Float[Array, " B"]:
    """Order and tilt each box, and simulate them all with the same draws."""
    is_undefined = (jnp.isnan(box.lower) | jnp.isnan(box.upper)).any(0)
    is_empty = ((box.width == 0) | (box.lower == jnp.inf) | (box.upper == -jnp.inf)).any(0)
    # Any box will do in the place of those, as long as its gradient is finite.
    stand_in = Bounds(-1, 1, 2)  # type: ignore[arg-type]
    box = jax.tree.map(lambda new, old: jnp.where(is_undefined | is_empty, new, old), stand_in, box)
    if simulator.ordering:
        order = _rarest_first(*lax.stop_gradient((box, covariance)))
        events = jnp.arange(order.shape[1])
        box = jax.tree.map(lambda part: part[order, events], box)
        covariance = covariance[order[:, None], order, events]
    unit_lower, scales = linalg.cholesky(covariance)
    box = box.over(scales)
    tilt = _minimax_tilt(box, unit_lower) if simulator.tilting else jnp.zeros_like(scales)
    value = _simulated(box, unit_lower, tilt, points)
    value = jnp.where(is_empty, -jnp.inf, jnp.where(jnp.isnan(scales).any(0), jnp.nan, value))
    return jnp.where(is_undefined, jnp.nan, value)


def _rarest_first(box: Bounds, covariance: Float[Array, "D D B"]) -> Int[Array, "D B"]:
    """The order of Genz and Bretz.

    Each step takes the variable least likely to obey its bounds, given that those before it sit at
    their truncated means.
    """
    positions = jnp.arange(len(covariance))[:, None]
    floor = linalg.least_variance(covariance)

    def take_next(state: tuple, _: None) -> tuple[tuple, Array]:
        box, covariance, taken = state
        scale = jnp.sqrt(jnp.maximum(linalg.diagonal(covariance), floor))
        standardized = box.over(scale)
        pick = jnp.argmin(jnp.where(taken, jnp.inf, jnp.nan_to_num(standardized.log_mass())), 0)
        picked = positions == pick
        column = jnp.where(picked, covariance / scale, 0).sum(1)
        mean = jnp.where(picked, standardized.mean(), 0).sum(0)
        return (
            box.less(column * mean),
            covariance - column[:, None] * column,
            taken | picked,
        ), pick

    state = (box, covariance, jnp.zeros(floor.shape, bool))
    return lax.scan(take_next, state, length=len(covariance))[1]


class _Search(NamedTuple):
    """`jacobian` is that of the last step."""

    steps: Array | int
    shift: Float[Array, "D B"]
    jacobian: Float[Array, "D D B"]
    moving: Bool[Array, " B"]


def _minimax_tilt(box: Bounds, unit_lower: Float[Array, "D D B"]) -> Float[Array, "D B"]:
    """Botev's saddle point is μ = C'm(t), where t = (C + C' + CC') m(t).

    Here m(t) is the mean of a standard normal between a − t and b − t. Any μ leaves GHK unbiased,
    so an event for which Newton's method fails is simply not tilted.
    """
    coupling = unit_lower + unit_lower.swapaxes(0, 1) + (unit_lower[:, None] * unit_lower).sum(2)
    end = _saddle(*lax.stop_gradient((box, coupling)))
    found = ~end.moving & jnp.isfinite(end.shift).all(0)
    shift = jnp.where(found, end.shift, 0)
    jacobian = jnp.where(found, end.jacobian, jnp.eye(len(shift), dtype=shift.dtype)[..., None])
    # One more step gives the solution its derivative, by the implicit function theorem.
    residual = jnp.where(found, _residual(box, coupling, shift), 0)
    shift += linalg.solve(jacobian, residual - lax.stop_gradient(residual))
    return jnp.where(found, (unit_lower * box.less(shift).mean()[:, None]).sum(0), 0)


def _residual(box: Bounds, coupling: Float[Array, "D D B"], shift: Array) -> Float[Array, "D B"]:
    return (coupling * box.less(shift).mean()).sum(1) - shift


def _saddle(box: Bounds, coupling: Float[Array, "D D B"]) -> _Search:
    """Solve t = K m(t) by Newton steps, each as long as leaves the least residual."""
    zeros = jnp.zeros_like(box.lower)
    identity = jnp.eye(len(zeros), dtype=zeros.dtype)[..., None]
    tolerance = jnp.finfo(zeros.dtype).eps ** _TOLERANCE_POWER
    lengths = _STEP_LENGTHS.astype(zeros.dtype)

    def unfinished(search: _Search) -> Array:
        return (search.steps < _NEWTON_STEPS) & search.moving.any()

    def newton_step(search: _Search) -> _Search:
        shift = search.shift
        mean, slope = jax.jvp(lambda shift: box.less(shift).mean(), [shift], [zeros + 1])
        jacobian = identity + coupling * jnp.clip(-slope, 0, 1)
        step = linalg.solve(jacobian, (coupling * mean).sum(1) - shift)
        trials = shift + lengths[:, None, None] * step
        residuals = jax.vmap(_residual, (None, None, 0))(box, coupling, trials)
        moving = (jnp.abs(step) > tolerance * (1 + jnp.abs(shift).max(0))).any(0)
        length = jnp.where(moving, jnp.asarray(lengths)[(residuals**2).sum(1).argmin(0)], 1)
        following = (shift + length * step, jacobian, moving)
        # An event that has finished stays put, so that its result does not depend on the others.
        kept = (jnp.where(search.moving, *pair) for pair in zip(following, search[1:], strict=True))
        return _Search(search.steps + 1, *kept)

    start = _Search(0, zeros, jnp.zeros_like(coupling), jnp.ones(zeros.shape[1], bool))
    return lax.while_loop(unfinished, newton_step, start)


def _simulated(
    box: Bounds, unit_lower: Float[Array, "D D B"], tilt: Float[Array, "D B"], points: QMCDraws
) -> Float[Array, " B"]:
    """The log of the mean weight. The draws are e = z − μ, taken in batches."""
    size, events = tilt.shape
    if size == 1:
        return box.log_mass()[0]
    box = box.less(tilt + (unit_lower * tilt).sum(1))
    shifts = points.shifts(jnp.zeros(1, jnp.int32))

    def draw_next(state: tuple[Array, Array], variable: tuple) -> tuple[tuple[Array, Array], None]:
        moved, log_weight = state
        k, bounds, column, own_tilt, uniform = variable
        bounds = bounds.less(linalg.row(moved, k))
        e = interval.quantile(bounds.lower, bounds.upper, uniform)
        return (moved + column[:, None] * e, log_weight + bounds.log_mass() - own_tilt * e), None

    def add_batch(log_total: Array, number: Array) -> tuple[Array, None]:
        table = points.batch(number, WIDE_BATCH)
        uniforms = jax.vmap(points.uniform, (0, 0, None))(table, shifts, tilt.dtype)
        # The last variable has no tilt and moves no other, so any draw of it will do.
        uniforms = jnp.pad(uniforms, ((0, 1), (0, 0), (0, 0)), constant_values=0.5)
        variables = (jnp.arange(size), box, unit_lower.swapaxes(0, 1), tilt, uniforms)
        moved = jnp.zeros((size, WIDE_BATCH, events), tilt.dtype)
        (_, log_weight), _ = linalg.scan(draw_next, (moved, moved[0]), variables)
        is_used = number * WIDE_BATCH + jnp.arange(WIDE_BATCH) < points.draws
        of_batch = jax.nn.logsumexp(jnp.where(is_used[:, None], log_weight, -jnp.inf), axis=0)
        return jnp.logaddexp(log_total, of_batch), None

    batches = jnp.arange(-(-points.capacity // WIDE_BATCH))
    log_total, _ = linalg.scan(add_batch, jnp.full(events, -jnp.inf, tilt.dtype), batches)
    return log_total - np.log(points.capacity).item() - 0.5 * (tilt * tilt).sum(0)
