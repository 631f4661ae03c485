"""An event that bounds x ~ N(0, Σ), and how to arrange the event so that GHK needs few draws."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmnp.numerics import linalg, normal, truncation
from jaxmnp.simulators.ghk_sweep import Event

# A bound this many standard deviations out holds with probability 1, to the last bit.
CERTAIN = normal.REACH
# The search for a tilt gives up after this many Newton steps, and usually needs far fewer.
_NEWTON_STEPS = 40
# The search ends when a relative step is below the machine epsilon to this power. Newton's method
# converges quadratically, so the error that then remains is near rounding.
_TOLERANCE_POWER = 0.4
# Full steps can jump between two bounds for ever, so a two-sided search tries these shares of one.
_STEP_LENGTHS = tuple(0.5**halvings for halvings in range(12))


class Orthant(NamedTuple):
    """B events upper − width < x < upper, along the last axis.

    A width may be infinite. Events with no `width` at all are one-sided, and quicker to simulate.
    """

    upper: Float[Array, "D B"]
    covariance: Float[Array, "D D B"]
    width: Float[Array, "D B"] | None = None

    def restricted(self, active: Bool[Array, "D B"]) -> "Orthant":
        """Replace each inactive variable by an independent one that is sure to obey its bounds."""
        identity = jnp.eye(len(active), dtype=self.covariance.dtype)[..., None]
        covariance = jnp.where(active[:, None] & active, self.covariance, identity)
        width = None if self.width is None else jnp.where(active, self.width, jnp.inf)
        return Orthant(jnp.where(active, self.upper, CERTAIN), covariance, width)

    def permuted(self, order: Int[Array, "D B"]) -> "Orthant":
        cases = jnp.arange(order.shape[1])
        width = None if self.width is None else self.width[order, cases]
        covariance = self.covariance[order[:, None], order, cases]
        return Orthant(self.upper[order, cases], covariance, width)

    def standardized(self) -> tuple[Event, Float[Array, "D B"]]:
        """The event as a − w < (I + C) z < a with z ~ N(0, I), and the scales that divide x."""
        unit_lower, scales = linalg.cholesky(self.covariance)
        upper = self.upper / scales
        width = None if self.width is None else scaled_width(self.width, scales)
        return Event(upper, unit_lower, jnp.zeros_like(upper), width), scales


def finite_part(width: Float[Array, "*S"]) -> Float[Array, "*S"]:
    """Zero in place of each infinite width. Such a width has no slope, and 0 · ∞ would be NaN."""
    return jnp.where(jnp.isinf(width), 0, width)


def scaled_width(width: Float[Array, "*S"], scales: Float[Array, "*S"]) -> Float[Array, "*S"]:
    """width / scales, with a gradient that an infinite width does not make NaN."""
    return jnp.where(width == jnp.inf, jnp.inf, finite_part(width) / scales)


def covariance_gradient(
    unit_lower: Float[Array, "D D B"],
    of_scales: Float[Array, "D B"],
    of_unit_lower: Float[Array, "D D B"],
    loadings: Float[Array, "D J B"],
) -> Float[Array, "J J B"]:
    """From a gradient for the event of `Orthant.standardized`, to the gradient for a covariance Ω.

    `of_scales` is the gradient for the logs of the scales through a and w, which they divide.
    The event's variables over their scales are `loadings` times variables of covariance Ω. With
    U = I + C and W = U⁻¹ loadings, the gradient is W'PW, made symmetric. P is the lower triangle of
    U'Ū with its diagonal halved, where Ū is the gradient for U (Murray, 2016).
    """
    positions = jnp.arange(len(unit_lower))[:, None]
    identity = jnp.eye(len(unit_lower), dtype=unit_lower.dtype)[..., None]
    of_unit_lower = jnp.where((positions > positions.T)[..., None], of_unit_lower, 0)
    # Multiplying a row of U and its bounds alike leaves the event as it is.
    of_diagonal = of_scales - (of_unit_lower * unit_lower).sum(1)
    of_factor = of_unit_lower + identity * of_diagonal
    columns = (identity + unit_lower).swapaxes(0, 1)

    def add_row(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        w, total = state
        earlier = (linalg.row(unit_lower, k)[:, None] * w).sum(0)
        w = linalg.with_row(w, k, linalg.row(loadings, k) - earlier)
        p = (linalg.row(columns, k)[:, None] * of_factor).sum(0)
        p = jnp.where(positions < k, p, jnp.where(positions == k, p / 2, 0))
        return w, total + linalg.row(w, k)[:, None] * (p[:, None] * w).sum(0)

    zeros = jnp.zeros((loadings.shape[1], *loadings.shape[1:]), unit_lower.dtype)
    _, total = lax.fori_loop(0, len(unit_lower), add_row, (jnp.zeros_like(loadings), zeros))
    return (total + total.swapaxes(0, 1)) / 2


def rarest_first(orthant: Orthant) -> Int[Array, "D B"]:
    """The order of Genz and Bretz.

    Each step takes the variable least likely to obey its bounds, given that the earlier variables
    sit at their truncated means.
    """
    upper, covariance, width = lax.stop_gradient(orthant)
    positions = jnp.arange(len(upper))[:, None]
    floor = linalg.least_variance(covariance)

    def take_next(state: tuple, _: None) -> tuple[tuple, Array]:
        upper, covariance, taken = state
        scale = jnp.sqrt(jnp.maximum(linalg.diagonal(covariance), floor))
        bound = jnp.nan_to_num(upper / scale)
        bounds = truncation.of_width(None if width is None else scaled_width(width, scale))
        pick = jnp.argmin(jnp.where(taken, jnp.inf, bounds.likeliness(bound)), axis=0)
        picked = positions == pick
        column = jnp.where(picked, covariance / scale, 0).sum(1)
        bounds, bound = jax.tree.map(lambda x: jnp.where(picked, x, 0).sum(0), (bounds, bound))
        upper += column * bounds.mills(bound)
        return (upper, covariance - column[:, None] * column, taken | picked), pick

    state = (upper, covariance, jnp.zeros(upper.shape, bool))
    _, order = lax.scan(take_next, state, length=len(upper))
    return order


def minimax_tilt(event: Event) -> Float[Array, "D B"]:
    """Botev's (2017) means for the draws, which keep the relative error bounded in the tails.

    The `event` is not yet tilted. With m(b) minus the mean of a standard normal that is truncated
    as the event says, his saddle point is μ = -C'm(b), where b = a + (C + C' + CC') m(b).
    Any μ leaves GHK unbiased, so a case for which Newton's method fails is simply not tilted.
    """
    upper, unit_lower, _, width = event
    bounds = truncation.of_width(width)
    coupling = unit_lower + unit_lower.swapaxes(0, 1) + (unit_lower[:, None] * unit_lower).sum(2)
    b = _saddle(upper, coupling, bounds)
    is_solved = jnp.isfinite(b).all(0)
    ratio = jnp.where(is_solved, bounds.mills(jnp.where(is_solved, b, 0)), 0)
    return -(unit_lower * ratio[:, None]).sum(0)


def _newton_solve(coupling: Array, mills_fall: Array, vector: Array) -> Array:
    """Solve (I − K m′(b)) x = vector, whose matrix is the Jacobian of b − K m(b)."""
    identity = jnp.eye(len(vector), dtype=vector.dtype)[..., None]
    return linalg.solve(identity + coupling * jnp.clip(mills_fall, 0, 1), vector)


class _Search(NamedTuple):
    steps: Array | int
    b: Float[Array, "D B"]
    moving: Bool[Array, " B"]


@jax.custom_jvp
def _saddle(
    upper: Float[Array, "D B"], coupling: Float[Array, "D D B"], bounds: truncation.Truncation
) -> Float[Array, "D B"]:
    """The solution of b = a + K m(b), or NaN."""
    tolerance = jnp.finfo(upper.dtype).eps ** _TOLERANCE_POWER

    def unfinished(search: _Search) -> Array:
        return (search.steps < _NEWTON_STEPS) & search.moving.any()

    def residual(b: Array, ratio: Array) -> Array:
        return upper + (coupling * ratio).sum(1) - b

    def newton_step(search: _Search) -> _Search:
        b = search.b
        ratio = bounds.mills(b)
        step = _newton_solve(coupling, bounds.mills_falls(b, ratio)[0], residual(b, ratio))
        moving = (jnp.abs(step) > tolerance * (1 + jnp.abs(b))).any(0)
        if isinstance(bounds, truncation.TwoSided):
            lengths = jnp.asarray(_STEP_LENGTHS, b.dtype)
            trials = b + lengths[:, None, None] * step
            errors = (jax.vmap(residual)(trials, bounds.mills(trials)) ** 2).sum(1)
            step *= jnp.where(moving, lengths[errors.argmin(0)], 1)
        return _Search(search.steps + 1, b + step, moving)

    start = _Search(0, upper, jnp.ones(upper.shape[1], bool))
    end = lax.while_loop(unfinished, newton_step, start)
    return jnp.where(end.moving, jnp.nan, end.b)


@_saddle.defjvp
def _saddle_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """By the implicit function theorem."""
    _, coupling, bounds = primals
    upper_change, coupling_change, width_changes = tangents
    solution = _saddle(*primals)
    b = jnp.where(jnp.isfinite(solution).all(0), solution, CERTAIN)
    ratio = bounds.mills(b)
    with_b, *with_width = bounds.mills_falls(b, ratio)
    change = upper_change + (coupling_change * ratio).sum(1)
    for fall, width_change in zip(with_width, width_changes, strict=True):
        change -= (coupling * (fall * width_change)).sum(1)
    return solution, _newton_solve(coupling, with_b, change)


def tilted(event: Event, tilt: Float[Array, "D B"]) -> tuple[Event, Float[Array, " B"]]:
    """The event in terms of z - μ, and the constant that the tilt adds to the log probability."""
    upper = event.upper - tilt - (event.unit_lower * tilt).sum(1)
    return event._replace(upper=upper, tilt=tilt), -0.5 * (tilt * tilt).sum(0)
