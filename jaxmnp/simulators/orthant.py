"""The event x < upper for x ~ N(0, Σ), and how to arrange it so that GHK needs few draws."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmnp.numerics import linalg, normal
from jaxmnp.simulators.ghk_sweep import Event

# A bound this many standard deviations out holds with probability 1, to the last bit.
CERTAIN = 40.0
# The search for a tilt gives up after this many Newton steps. It usually needs far fewer.
_NEWTON_STEPS = 40
# It ends when a relative step is below the machine epsilon to this power. Newton's method converges
# quadratically, so the error that then remains is near rounding.
_TOLERANCE_POWER = 0.4


class Orthant(NamedTuple):
    """B events, along the last axis."""

    upper: Float[Array, "D B"]
    covariance: Float[Array, "D D B"]

    def restricted(self, active: Bool[Array, "D B"]) -> "Orthant":
        """Replace each inactive variable by an independent one that is sure to obey its bound."""
        identity = jnp.eye(len(active), dtype=self.covariance.dtype)[..., None]
        covariance = jnp.where(active[:, None] & active, self.covariance, identity)
        return Orthant(jnp.where(active, self.upper, CERTAIN), covariance)

    def permuted(self, order: Int[Array, "D B"]) -> "Orthant":
        cases = jnp.arange(order.shape[1])
        return Orthant(self.upper[order, cases], self.covariance[order[:, None], order, cases])

    def standardized(self) -> tuple[Float[Array, "D B"], Float[Array, "D D B"]]:
        """a and strictly lower C, for which the event is (I + C) z < a with z ~ N(0, I)."""
        unit_lower, scales = linalg.cholesky(self.covariance)
        return self.upper / scales, unit_lower


def covariance_gradient(
    upper: Float[Array, "D B"],
    unit_lower: Float[Array, "D D B"],
    of_upper: Float[Array, "D B"],
    of_unit_lower: Float[Array, "D D B"],
    loadings: Float[Array, "D J B"],
) -> Float[Array, "J J B"]:
    """From a gradient for the a and C of `Orthant.standardized`, to that for a covariance Ω.

    The event's variables, over their scales, are `loadings` times variables of covariance Ω. With
    U = I + C and W = U⁻¹ loadings, the gradient is W'PW, made symmetric. P is the lower triangle of
    U'Ū with its diagonal halved, where Ū is the gradient for U (Murray, 2016).
    """
    positions = jnp.arange(len(upper))[:, None]
    identity = jnp.eye(len(upper), dtype=upper.dtype)[..., None]
    of_unit_lower = jnp.where((positions > positions.T)[..., None], of_unit_lower, 0)
    # Multiplying a row of U and its bound alike leaves the event as it is.
    of_diagonal = -of_upper * upper - (of_unit_lower * unit_lower).sum(1)
    of_factor = of_unit_lower + identity * of_diagonal
    columns = (identity + unit_lower).swapaxes(0, 1)

    def add_row(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        w, total = state
        earlier = (linalg.row(unit_lower, k)[:, None] * w).sum(0)
        w = linalg.with_row(w, k, linalg.row(loadings, k) - earlier)
        p = (linalg.row(columns, k)[:, None] * of_factor).sum(0)
        p = jnp.where(positions < k, p, jnp.where(positions == k, p / 2, 0))
        return w, total + linalg.row(w, k)[:, None] * (p[:, None] * w).sum(0)

    zeros = jnp.zeros((loadings.shape[1], *loadings.shape[1:]), upper.dtype)
    _, total = lax.fori_loop(0, len(upper), add_row, (jnp.zeros_like(loadings), zeros))
    return (total + total.swapaxes(0, 1)) / 2


def rarest_first(orthant: Orthant) -> Int[Array, "D B"]:
    """The order of Genz and Bretz.

    Each step takes the variable least likely to obey its bound, given that those before it sit at
    their truncated means.
    """
    upper, covariance = lax.stop_gradient(orthant)
    positions = jnp.arange(len(upper))[:, None]
    floor = linalg.least_variance(covariance)

    def take_next(state: tuple, _: None) -> tuple[tuple, Array]:
        upper, covariance, taken = state
        scale = jnp.sqrt(jnp.maximum(linalg.diagonal(covariance), floor))
        bound = jnp.nan_to_num(upper / scale)
        pick = jnp.argmin(jnp.where(taken, jnp.inf, bound), axis=0)
        picked = positions == pick
        column = jnp.where(picked, covariance / scale, 0).sum(1)
        upper += column * normal.mills(jnp.where(picked, bound, 0).sum(0))
        return (upper, covariance - column[:, None] * column, taken | picked), pick

    state = (upper, covariance, jnp.zeros(upper.shape, bool))
    _, order = lax.scan(take_next, state, length=len(upper))
    return order


def minimax_tilt(
    upper: Float[Array, "D B"], unit_lower: Float[Array, "D D B"]
) -> Float[Array, "D B"]:
    """Botev's (2017) means for the draws, which keep the relative error bounded in the tails.

    `upper` and `unit_lower` are the a and C of `Orthant.standardized`.

    With m the Mills ratio, his saddle point is μ = -C'm(b), where b = a + (C + C' + CC') m(b).
    Any μ leaves GHK unbiased, so a case for which Newton's method fails is simply not tilted.
    """
    coupling = unit_lower + unit_lower.swapaxes(0, 1) + (unit_lower[:, None] * unit_lower).sum(2)
    bounds = _saddle(upper, coupling)
    found = jnp.isfinite(bounds).all(0)
    ratio = jnp.where(found, normal.mills(jnp.where(found, bounds, 0)), 0)
    return -(unit_lower * ratio[:, None]).sum(0)


def _newton_solve(coupling: Array, b: Array, ratio: Array, vector: Array) -> Array:
    """Solve (I − K m′(b)) x = vector, whose matrix is the Jacobian of b − K m(b)."""
    slope = jnp.clip(ratio * (ratio + b), 0, 1)
    return linalg.solve(jnp.eye(len(b), dtype=b.dtype)[..., None] + coupling * slope, vector)


class _Search(NamedTuple):
    steps: Array | int
    bounds: Float[Array, "D B"]
    moving: Bool[Array, " B"]


@jax.custom_jvp
def _saddle(upper: Float[Array, "D B"], coupling: Float[Array, "D D B"]) -> Float[Array, "D B"]:
    """The solution of b = a + K m(b), or NaN."""
    tolerance = jnp.finfo(upper.dtype).eps ** _TOLERANCE_POWER

    def unfinished(search: _Search) -> Array:
        return (search.steps < _NEWTON_STEPS) & search.moving.any()

    def newton_step(search: _Search) -> _Search:
        b = search.bounds
        ratio = normal.mills(b)
        step = _newton_solve(coupling, b, ratio, upper + (coupling * ratio).sum(1) - b)
        moving = (jnp.abs(step) > tolerance * (1 + jnp.abs(b))).any(0)
        return _Search(search.steps + 1, b + step, moving)

    start = _Search(0, upper, jnp.ones(upper.shape[1], bool))
    end = lax.while_loop(unfinished, newton_step, start)
    return jnp.where(end.moving, jnp.nan, end.bounds)


@_saddle.defjvp
def _saddle_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """By the implicit function theorem."""
    upper, coupling = primals
    upper_change, coupling_change = tangents
    solution = _saddle(upper, coupling)
    b = jnp.where(jnp.isfinite(solution).all(0), solution, CERTAIN)
    ratio = normal.mills(b)
    change = upper_change + (coupling_change * ratio).sum(1)
    return solution, _newton_solve(coupling, b, ratio, change)


def tilted(
    upper: Float[Array, "D B"], unit_lower: Float[Array, "D D B"], tilt: Float[Array, "D B"]
) -> tuple[Event, Float[Array, " B"]]:
    """The event in terms of z - μ, and the constant that this adds to its log probability."""
    event = Event(upper - tilt - (unit_lower * tilt).sum(1), unit_lower, tilt)
    return event, -0.5 * (tilt * tilt).sum(0)
