"""Simulating the maximum utility of the alternatives not chosen (Train, 1995, §II).

Utilities are U ~ N(V, Ω). The chosen alternative is i, and U_N holds the others' utilities.

1. Draw U_N from its marginal distribution (`_draw_unchosen`).
2. Find the maximum K of U_N, and the mean α and standard deviation σ of U_i given U_N.
3. Take Φ((α − K) / σ) (`log_probability`).
4. Average over the draws (`engine/averaging.py`).

`log_sequence` is the form for panels in footnote 3.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmnp.numerics import linalg, normal
from jaxmnp.numerics.arrays import largest
from jaxmnp.simulators.base import ConditionalProbability, Draws, Occasion, Simulator
from jaxmnp.simulators.orthant import CERTAIN


class MaxUtility(Simulator):
    """Train's maximum-utility simulator of probit choice probabilities.

    The simulator draws the utilities U_N of the alternatives not chosen. Given U_N, the chosen
    utility is normal with mean α and standard deviation σ, so alternative i has probability

        P_i = E[ Φ((α(U_N) − max U_N) / σ) ].

    The result is unbiased and positive. It has kinks where the best unchosen alternative changes.
    Random terms must be normal. In a panel, each choice is conditioned on the utilities drawn for
    the person's earlier choices.

    Args:
        draws: Draws per case, or per person in a panel. By default `fit` chooses the number. Sobol
            points do best at a power of two.
        points: "sobol" or "halton", both scrambled, "antithetic" or "random". The points are
            randomized apart for each case or person.
        centring: Not used by this simulator.
        inner_draws: Not used by this simulator.

    Example:
        >>> probit = jm.fit(jm.Probit("gcost + wait", covariance=jm.Independent()), data)
        >>> probit.predict(simulator=jm.MaxUtility(draws=512)).mean().round(2).to_dict()
        {'air': 0.29, 'train': 0.31, 'bus': 0.13, 'car': 0.27}

    References:
        Train (1995), section II, and footnote 3 for panels.
    """

    _any_distribution: ClassVar[bool] = False
    _filters: ClassVar[bool] = True

    def _log_sequence(self, occasions: Occasion, loadings: Array, uniform: Array) -> Array:
        return log_sequence(occasions, loadings, uniform)

    def _conditional_probability(self, independent: bool) -> ConditionalProbability:
        return FORMULA


class _Draw(NamedTuple):
    """R draws of the unchosen utilities.

    Attributes:
        margin: (α − K) / σ.
        normals: The independent standard normals behind U_N.
        cholesky: The Cholesky factor of Ω, with the chosen alternative last.
    """

    margin: Float[Array, " R"]
    normals: Float[Array, "D R"]
    cholesky: Float[Array, "D+1 D+1"]


def _draw_unchosen(occasion: Occasion, uniform: Float[Array, "D R"]) -> _Draw:
    """Steps 1 and 2, with utilities measured from V_i.

    With the chosen alternative last, the last row of the Cholesky factor gives both α and σ.
    """
    available = jnp.append(occasion.active, True)
    omega = jnp.roll(occasion.covariance, -1, axis=(0, 1))
    omega = jnp.where(available[:, None] & available, omega, jnp.eye(len(available)))
    cholesky = linalg.factor(omega)

    normals = normal.ndtri(uniform)
    errors = cholesky[:, :-1] @ normals
    unchosen = occasion.differences + errors[:-1]  # U_N
    alpha = errors[-1]
    sigma = cholesky[-1, -1]

    maximum = largest(jnp.where(occasion.active[:, None], unchosen, -jnp.inf), axis=0)  # K
    # The only available alternative is chosen for certain.
    maximum = jnp.where(occasion.active[0], maximum, alpha - CERTAIN * sigma)
    return _Draw((alpha - maximum) / sigma, normals, cholesky)


def log_probability(occasion: Occasion, draws: Draws) -> Float[Array, " R"]:
    """Step 3: log Φ((α − K) / σ) for each draw."""
    return normal.log_ndtr(_draw_unchosen(occasion, draws.uniform).margin)


class _Terms(NamedTuple):
    """The normal distribution of a person's η, given the utilities drawn so far."""

    mean: Float[Array, "M R"]
    covariance: Float[Array, "M M"]


def log_sequence(
    occasions: Occasion, loadings: Float[Array, "T D+1 M"], uniform: Float[Array, "T D+1 R"]
) -> Float[Array, " R"]:
    """Footnote 3: each occasion is conditioned on the utilities drawn for earlier occasions.

    Earlier utilities matter only through the person's η. So a Kalman filter carries the mean and
    covariance of η, in place of the covariance of all utilities over time.
    """

    def one_occasion(eta: _Terms, inputs: tuple) -> tuple[_Terms, Array]:
        occasion, f, u = inputs
        # Simulate this choice, given the earlier utilities.
        conditioned = occasion._replace(
            differences=occasion.differences + (f[1:] - f[0]) @ eta.mean,
            covariance=occasion.covariance + f @ eta.covariance @ f.T,
        )
        draw = _draw_unchosen(conditioned, u[:-1])
        # Draw the chosen utility, standardized, from the normal truncated below at K.
        chosen = -normal.quantile(draw.margin, normal.mantissa(draw.margin), u[-1])
        # Condition η on all of this occasion's utilities.
        chosen_last = jnp.roll(f, -1, axis=0) * jnp.append(occasion.active, True)[:, None]
        gain = eta.covariance @ chosen_last.T @ linalg.inverse(draw.cholesky).T
        updated = _Terms(
            mean=eta.mean + gain @ jnp.concatenate([draw.normals, chosen[None]]),
            covariance=eta.covariance - gain @ gain.T,
        )
        return updated, normal.log_ndtr(draw.margin)

    size = loadings.shape[-1]
    prior = _Terms(
        mean=jnp.zeros((size, uniform.shape[-1]), uniform.dtype),
        covariance=jnp.eye(size, dtype=uniform.dtype),
    )
    _, logs = lax.scan(one_occasion, prior, (occasions, loadings, uniform))
    return logs.sum(0)


def _covariance_of_levels(padded: Float[Array, "J J"]) -> Float[Array, "J J"]:
    """A nonsingular Ω whose differences from the base have covariance Σ.

    §II works on utilities and not on their differences, and Σ padded with zeros is singular. An
    error that all alternatives share changes no choice, so one is added. The shared error's
    variance is such that independent errors of equal variance come back as they were.
    """
    count = len(padded)
    centred = padded - padded.mean(0) - padded.mean(1)[:, None] + padded.mean()
    return centred + jnp.trace(centred) / (count * (count - 1))


FORMULA = ConditionalProbability(
    log_probability,
    dimension=lambda contrasts: contrasts,
    error_covariance=_covariance_of_levels,
    smooth=False,
)
