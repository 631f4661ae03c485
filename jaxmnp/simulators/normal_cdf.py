"""GHK for plain multivariate normal probabilities."""

import math
from numbers import Real

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxmnp import validation
from jaxmnp.errors import ModelError
from jaxmnp.numerics import linalg
from jaxmnp.numerics.devices import unrounded_products
from jaxmnp.numerics.qmc import QMCDraws, make_points
from jaxmnp.runtime.blocks import block_positions, map_traced
from jaxmnp.simulators import ghk
from jaxmnp.simulators.orthant import Orthant, rarest_first

# Draws for each probability, unless the simulator says otherwise. No fit chooses the number here,
# so it is large.
_DEFAULT_DRAWS = 4096
# In machine epsilons: how far rounding may take an eigenvalue of a correlation matrix below zero.
_ROUNDING = 100
# GHK takes a lower bound as the upper bound less a width. An upper bound this many times as far out
# would cost the lower bound its digits, so then the variable's sign is reversed.
_LOPSIDED = 100


def mvn_logcdf(
    upper: Float[ArrayLike, "... D"],
    covariance: Float[ArrayLike, "... D D"],
    simulator: ghk.GHK | None = None,
    *,
    lower: Float[ArrayLike, "... D"] | None = None,
    mean: Float[ArrayLike, "... D"] = 0.0,
    seed: int | PRNGKeyArray = 0,
) -> Float[Array, "..."]:
    """log P(lower < x ≤ upper) for x ~ N(mean, covariance), accurate far into the tails.

    GHK simulates the probability. Leading axes broadcast. The function works under `jit`, `grad`
    and `vmap`, in JAX's current precision.

    Args:
        upper: The upper bounds, which may be infinite.
        covariance: A positive semidefinite matrix.
        simulator: A `GHK`, for other options than its defaults with 4,096 draws.
        lower: The lower bounds, which may be infinite, and by default are. If one is not below
            its upper bound, the probability is 0.
        mean: The mean of x.
        seed: The seed of the draws: a whole number, or a JAX key, which may be traced. Repeat with
            other seeds to measure the simulation error.

    Returns:
        An array with the shape of the leading axes.

    Example:
        >>> covariance = 0.5 + 0.5 * np.eye(4)
        >>> round(float(jm.mvn_logcdf(np.full(4, -10.0), covariance)))
        -89

    References:
        See `GHK`.
    """
    simulator = ghk.GHK() if simulator is None else simulator
    validation.instance("simulator", simulator, ghk.GHK, "GHK(draws=256)")
    upper = jnp.asarray(upper, float)
    covariance = jnp.asarray(covariance, float)
    size = upper.shape[-1] if upper.ndim else 0
    if size == 0 or covariance.shape[-2:] != (size, size):
        raise ModelError(
            f"Bounds of shape {upper.shape} and a covariance of shape {covariance.shape} do not "
            "match. Give bounds of shape (..., D) and a covariance of shape (..., D, D)."
        )
    mean = jnp.asarray(mean, float)
    lower = None if lower is None else jnp.asarray(lower, float)
    try:
        shape = jnp.broadcast_shapes(
            upper.shape, () if lower is None else lower.shape, mean.shape, covariance.shape[:-1]
        )
    except (TypeError, ValueError) as error:
        raise ModelError(f"The bounds, mean and covariance do not broadcast: {error}") from None
    if shape[-1] != size:
        raise ModelError(
            f"The mean or the lower bounds have {shape[-1]} variables, and the covariance has "
            f"{size}. Give the variables on the last axis."
        )
    if not isinstance(covariance, jax.core.Tracer):
        _check_covariance(np.asarray(covariance))
    if math.prod(shape) == 0:
        return jnp.zeros(shape[:-1], upper.dtype)
    bounds: tuple[Array, ...] = (upper - mean,)
    if lower is not None:
        # The width is taken before the mean can round its digits away.
        bounds += (lower - mean, jnp.where(lower >= upper, 0, upper - lower))
    bounds = tuple(jnp.broadcast_to(part, shape) for part in bounds)
    return _logcdf(simulator, bounds, covariance, _points(simulator, size - 1, seed))


