"""Simulating random parameters and error components (Train, 1995, §III).

Utilities are U = Xb + XMη + Tμ, with T diagonal, and η and μ independent standard normal.

1. Draw η (`engine/mixed.py`, which passes the resulting utility differences in an `Occasion`),
   and μ_i for the chosen alternative i (`log_probability`).
2. Multiply Φ(ARG_{i−j}) over the other alternatives j (`log_product`).
3. Average over the draws (`engine/averaging.py`).

In a panel the engine keeps η for a person, and multiplies over occasions before it averages. The
paper's derivatives come from automatic differentiation. Tilting, at the end, is not in the paper.
"""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmnp import validation
from jaxmnp.numerics import normal
from jaxmnp.simulators import max_utility
from jaxmnp.simulators.base import ConditionalProbability, Draws, Occasion, Simulator
from jaxmnp.simulators.orthant import CERTAIN

# Tilting approximates the greatest of n standard normals by a normal. For n near 100, the mean of
# that maximum is about log(n) divided by this number, which has no unit.
_SOFT_MAXIMUM_SHARPNESS = 1.8
# The standard deviation of the greatest of those normals, in standard deviations of one error.
_MAXIMUM_SD = 0.45


class ErrorPartition(Simulator):
    """Train's error-partitioning simulator of probit choice probabilities.

    With U_j = V_j(η) + t_j μ_j and independent standard normal μ, alternative i is chosen with
    probability

        P_i = E[ Π_{j≠i} Φ((V_i(η) + t_i μ_i − V_j(η)) / t_j) ].

    Only η and μ_i are simulated. The result is unbiased and smooth in the parameters, and the
    random terms may have any distribution. If the kernel's errors are correlated, the simulator
    draws η and then proceeds as `MaxUtility` does.

    Args:
        draws: Draws per case, or per person in a panel. By default `fit` chooses the number. Sobol
            points do best at a power of two.
        points: "sobol" or "halton", both scrambled, "antithetic" or "random". The points are
            randomized apart for each case or person.
        centring: In a panel, centre each person's draws on the posterior of their random terms.
        inner_draws: In a panel, the draws of what varies by occasion, such as μ_i, for each draw of
            the person's terms: at most 16. By default 16, or 8 if nobody has over 8 cases. The
            paper takes 1.
        tilting: With independent errors, centre the draws of μ_i where alternative i would be
            chosen. That reduces the noise when the alternatives are many.

    Example:
        >>> probit = jm.fit(jm.Probit("gcost + wait", covariance=jm.Independent()), data)
        >>> probit.predict(simulator=jm.ErrorPartition(draws=512)).mean().round(2).to_dict()
        {'air': 0.29, 'train': 0.31, 'bus': 0.13, 'car': 0.27}

    References:
        Train (1995), section III, and footnote 5 for correlated errors.
    """

    tilting: bool = eqx.field(static=True)

    _integrates_normal_terms: ClassVar[bool] = False

    def __init__(
        self,
        *,
        draws: int | None = None,
        points: str = "sobol",
        centring: bool = True,
        inner_draws: int | None = None,
        tilting: bool = False,
    ) -> None:
        super().__init__(draws=draws, points=points, centring=centring, inner_draws=inner_draws)
        self.tilting = validation.switch("tilting", tilting)

    def _conditional_probability(self, independent: bool) -> ConditionalProbability:
        if not independent:
            return max_utility.FORMULA  # footnote 5
        return _TILTED_FORMULA if self.tilting else _FORMULA


def log_probability(occasion: Occasion, draws: Draws) -> Float[Array, " R"]:
    """The log of the paper's SR_i for each draw."""
    t = jnp.sqrt(jnp.diag(occasion.covariance))
    mu = normal.ndtri(draws.uniform[0])
    return log_product(occasion, t, mu)


def log_product(
    occasion: Occasion, t: Float[Array, " D+1"], mu: Float[Array, " R"]
) -> Float[Array, " R"]:
    """Step 2: log Π_{j≠i} Φ(ARG_{i−j}), given μ_i. The chosen alternative is first in `t`."""
    arg = (t[0] * mu - occasion.differences) / t[1:, None]
    return jnp.where(occasion.active[:, None], normal.log_ndtr(arg), 0).sum(0)


def _error_variances(padded: Float[Array, "J J"]) -> Float[Array, "J J"]:
    """T², from Σ = t_base² 11' + diag(t²). Two alternatives share their one variance equally."""
    count = len(padded)
    diagonal = jnp.diag(padded)
    if count == 2:
        base_variance = diagonal.sum() / 2
    else:
        base_variance = (padded.sum() - diagonal.sum()) / ((count - 1) * (count - 2))
    return jnp.diag(jnp.where(diagonal == 0, base_variance, diagonal - base_variance))


def _tilted_log_probability(occasion: Occasion, draws: Draws) -> Float[Array, " R"]:
    """Importance sampling with μ_i ~ N(shift, 1), which is unbiased for any shift."""
    t = jnp.sqrt(jnp.diag(occasion.covariance))
    z = normal.ndtri(draws.uniform[0])
    shift = _mean_if_chosen(occasion, t)
    return log_product(occasion, t, z + shift) - shift * (z + shift / 2)


def _mean_if_chosen(occasion: Occasion, t: Float[Array, " D+1"]) -> Float[Array, " R"]:
    """Roughly the mean of μ_i, given that i is chosen.

    The greatest unchosen utility is taken as normal, around a soft maximum of the unchosen means.
    """
    scale = t[1:].mean()
    differences = jnp.where(occasion.active[:, None], occasion.differences, -CERTAIN * scale)
    soft_maximum = jax.nn.logsumexp(differences * (_SOFT_MAXIMUM_SHARPNESS / scale), axis=0)
    maximum = scale / _SOFT_MAXIMUM_SHARPNESS * soft_maximum
    margin_sd = jnp.hypot(t[0], _MAXIMUM_SD * scale)
    return t[0] / margin_sd * normal.mills(-maximum / margin_sd)


_FORMULA = ConditionalProbability(
    log_probability, dimension=lambda contrasts: 1, error_covariance=_error_variances
)
_TILTED_FORMULA = _FORMULA._replace(log_probability=_tilted_log_probability)
