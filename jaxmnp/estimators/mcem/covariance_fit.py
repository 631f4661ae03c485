"""The M-step for a covariance with structure, which maximizes -ln det Σ - tr(Σ⁻¹S) numerically."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from jaxmnp.models.transforms import FLOOR

# The steps of Fisher scoring in one M-step. EM needs only an improvement, which the next iteration
# continues.
_SCORING_STEPS = 2
# As shares of a full step: the lengths that are tried. With zero among them, no step fits worse.
_STEP_LENGTHS = (0, 1, 0.5, 0.125, 0.02)
# Added to the information's diagonal, to keep it invertible at a perfect fit.
_LEAST_RIDGE = 1e-12


def fisher_scoring(
    covariance: Callable[[Array], Array],
    theta: Float[Array, " Q"],
    sample: Float[Array, "D D"],
    any_scale: bool = False,
) -> Float[Array, " Q"]:
    """Move θ toward the value at which `covariance(θ)` fits a sample covariance best.

    With `any_scale`, the best multiple of `covariance(θ)` is compared with the sample.
    """
    if not len(theta):
        return theta
    size = len(sample)
    identity = jnp.eye(size)

    def misfit(theta: Array) -> Array:
        cholesky = jnp.linalg.cholesky(covariance(theta))
        log_determinant = 2 * jnp.log(jnp.diag(cholesky)).sum()
        trace = jnp.trace(cho_solve((cholesky, True), sample))
        value = log_determinant + (size * jnp.log(trace) if any_scale else trace)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    def improve(theta: Array, _: None) -> tuple[Array, None]:
        inverse = jnp.linalg.inv(covariance(theta))
        derivatives = inverse @ jnp.moveaxis(jax.jacfwd(covariance)(theta), -1, 0)
        ratio = inverse @ sample
        if any_scale:
            ratio *= size / jnp.trace(ratio)
            derivatives -= jnp.einsum("qii->q", derivatives)[:, None, None] * identity / size
        score = jnp.einsum("qij,ji->q", derivatives, ratio - identity)
        information = jnp.einsum("pij,qji->pq", derivatives, derivatives)
        # Where a variance nears zero the information vanishes, and the second derivative of
        # `covariance` matters instead. The ridge is about the most that it contributes.
        ridge = 2 * jnp.linalg.norm((ratio - identity) @ inverse) + _LEAST_RIDGE
        step = jnp.linalg.solve(information + ridge * jnp.eye(len(theta)), score)
        trials = theta + np.array(_STEP_LENGTHS)[:, None] * step
        return trials[jax.vmap(misfit)(trials).argmin()], None

    theta, _ = lax.scan(improve, theta, length=_SCORING_STEPS)
    return theta


def kept_invertible(matrix: Float[Array, "D D"], variances: Array) -> Float[Array, "D D"]:
    """The matrix with no conditional variance smaller than θ allows, relative to `variances`."""
    cholesky = jnp.linalg.cholesky(matrix)
    cholesky += jnp.diag(jnp.maximum(FLOOR * jnp.sqrt(variances) - jnp.diag(cholesky), 0))
    return cholesky @ cholesky.T
