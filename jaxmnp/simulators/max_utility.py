"""Simulating the maximum utility of the alternatives not chosen (Train, 1995, §II)."""

from typing import ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmnp.numerics import linalg, normal
from jaxmnp.simulators.base import ConditionalProbability, Draws, Occasion, Simulator


class MaxUtility(Simulator):
    """Draw the rivals' utilities, and take the probability that the chosen one beats their maximum.

    It is unbiased and positive, with kinks where the best rival changes. Random terms must be
    normal. A panel takes the form of footnote 3, which uses neither centring nor inner draws.
    """

    _any_distribution: ClassVar[bool] = False
    _filters: ClassVar[bool] = True

    def _log_sequence(
        self, occasions: Occasion, loadings: Float[Array, "T D+1 M"], u: Float[Array, "T D+1 R"]
    ) -> Float[Array, " R"]:
        return log_sequence(occasions, loadings, u)

    def _conditional_probability(self, independent: bool) -> ConditionalProbability:
        return FORMULA


def _lifted(padded: Float[Array, "J J"]) -> Float[Array, "J J"]:
    """A nonsingular covariance of the errors themselves, with the same differences.

    The common term that it adds is the one that gives back independent errors of equal variance.
    """
    centred = padded - padded.mean(0) - padded.mean(1)[:, None] + padded.mean()
    return centred + jnp.trace(centred) / (len(padded) * (len(padded) - 1))


def _margin(
    occasion: Occasion, u: Float[Array, "D R"]
) -> tuple[Float[Array, " R"], Float[Array, "D R"], Float[Array, "D+1 D+1"]]:
    """(α - K) / σ, the rivals' standardized draws, and the factor, with the chosen one last."""
    present = jnp.append(occasion.active, True)
    covariance = jnp.roll(occasion.covariance, -1, axis=(0, 1))
    factor = linalg.factor(jnp.where(present[:, None] & present, covariance, jnp.eye(len(present))))
    z = normal.ndtri(u)
    errors = factor[:, :-1] @ z
    best = jnp.where(occasion.active[:, None], occasion.differences + errors[:-1], -jnp.inf).max(0)
    best = jnp.where(occasion.active[0], best, errors[-1] - 40 * factor[-1, -1])
    return (errors[-1] - best) / factor[-1, -1], z, factor


def _log_probability(occasion: Occasion, draws: Draws) -> Float[Array, " R"]:
    return normal.log_ndtr(_margin(occasion, draws.uniform)[0])


def log_sequence(
    occasions: Occasion, loadings: Float[Array, "T D+1 M"], u: Float[Array, "T D+1 R"]
) -> Float[Array, " R"]:
    """Footnote 3: each occasion is conditioned on the utilities drawn for those before it.

    They matter only through the person's η, so its mean and covariance are all that is carried.
    """

    def step(state: tuple, given: tuple) -> tuple[tuple, Array]:
        (mean, covariance), (occasion, f, u) = state, given
        shifted = occasion._replace(
            differences=occasion.differences + (f[1:] - f[0]) @ mean,
            covariance=occasion.covariance + f @ covariance @ f.T,
        )
        margin, z, factor = _margin(shifted, u[:-1])
        chosen = -normal.quantile(margin, normal.mantissa(margin), u[-1])
        f = jnp.roll(f, -1, axis=0) * jnp.append(occasion.active, True)[:, None]
        gain = covariance @ f.T @ linalg.inverse(factor).T
        mean += gain @ jnp.concatenate([z, chosen[None]])
        return (mean, covariance - gain @ gain.T), normal.log_ndtr(margin)

    size = loadings.shape[-1]
    prior = (jnp.zeros((size, u.shape[-1]), u.dtype), jnp.eye(size, dtype=u.dtype))
    return lax.scan(step, prior, (occasions, loadings, u))[1].sum(0)


FORMULA = ConditionalProbability(
    _log_probability, lambda contrasts: contrasts, _lifted, smooth=False
)
