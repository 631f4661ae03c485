"""The accept-reject simulator (Lerman and Manski, 1981)."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmnp.numerics import linalg, normal
from jaxmnp.simulators.base import IMPOSSIBLE, ConditionalProbability, Draws, Occasion, Simulator


class AcceptReject(Simulator):
    """The share of draws of the utilities in which the chosen alternative wins.

    It is unbiased, but can be zero, and is a step function of the parameters. So it serves for
    comparisons and prediction, and `fit` refuses it.
    """

    def _rule(self, independent: bool) -> ConditionalProbability:
        return _RULE


def _log_probability(occasion: Occasion, draws: Draws) -> Float[Array, " R"]:
    differences = occasion.gap + linalg.factor(occasion.differenced()) @ normal.ndtri(draws.uniform)
    beaten = (occasion.active[:, None] & (differences > 0)).any(0)
    return jnp.where(beaten, IMPOSSIBLE, 0).astype(differences.dtype)


_RULE = ConditionalProbability(_log_probability, lambda rivals: rivals, smooth=False)
