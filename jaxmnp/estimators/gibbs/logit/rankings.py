"""Each person's log-likelihood of rankings, which may be partial, have ties, or be best and worst.

The probability of a ranking is that of `simulators/ranked_logit.py`, which `SML` maximizes too.
"""

from dataclasses import fields, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmnp.estimators.gibbs.logit.arrangement import panel_of
from jaxmnp.estimators.gibbs.logit.panel import Panel
from jaxmnp.estimators.problem import Problem
from jaxmnp.models.outcomes.ranking import Ranking
from jaxmnp.numerics.arrays import namespace
from jaxmnp.simulators import ranked_logit


class RankedPanel(Panel):
    """A `Panel` whose cases are rankings. A is the most alternatives that one case offers.

    Attributes:
        by_rank: Each case's alternatives from best to worst, padded with unavailable ones.
        places: Each alternative's place in that order.
        groups: The ties in that order, with one last axis for all S × rows cases.
    """

    by_rank: Int[Array | np.ndarray, "A S rows"]
    places: Int[Array | np.ndarray, "J S rows"]
    groups: ranked_logit.Groups

    @classmethod
    def of(cls, problem: Problem, outcome: Ranking) -> "RankedPanel":
        """A problem's data, without the cases of no weight."""
        panel = panel_of(problem)
        ranks = np.moveaxis(problem.design.observed[panel.cases], -1, 0)
        by_rank, places = _sorted(ranks, count=int(panel.available.sum(0).max()))
        levels = np.take_along_axis(ranks, by_rank, 0).reshape(len(by_rank), -1)
        groups = ranked_logit.Groups.of(levels, outcome.tied_groups, outcome.largest_tie)
        parts = {field.name: getattr(panel, field.name) for field in fields(panel)}
        return cls(**parts, by_rank=by_rank, places=places, groups=groups)

    def with_choices(self, order: Int[Array, " N"], chosen: Int[Array, "N J"]) -> "RankedPanel":
        """The same cases with other ranks, for a study, which keeps each case's pattern of ties."""
        by_rank, places = _sorted(jnp.moveaxis(chosen[self.cases], -1, 0), len(self.by_rank))
        return replace(self, chosen=by_rank[0], by_rank=by_rank, places=places)

    def log_probabilities(
        self, utilities: Float[Array, "J S rows"]
    ) -> tuple[Float[Array, "S rows"], Float[Array, "J S rows"]]:
        """The log probability of each case's ranking, and its gradient in the utilities."""

        def of_sorted(ranked: Float[Array, "A S rows"]) -> Float[Array, "S rows"]:
            logs = ranked_logit.log_probability(ranked.reshape(len(ranked), -1), self.groups)
            return logs.reshape(self.weight.shape)

        logs, pull_back = jax.vjp(of_sorted, _taken(utilities, self.by_rank))
        (gradient,) = pull_back(jnp.ones_like(logs))
        # Autodiff would scatter the gradient back to the alternatives, which is slower.
        gradient = _taken(gradient, jnp.minimum(self.places, len(gradient) - 1))
        return logs, jnp.where(self.available, gradient, 0)

    def information(self, underlying: Float[Array, "C I"]) -> Float[Array, "C C I"]:
        """Minus each person's Hessian in their coefficients, carried over to their v.

        A ranking's log probability is concave in the utilities, with or without ties.
        """
        coefficients, slopes = self.coefficients(underlying)
        _, change = jax.linearize(lambda at: self.likelihoods_in_coefficients(at)[1], coefficients)

        def column(unit: Float[Array, " C"]) -> Float[Array, "C I"]:
            """People are independent, so one coefficient can move for all of them at once."""
            return change(jnp.broadcast_to(unit[:, None], coefficients.shape))

        hessian = lax.map(column, jnp.eye(len(coefficients), dtype=coefficients.dtype))
        return -hessian * slopes[:, None] * slopes


def _sorted(
    ranks: Int[Any, "J S rows"], count: int
) -> tuple[Int[Any, "A S rows"], Int[Any, "J S rows"]]:
    """The first `count` alternatives by rank, and each alternative's place. -1 goes last."""
    xp = namespace(ranks)
    by_rank = xp.argsort(xp.where(ranks >= 0, ranks, len(ranks)), axis=0, stable=True)
    return by_rank[:count].astype(np.int32), xp.argsort(by_rank, axis=0).astype(np.int32)


def _taken(values: Float[Array, "n S rows"], positions: Int[Any, "m S rows"]) -> Array:
    return jnp.take_along_axis(values, positions, 0, mode="promise_in_bounds")
