"""Stern's decomposition simulator, as Train (1995, §III) describes it.

Train splits the utilities. This file splits their differences from the chosen, of covariance Ω.

1. Find λ for which Ω − λ²I is positive definite (`_independent_variance`).
2. Draw W ~ N(mean, Ω − λ²I).
3. Integrate over Y ~ N(0, λ²I) exactly, which gives Π_j Φ(−W_j / λ).
4. Average over the draws (`engine/averaging.py`).
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmnp.numerics import linalg, normal
from jaxmnp.simulators.base import ConditionalProbability, Draws, Occasion, Simulator

# Ω⁻¹ is squared this many times. The bound on Ω's least eigenvalue is then within 4% of exact,
# even if ten eigenvalues tie.
_SQUARINGS = 6
# λ² is this share of the bound, so that Ω − λ²I stays positive definite despite rounding.
_SHARE_OF_BOUND = 0.999


class Stern(Simulator):
    """Stern's decomposition simulator of probit choice probabilities.

    The unchosen utilities less the chosen one, of covariance Ω, are written as W + Y. Y has
    independent normal elements of variance λ², just under Ω's least eigenvalue. Then

        P_i = E[ Π_{j≠i} Φ(−W_j / λ) ],

    and only W is simulated. The result is unbiased and smooth, but noisy when Ω's eigenvalues are
    uneven.

    Args:
        draws: Draws per case, or per person in a panel. By default `fit` chooses the number. Sobol
            points do best at a power of two.
        points: "sobol" or "halton", both scrambled, "antithetic" or "random". The points are
            randomized apart for each case or person.
        centring: In a panel, centre each person's draws on the posterior of their random terms.
        inner_draws: In a panel, the draws of what varies by occasion for each draw of the person's
            terms: at most 16. By default 16, or 8 if nobody has over 8 cases.

    Example:
        >>> probit = jm.fit(jm.Probit("gcost + wait", covariance=jm.Independent()), data)
        >>> probit.predict(simulator=jm.Stern(draws=512)).mean().round(2).to_dict()
        {'air': 0.29, 'train': 0.31, 'bus': 0.13, 'car': 0.27}

    References:
        Stern (1992), as described in Train (1995), section III.
    """

    def _conditional_probability(self, independent: bool) -> ConditionalProbability:
        return _FORMULA


def log_probability(occasion: Occasion, draws: Draws) -> Float[Array, " R"]:
    """Steps 1 to 3: log Π_j Φ(−W_j / λ) for each draw."""
    omega = occasion.differenced()
    lambda_squared = _independent_variance(omega)
    cholesky = linalg.factor(omega - lambda_squared * jnp.eye(len(omega)))
    w = occasion.differences + cholesky @ normal.ndtri(draws.uniform)
    logs = normal.log_ndtr(-w / jnp.sqrt(lambda_squared))
    return jnp.where(occasion.active[:, None], logs, 0).sum(0)


def _independent_variance(omega: Float[Array, "D D"]) -> Float[Array, ""]:
    """λ², from the lower bound tr(Ω^−p)^(−1/p) on the least eigenvalue, with p = 2^_SQUARINGS.

    Unlike the eigenvalue itself, the bound is smooth where eigenvalues tie.
    """
    power = linalg.inverse(omega)
    log_norm = 0.0
    for k in range(_SQUARINGS + 1):
        # Dividing by the trace keeps the powers from overflowing.
        trace = jnp.trace(power)
        power = (power / trace) @ (power / trace)
        log_norm = log_norm + jnp.log(trace) / 2**k
    return _SHARE_OF_BOUND * jnp.exp(-log_norm)


_FORMULA = ConditionalProbability(log_probability, dimension=lambda contrasts: contrasts)
