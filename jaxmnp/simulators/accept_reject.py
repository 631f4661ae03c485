"""The accept-reject simulator (Lerman and Manski, 1981)."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmnp.numerics import linalg, normal
from jaxmnp.simulators.base import IMPOSSIBLE, ConditionalProbability, Draws, Occasion, Simulator


class AcceptReject(Simulator):
    """The share of draws of the utilities in which the chosen alternative wins.

    It is unbiased, but can be zero, and is a step function of the parameters. So it serves for
    comparisons and prediction, and `fit` refuses it.
    """

    _continuous: ClassVar[bool] = False

    def _conditional_probability(self, independent: bool) -> ConditionalProbability:
        return _FORMULA


def _log_probability(occasion: Occasion, draws: Draws) -> Float[Array, " R"]:
    differences = occasion.differences + linalg.factor(occasion.differenced()) @ normal.ndtri(
        draws.uniform
    )
    beaten = (occasion.active[:, None] & (differences > 0)).any(0)
    return jnp.where(beaten, IMPOSSIBLE, 0).astype(differences.dtype)


_FORMULA = ConditionalProbability(_log_probability, lambda contrasts: contrasts, smooth=False)
