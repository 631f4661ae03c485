"""Each person's log-likelihood of an ordered outcome, in their own coefficients.

A case at level k has an error between cut_k − x'v and cut_(k+1) − x'v. The cut points are among the
coefficients v that all people share. The likelihood is zero unless the cut points rise, which
truncates their normal prior.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxmnp.estimators.gibbs.logit.panel import Panel
from jaxmnp.numerics import interval

ByCase = Float[Array, "S rows"]


class _Bounds(NamedTuple):
    """The bounds of each case's error, and whether each person's cut points rise."""

    lower: ByCase
    upper: ByCase
    in_order: Bool[Array, " I"]


class OrderedPanel(Panel):
    """A `Panel` whose alternatives are levels.

    All levels above the lowest have the same `variables`, so only one level's are kept.

    Attributes:
        is_normal: Whether the error is standard normal, and not standard logistic.
    """

    is_normal: bool = eqx.field(static=True)

    def likelihoods(
        self, underlying: Float[Array, "C I"]
    ) -> tuple[Float[Array, " I"], Float[Array, "C I"]]:
        """Each person's log-likelihood, and its gradient in their v."""
        coefficients, slopes = self.coefficients(underlying)
        bounds = self._bounds(coefficients)
        logs, at_lower, at_upper = self._probability(bounds)
        at_lower *= self.weight
        at_upper *= self.weight
        is_level = self._is_level()
        in_cuts = (is_level[:-1] * at_upper - is_level[1:] * at_lower).sum(1)
        gradient = -self.constants[1:].T @ self._by_person(in_cuts)
        of_varying = self._by_person((self.variables[:, 0] * (at_lower - at_upper)).sum(1))
        gradient = gradient.at[np.array(self.varying, int)].set(of_varying)
        values = self._by_person((logs * self.weight).sum(0))
        return jnp.where(bounds.in_order, values, -jnp.inf), gradient * slopes

    def information(self, underlying: Float[Array, "C I"]) -> Float[Array, "C C I"]:
        """Minus each person's Hessian in their coefficients, carried over to their v."""
        coefficients, slopes = self.coefficients(underlying)
        bounds = self._bounds(coefficients)
        _, at_lower, at_upper = self._probability(bounds)

        def falls(level: ArrayLike) -> Float[Array, "C S rows"]:
            """Minus the gradient of the bound below this level."""
            of_constants = jnp.moveaxis(jnp.take(self.constants, level, 0, mode="clip"), -1, 0)
            return of_constants.at[np.array(self.varying, int)].set(self.variables[:, 0])

        of_lower, of_upper = falls(self.chosen), falls(self.chosen + 1)
        scores = at_lower * of_lower - at_upper * of_upper
        # Minus the Hessian of log P is the score's outer product, less the Hessian of P over P.
        left = jnp.stack([scores, of_lower, of_upper], axis=1)
        bend_of_lower = at_lower * self._slope_of_log_density(bounds.lower)
        bend_of_upper = at_upper * self._slope_of_log_density(bounds.upper)
        right = jnp.stack([scores, bend_of_lower * of_lower, -bend_of_upper * of_upper], axis=1)
        by_row = jnp.einsum("cksr,dksr->cdr", left * self.weight, right)
        return self._by_person(by_row) * slopes[:, None] * slopes

    def rules_out(self, beta: Float[Array, " K"]) -> Bool[Array, ""]:
        """Whether some cut points cross at this whitened β. NaN does not count as crossing."""
        # All people have the same gaps between cut points, so the first person's will do.
        means = self.offset[:, 0] + beta @ self.loadings[..., 0]
        return (jnp.diff(self.constants[1:] @ means) >= 0).any()

    def _is_level(self) -> Bool[Array, "J S rows"]:
        return jnp.arange(len(self.constants))[:, None, None] == self.chosen

    def _bounds(self, coefficients: Float[Array, "C I"]) -> _Bounds:
        # A person's cut points, less any random intercept.
        cuts = -(self.constants[1:, :, None] * coefficients).sum(1)
        of_varying = self._by_row(coefficients[np.array(self.varying, int)])
        index = (self.variables[:, 0] * of_varying[:, None]).sum(0)
        is_level = self._is_level()
        by_row = self._by_row(cuts)[:, None]
        lower = jnp.where(is_level[0], -jnp.inf, (is_level[1:] * by_row).sum(0) - index)
        upper = jnp.where(is_level[-1], jnp.inf, (is_level[:-1] * by_row).sum(0) - index)
        return _Bounds(lower, upper, (jnp.diff(cuts, axis=0) > 0).all(0))

    def _probability(self, bounds: _Bounds) -> interval.Probability:
        lower, upper, _ = bounds
        if self.is_normal:
            return interval.probability(lower, upper)
        # Λ(b) − Λ(a) = Λ(b) Λ(−a) (1 − exp(a − b)), which loses no digits in either tail.
        share = -jnp.expm1(lower - upper)
        odds = jnp.exp(lower - upper) / share
        return interval.Probability(
            log=jax.nn.log_sigmoid(upper) + jax.nn.log_sigmoid(-lower) + jnp.log(share),
            at_lower=jax.nn.sigmoid(lower) + odds,
            at_upper=jax.nn.sigmoid(-upper) + odds,
        )

    def _slope_of_log_density(self, bound: ByCase) -> ByCase:
        """The derivative of the error's log density at a bound, or 0 if the bound is infinite."""
        finite = jnp.where(jnp.isinf(bound), 0, bound)
        return -finite if self.is_normal else -jnp.tanh(finite / 2)
