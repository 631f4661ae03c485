"""The approximation of Solow (1990) and Joe (1995), which is eq. 4 of Bhat (2011).

    P(all) ≈ P(A_1 and A_2) Π_{i>2} [ p_i + Γ_{i,<i} Γ_{<i,<i}⁻¹ (1 - p_{<i}) ]

Each factor is the linear regression of an event's indicator on those before it, all being 1.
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

# Added to each indicator's variance, in proportion to its probability. It outweighs the error of
# Γ, so that an all but certain event gets no say in the regression.
_RIDGE = 1e-5
# A factor is bent from this share of p_i down, and from this share of 1 - p_i short of 1 up.
_LOW, _HIGH = 0.05, 0.05
_ORDERINGS = {"rarest": 1, "commonest": -1, "given": 0}


class SolowJoe(Approximation):
    """Bhat's (2011) approximation, from the events' probabilities one and two at a time.

    It is exact for two events.

    Args:
        ordering: "rarest" or "commonest" event first, or as "given". By default the first for a
            probit and the last for a logit, whose variances "rarest" biases toward zero.
        orderings: How many orders to average over. Those after the first are shuffles of it.
        components: As for any approximation.
    """

    ordering: str | None = eqx.field(static=True)
    orderings: int = eqx.field(static=True)

    def __init__(
        self, *, ordering: str | None = None, orderings: int = 1, components: int = 5
    ) -> None:
        super().__init__(components)
        self.ordering = ordering and validation.one_of("ordering", ordering, list(_ORDERINGS))
        self.orderings = validation.whole_number("orderings", orderings, 1, 120)

    @property
    def _orders(self) -> int:
        return self.orderings

    def _ordering(self, logit: bool) -> str:
        return self.ordering or ("given" if logit else "rarest")

    def _order(self, events: Events) -> Int[Array, "orders E units"]:
        (upper, covariance), counted = events.orthant(), events.counted
        key = (
            upper
            * lax.rsqrt(linalg.diagonal(covariance))
            * _ORDERINGS[self._ordering(events.logit)]
        )
        first, rng = jnp.argsort(jnp.where(counted, key, jnp.inf), axis=0), np.random.default_rng(0)
        shuffles = [rng.permutation(len(key)) for _ in range(self.orderings - 1)]
        return first[np.array([np.arange(len(key)), *shuffles])]

    def _log_probability(
        self, events: Events, order: Int[Array, "orders E units"]
    ) -> Float[Array, " units"]:
        found, units = marginals(events, self.components), jnp.arange(order.shape[2])

        def ordered(order: Array) -> Array:
            matrices = (x[order[:, None], order, units] for x in found[1:])
            return solow_joe(Marginals(found.single[order, units], *matrices))

        if len(order) == 1:
            return ordered(order[0])
        return jax.nn.logsumexp(lax.map(ordered, order), axis=0) - np.log(len(order)).item()

    def _describe(self, logit: bool) -> str:
        shuffles = f" and {self.orderings - 1} shuffle(s)" * (self.orderings > 1)
        return f"Solow-Joe, {self._ordering(logit)} order{shuffles}"


def solow_joe(marginals: Marginals) -> Float[Array, " B"]:
    """The log probability of all the events, taken in their order."""
    single, double, covariance = marginals
    if len(single) <= 2:
        return single[0] if len(single) == 1 else double[0, 1]
    p = jnp.exp(jnp.maximum(single, jnp.log(jnp.finfo(single.dtype).tiny) / 4))
    variance = p * (1 - p + _RIDGE)
    covariance = jnp.where(jnp.eye(len(p), dtype=bool)[..., None], variance, covariance)

    def condition(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        mean, covariance = state
        column, factor = row(covariance, k), row(mean, k)
        slope = column / jnp.maximum(row(column, k), _RIDGE / 2 * row(p, k))
        return (mean + slope * (1 - factor), covariance - slope[:, None] * column), factor

    factors = linalg.scan(condition, (p, covariance), jnp.arange(len(p)))[1]
    return double[0, 1] + jnp.log(_bent(factors[2:], p[2:])).sum(0)


def _bent(factor: Array, p: Array) -> Array:
    """A regression can leave (0, 1]. Near either end it goes on as a hyperbola, with no kink."""
    low, gap = _LOW * p, _HIGH * (1 - p) + jnp.finfo(p.dtype).eps
    below, above = jnp.maximum(low - factor, 0), jnp.maximum(factor - 1 + gap, 0)
    inside = jnp.where(above > 0, 1 - gap / (1 + above / gap), factor)
    return jnp.where(below > 0, low / (1 + below / low), inside)