def mvn_cdf(
    upper: Float[ArrayLike, "... D"],
    covariance: Float[ArrayLike, "... D D"],
    simulator: ghk.GHK | None = None,
    *,
    lower: Float[ArrayLike, "... D"] | None = None,
    mean: Float[ArrayLike, "... D"] = 0.0,
    seed: int | PRNGKeyArray = 0,
) -> Float[Array, "..."]:
    """P(lower < x ≤ upper) for x ~ N(mean, covariance): the exponential of `mvn_logcdf`.

    Args:
        upper: The upper bounds, which may be infinite.
        covariance: A positive semidefinite matrix.
        simulator: A `GHK`, for other options than its defaults with 4,096 draws.
        lower: The lower bounds, which may be infinite, and by default are. If one is not below
            its upper bound, the probability is 0.
        mean: The mean of x.
        seed: The seed of the draws: a whole number, or a JAX key, which may be traced. Repeat with
            other seeds to measure the simulation error.

    Returns:
        An array with the shape of the leading axes, which broadcast.

    Example:
        >>> covariance = 0.5 + 0.5 * np.eye(4)
        >>> round(float(jm.mvn_cdf(np.zeros(4), covariance)), 3)  # exactly 1/5
        0.2
        >>> round(float(jm.mvn_cdf(np.ones(2), np.eye(2), lower=-1)), 3)  # 0.683 squared
        0.466
    """
    return jnp.exp(mvn_logcdf(upper, covariance, simulator, lower=lower, mean=mean, seed=seed))


def _points(simulator: ghk.GHK, dimension: int, seed: int | PRNGKeyArray) -> QMCDraws:
    draws = simulator.draws or _DEFAULT_DRAWS
    if isinstance(seed, Real):
        return make_points(simulator.points, dimension, draws, validation.generator(seed, "mvn"))
    key = validation.random_key(seed, "seed=")
    return make_points(simulator.points, dimension, draws, np.random.default_rng(0)).redrawn(key)


def _check_covariance(covariance: np.ndarray) -> None:
    variances = np.diagonal(covariance, axis1=-2, axis2=-1)
    if np.isfinite(covariance).all() and (variances > 0).all():
        scale = np.sqrt(variances)
        correlation = covariance / scale[..., None] / scale[..., None, :]
        slack = _ROUNDING * np.finfo(covariance.dtype).eps
        symmetric = np.allclose(correlation, correlation.swapaxes(-1, -2), rtol=0, atol=slack**0.5)
        if symmetric and (np.linalg.eigvalsh(correlation) > -slack).all():
            return
    raise ModelError(
        "The covariance must be finite, symmetric and positive semidefinite, with positive "
        "variances. Check that it is not a Cholesky factor, and that the bounds come first."
    )


@jax.jit
@unrounded_products()
def _logcdf(
    simulator: ghk.GHK, bounds: tuple[Array, ...], covariance: Array, points: QMCDraws
) -> Array:
    """The `bounds` are the upper bounds less the mean, and then any lower bounds and widths."""
    *shape, size = bounds[0].shape
    count = math.prod(shape)
    # Indexing, not broadcasting, keeps a shared covariance from being copied for every event.
    matrix_of_event = np.arange(math.prod(covariance.shape[:-2])).reshape(covariance.shape[:-2])
    matrix_of_event = np.broadcast_to(matrix_of_event, shape).ravel()
    covariance = (covariance + covariance.swapaxes(-1, -2)).reshape(-1, size, size) / 2

    positions = block_positions(np.arange(count))
    blocks = ([part.reshape(-1, size)[positions] for part in bounds], matrix_of_event[positions])
    values = map_traced(_block_logcdf, (simulator, covariance, points), blocks)
    return values.ravel()[:count].reshape(shape)


def _block_logcdf(shared: tuple[ghk.GHK, Array, QMCDraws], block: tuple[list, Array]) -> Array:
    """Order and tilt each event of a block, and simulate them all with the same draws."""
    simulator, covariances, points = shared
    bounds, matrices = block
    upper, *others = (part.T for part in bounds)
    covariance = jnp.moveaxis(covariances[matrices], 0, -1)
    is_empty = (upper == -jnp.inf).any(0)
    orthant = Orthant(upper, covariance).restricted(~jnp.isinf(upper))
    if others:
        lower, width = others
        is_undefined = (jnp.isnan(lower) | jnp.isnan(upper)).any(0)
        is_empty |= ((width == 0) | (lower == jnp.inf)).any(0)
        orthant = _two_sided(lower, upper, width, covariance, ~is_undefined & ~is_empty)
    if simulator.ordering:
        orthant = orthant.permuted(rarest_first(orthant))
    event, _ = orthant.standardized()
    draw_id = jnp.zeros(upper.shape[1], jnp.int32)
    value = ghk.simulated(event, simulator._tilt(event), points, draw_id)
    value = jnp.where(is_empty, -jnp.inf, value)
    return jnp.where(is_undefined, jnp.nan, value) if others else value


def _two_sided(lower: Array, upper: Array, width: Array, covariance: Array, used: Array) -> Orthant:
    """The boxes with finite upper bounds. A box that is not `used` becomes a certain event."""
    deviations = jnp.sqrt(linalg.diagonal(covariance))
    is_reversed = upper > _LOPSIDED * jnp.maximum(jnp.abs(lower), deviations)
    upper = jnp.where(is_reversed, -lower, upper)
    covariance = jnp.where(is_reversed[:, None] == is_reversed, covariance, -covariance)
    return Orthant(upper, covariance, width).restricted(jnp.isfinite(upper) & used)
