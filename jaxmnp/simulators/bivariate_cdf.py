"""Bivariate normal probabilities, which need no draws."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmnp.errors import ModelError
from jaxmnp.numerics import bivariate


def bvn_logcdf(
    h: Float[ArrayLike, "..."], k: Float[ArrayLike, "..."], rho: Float[ArrayLike, "..."]
) -> Float[Array, "..."]:
    """log P(x ≤ h, y ≤ k) for standard normals with correlation `rho`, accurate far into the tails.

    The arguments broadcast, bounds may be infinite, and `rho` may be ±1. The function works under
    `jit`, `grad`, `hessian` and `vmap`, in JAX's current precision. A `rho` beyond ±1 is refused,
    or gives NaN if `rho` is traced.

    Args:
        h: The upper bound of x.
        k: The upper bound of y.
        rho: The correlation of x and y, from -1 to 1.

    Returns:
        An array of the shape to which the arguments broadcast.

    Example:
        >>> round(float(jm.bvn_logcdf(-10.0, -10.0, 0.5)), 1)
        -72.2
    """
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(rho))
    sizes = np.abs(np.asarray(0 if traced else rho, float))
    if (sizes > 1).any():
        raise ModelError(
            f"rho must lie between -1 and 1, but its size reaches {np.nanmax(sizes)}. Divide a "
            "covariance by both standard deviations, and give the two bounds first."
        )
    h, k, rho = (jnp.asarray(x, float) for x in (h, k, rho))
    try:
        jnp.broadcast_shapes(h.shape, k.shape, rho.shape)
    except ValueError:
        raise ModelError(
            f"h, k and rho do not broadcast: their shapes are {h.shape}, {k.shape} and {rho.shape}."
        ) from None
    return _logcdf(h, k, rho)


def bvn_cdf(
    h: Float[ArrayLike, "..."], k: Float[ArrayLike, "..."], rho: Float[ArrayLike, "..."]
) -> Float[Array, "..."]:
    """P(x ≤ h, y ≤ k) for standard normals: the exponential of `bvn_logcdf`.

    Args:
        h: The upper bound of x.
        k: The upper bound of y.
        rho: The correlation of x and y, from -1 to 1.

    Returns:
        An array of the shape to which the arguments broadcast.

    Example:
        >>> round(float(jm.bvn_cdf(0.0, 0.0, 0.5)), 4)  # exactly 1/3
        0.3333
    """
    return jnp.exp(bvn_logcdf(h, k, rho))


@jax.jit
def _logcdf(h: Array, k: Array, rho: Array) -> Array:
    invalid = jnp.isnan(h) | jnp.isnan(k) | ~(abs(rho) <= 1)
    empty = ~invalid & ((h == -jnp.inf) | (k == -jnp.inf) | ((rho == -1) & (h <= -k)))
    largest_bound = 1 / float(jnp.finfo(h.dtype).eps)
    # An empty event's own derivatives could overflow, and zero times infinity is NaN.
    h, k, rho = (
        jnp.where(empty, 0, jnp.clip(x, -largest_bound, largest_bound)) for x in (h, k, rho)
    )
    # A product, unlike a selection, passes NaN on to the gradient.
    value = bivariate.log_cdf(h, k, rho) * jnp.where(invalid, jnp.nan, 1)
    return jnp.where(empty, -jnp.inf, value)
