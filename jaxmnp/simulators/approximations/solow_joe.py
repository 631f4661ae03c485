"""The approximation of Solow (1990) and Joe (1995), which is eq. 4 of Bhat (2011).

    P(all) ≈ P(A_1 and A_2) Π_{i>2} [ p_i + Γ_{i,<i} Γ_{<i,<i}⁻¹ (1 - p_{<i}) ]

Each factor is the linear regression of an event's indicator on the earlier ones, all being 1.
`gumbel_mixture.py` gives the probabilities of the events A_i one and two at a time, and so Γ.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmnp import validation
from jaxmnp.numerics import linalg
from jaxmnp.numerics.linalg import row
from jaxmnp.simulators.approximations.base import Approximation, Events
from jaxmnp.simulators.approximations.gumbel_mixture import Marginals, marginals

# Each indicator's variance grows by this share of its probability. That outweighs the error in Γ,
# so an event that is all but certain gets no weight in the regression.
_RIDGE = 1e-5
# A factor below this share of p_i is curved, so that it stays positive.
_LOWER_MARGIN = 0.05
# A factor closer to 1 than this share of 1 − p_i is curved, so that it stays below 1.
_UPPER_MARGIN = 0.05
# The most orders to average over: as many as five events have. Each order costs one more pass.
_MOST_ORDERINGS = 120
# Events are sorted by their standardized bounds, times this sign.
_ORDERINGS = {"rarest": 1, "commonest": -1, "given": 0}


class SolowJoe(Approximation):
    """The Solow-Joe approximation, which Bhat's MACML uses.

    A choice is the events A_i that each other alternative has a lower utility. With p_i = P(A_i),
    and Γ the covariance matrix of the events' indicators,

        P(all) ≈ P(A_1 and A_2) Π_{i>2} [ p_i + Γ_{i,<i} Γ_{<i,<i}⁻¹ (1 − p_{<i}) ].

    The formula needs only univariate and bivariate probabilities, and is exact for two events. Its
    value depends on the events' order. A factor that would leave (0, 1] is curved back smoothly.

    Args:
        ordering: Take the "rarest" event first, the "commonest" first, or all as "given". The
            default is "rarest" for a probit. For a logit it is "given", because "rarest" biases a
            logit's variances toward zero.
        orderings: How many orders to average over. The later orders are shuffles of the first.
        components: For a logit, how many normals make up the mixture that stands for each Gumbel or
            logistic error: from 2 to 8. More are more accurate, and time grows with the cube.

    Example:
        >>> probit = jm.fit(jm.Probit("gcost + wait", covariance=jm.Independent()), data)
        >>> probit.predict(simulator=jm.SolowJoe()).mean().round(2).to_dict()
        {'air': 0.29, 'train': 0.31, 'bus': 0.13, 'car': 0.27}
        >>> method = jm.MACML(jm.SolowJoe())  # to estimate with it

    References:
        Bhat (2011), equation 4, after Solow (1990) and Joe (1995).
    """

    ordering: str | None = eqx.field(static=True)
    orderings: int = eqx.field(static=True)

    def __init__(
        self, *, ordering: str | None = None, orderings: int = 1, components: int = 5
    ) -> None:
        super().__init__(components)
        self.ordering = ordering and validation.one_of("ordering", ordering, list(_ORDERINGS))
        self.orderings = validation.whole_number("orderings", orderings, 1, _MOST_ORDERINGS)

    @property
    def _orders(self) -> int:
        return self.orderings

    def _ordering(self, logit: bool) -> str:
        return self.ordering or ("given" if logit else "rarest")

    def _order(self, events: Events) -> Int[Array, "orders E B"]:
        orthant = events.orthant()
        bounds = orthant.upper * lax.rsqrt(linalg.diagonal(orthant.covariance))
        key = bounds * _ORDERINGS[self._ordering(events.logit)]
        first_order = jnp.argsort(jnp.where(events.present, key, jnp.inf), axis=0)
        rng = np.random.default_rng(0)
        shuffles = [rng.permutation(len(key)) for _ in range(self.orderings - 1)]
        return first_order[np.array([np.arange(len(key)), *shuffles])]

    def _log_probability(
        self, events: Events, order: Int[Array, "orders E B"]
    ) -> Float[Array, " B"]:
        unordered = marginals(events, self.components)
        columns = jnp.arange(order.shape[2])

        def in_order(order: Array) -> Array:
            return solow_joe(unordered.permuted(order, columns))

        if len(order) == 1:
            return in_order(order[0])
        return jax.nn.logsumexp(lax.map(in_order, order), axis=0) - np.log(len(order)).item()

    def _describe(self, logit: bool) -> str:
        description = f"Solow-Joe, {self._ordering(logit)} order"
        if self.orderings > 1:
            description += f" and {self.orderings - 1} shuffle(s)"
        return description


def solow_joe(marginals: Marginals) -> Float[Array, " B"]:
    """Eq. 4: the log probability of all the events, taken in their order."""
    single, double, gamma = marginals
    if len(single) == 1:
        return single[0]
    if len(single) == 2:
        return double[0, 1]
    # The floor keeps products of up to four probabilities from underflowing.
    p = jnp.exp(jnp.maximum(single, jnp.log(jnp.finfo(single.dtype).tiny) / 4))
    variance = p * (1 - p + _RIDGE)
    gamma = jnp.where(jnp.eye(len(p), dtype=bool)[..., None], variance, gamma)

    # Regressing on one indicator at a time gives every factor, without inverting Γ_{<i,<i}.
    def regress_on(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        predicted, residual_covariance = state
        column = row(residual_covariance, k)
        factor = row(predicted, k)
        slope = column / jnp.maximum(row(column, k), _RIDGE / 2 * row(p, k))
        predicted = predicted + slope * (1 - factor)
        residual_covariance = residual_covariance - slope[:, None] * column
        return (predicted, residual_covariance), factor

    _, factors = linalg.scan(regress_on, (p, gamma), jnp.arange(len(p)))
    return double[0, 1] + jnp.log(_within_unit_interval(factors[2:], p[2:])).sum(0)


def _within_unit_interval(factor: Array, p: Array) -> Array:
    """Keep a factor in (0, 1]. Near either end it continues as a hyperbola, with no kink.

    The paper has no such step, but a linear regression can predict any number.
    """
    lower_margin = _LOWER_MARGIN * p
    upper_margin = _UPPER_MARGIN * (1 - p) + jnp.finfo(p.dtype).eps
    below = jnp.maximum(lower_margin - factor, 0)
    above = jnp.maximum(factor - 1 + upper_margin, 0)
    capped = jnp.where(above > 0, 1 - upper_margin / (1 + above / upper_margin), factor)
    return jnp.where(below > 0, lower_margin / (1 + below / lower_margin), capped)
