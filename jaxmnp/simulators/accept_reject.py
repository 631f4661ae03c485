"""The accept-reject simulator (Lerman and Manski, 1981)."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmnp.numerics import linalg, normal
from jaxmnp.simulators.base import IMPOSSIBLE, ConditionalProbability, Draws, Occasion, Simulator


class AcceptReject(Simulator):
    """The accept-reject simulator of probit choice probabilities.

    This simulator draws all the utilities, and counts how often alternative i has the greatest:

        P_i = E[ 1(U_i > U_j for all j ≠ i) ].

    The result is unbiased, but can be zero, and is a step function of the parameters. So the
    simulator serves for comparisons and prediction, and `fit` refuses it.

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
        >>> probit.predict(simulator=jm.AcceptReject(draws=4096)).mean().round(2).to_dict()
        {'air': 0.29, 'train': 0.31, 'bus': 0.13, 'car': 0.27}

    References:
        Lerman and Manski (1981), as described in Train (1995), section II.
    """

    _continuous: ClassVar[bool] = False

    def _conditional_probability(self, independent: bool) -> ConditionalProbability:
        return _FORMULA


def log_probability(occasion: Occasion, draws: Draws) -> Float[Array, " R"]:
    """The log of 1 for each draw that is accepted, and of 0 for the others."""
    errors = linalg.factor(occasion.differenced()) @ normal.ndtri(draws.uniform)
    differences = occasion.differences + errors
    rejected = (occasion.active[:, None] & (differences > 0)).any(0)
    return jnp.where(rejected, IMPOSSIBLE, 0).astype(differences.dtype)


_FORMULA = ConditionalProbability(
    log_probability, dimension=lambda contrasts: contrasts, smooth=False
)
