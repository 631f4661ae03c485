"""Importance sampling of a person's η around its posterior, by Laplace's approximation.

Any proposal leaves the simulator unbiased, so the posterior need only be near enough. It is that of
a logit whose differences have the kernel's variances, which for the logit kernel is the true one.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmnp.numerics import elementary, linalg

_STEPS = 25
# A standard normal z is stretched to z (_WIDTH + _TAIL z²). A posterior's tails can be as wide as
# the prior's, and a normal proposal would leave the weights there unbounded.
_WIDTH, _TAIL = 1.0, 0.04
_LOGISTIC_VARIANCE = jnp.pi**2 / 3


def propose(
    centre: Float[Array, " M"], root: Float[Array, "M M"], z: Float[Array, "M R"]
) -> tuple[Float[Array, "M R"], Float[Array, " R"]]:
    """η from standard normals, and the log of its prior density over its proposal density."""
    eta = centre[:, None] + root @ (z * (_WIDTH + _TAIL * z * z))
    ratio = 0.5 * (z * z - eta * eta) + elementary.log(_WIDTH + 3 * _TAIL * z * z)
    return eta, ratio.sum(0) + jnp.log(jnp.diag(root)).sum()


def laplace(
    gaps: Callable[[Float[Array, "B M"]], Float[Array, "B N"]],
    variance: Float[Array, "B S D"],
    active: Float[Array, "B S D"],
    link: Float[Array, "B B"] | None,
    size: int,
) -> tuple[Float[Array, "B M"], Float[Array, "B M M"]]:
    """The mode of each slot's person, and the Cholesky factor of the covariance there.

    `gaps` gives, for an η in each slot, its rivals' utilities less the chosen ones'. `variance` is
    that of the rest of each gap. The search is Gauss-Newton's, with a step that halves on failure.
    """
    sharpness, identity = (
        jnp.sqrt(_LOGISTIC_VARIANCE / variance),
        jnp.eye(size, dtype=variance.dtype),
    )

    def total(x: Array) -> Array:
        return x if link is None else jnp.tensordot(link, x, 1)

    def fit(eta: Array) -> tuple[Array, Array, Array]:
        gap, linear = jax.linearize(lambda x: gaps(x) * sharpness, eta)
        slopes = jax.vmap(lambda unit: linear(jnp.broadcast_to(unit, eta.shape)), 0, -1)(identity)
        gap = jnp.where(active, gap, -jnp.inf)
        log_total = jnp.logaddexp(0, jax.nn.logsumexp(gap, axis=-1))
        shares = jnp.exp(gap - log_total[..., None])[..., None]
        mean = (shares * slopes).sum(2)
        information = jnp.einsum("bsdm,bsdn->bmn", shares * slopes, slopes - mean[:, :, None])
        value = -total(log_total.sum(1)) - 0.5 * (eta * eta).sum(1)
        covariance = jax.vmap(linalg.inverse)(total(information) + identity)
        return value, -total(mean.sum(1)) - eta, covariance

    def improve(_: Array, state: tuple) -> tuple:
        best, length = state
        eta, value, gradient, covariance = best
        eta = eta + length[:, None] * jnp.einsum("bmn,bn->bm", covariance, gradient)
        trial = (eta, *fit(eta))
        better = (trial[1] > value) & jnp.isfinite(trial[3]).all((1, 2))
        best = jax.tree.map(lambda a, b: jnp.where(better, a.T, b.T).T, trial, best)
        return best, jnp.where(better, jnp.minimum(2 * length, 1), length / 2)

    zeros = jnp.zeros((len(variance), size), variance.dtype)
    prior = (zeros, zeros[:, 0] - jnp.inf, zeros, jnp.broadcast_to(identity, (*zeros.shape, size)))
    (mode, _, _, covariance), _ = lax.fori_loop(0, _STEPS, improve, (prior, zeros[:, 0] + 1))
    return mode, jax.vmap(linalg.factor)(covariance)
