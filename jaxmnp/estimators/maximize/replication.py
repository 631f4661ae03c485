"""The search for one replication of a study: `fit`'s steps, in loops that JAX can trace."""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, UInt32

from jaxmnp.engine.block_likelihood import BlockLikelihood
from jaxmnp.estimators.maximize import tolerances, trust_region
from jaxmnp.estimators.maximize.evaluation import SETS, TracedEvaluation, resolution, sum_scores
from jaxmnp.estimators.maximize.information import MEMORY, Information, newton_distance
from jaxmnp.estimators.maximize.linearization import linearized
from jaxmnp.estimators.maximize.trust_region import Proposal, Verdict
from jaxmnp.models.parameterization import Parameterization
from jaxmnp.numerics.qmc import QMCDraws

# The most evaluations for one replication. From the truth, about ten are usual.
_EVALUATIONS = 200


class TracedObjective(eqx.Module):
    """The likelihood of θ, for choices that are yet to come.

    Attributes:
        cases: The case of each row's occasions, as in `Packing`.
        groups: The group of each row, for a sandwich; None for the Hessian's standard errors.
    """

    parameterization: Parameterization
    likelihood: BlockLikelihood
    points: QMCDraws
    cases: Int[Any, "blocks B S"]
    groups: Int[Any, "blocks B"] | None

    def given(self, observed: Int[Array, "N *J"], salt: UInt32[Array, ""]) -> "TracedObjective":
        """The objective for these choices or rankings, with draws of its own."""
        likelihood = self.likelihood.with_observed(observed[self.cases])
        return replace(self, likelihood=likelihood).salted(salt)

    def salted(self, salt: Any) -> "TracedObjective":
        return replace(self, points=self.points.reshifted(salt))

    def adapted(self, theta: Array) -> "TracedObjective":
        likelihood = self.likelihood.adapted(self.parameterization(theta), self.points)
        return replace(self, likelihood=likelihood)

    def evaluate(self, theta: Array, linear_from: Array | None = None) -> TracedEvaluation:
        """Given `linear_from`, the scores use the Jacobian of the values at that point."""
        values, chain, *_ = linearized(self.parameterization, theta)
        if linear_from is not None:
            chain = linearized(self.parameterization, linear_from).chain
        rows = self.likelihood.scores(values, self.points, chain)
        sums, _ = sum_scores(rows, jnp.eye(len(theta)))
        meat = sums.outer
        if self.groups is not None:
            weighted = rows.weight[:, None] * rows.scores
            by_group = jax.ops.segment_sum(weighted, self.groups.ravel(), len(weighted))
            meat = by_group.T @ by_group
        return TracedEvaluation(
            theta=theta,
            value=sums.values.sum(),
            gradients=sums.scores,
            outer=sums.outer,
            meat=meat,
            effective_draws=rows.weight.sum() / sums.inverse_effective,
            resolution=resolution(sums, theta.dtype),
        )


class _Round(NamedTuple):
    """Steps on draws that were adapted at the `origin`."""

    origin: TracedEvaluation
    at: TracedEvaluation
    verdict: Verdict
    proposal: Proposal
    evaluations: Int[Array, ""]
    has_begun: Bool[Array, ""]
    goes_on: Bool[Array, ""]

    @classmethod
    def before(cls, theta: Any, information: Information, evaluations: Any) -> "_Round":
        """A round with a blank evaluation, so that the likelihood is compiled only in the loop."""
        zero = jnp.zeros((), theta.dtype)
        gradients = jnp.zeros((SETS, len(theta)))
        identity = jnp.eye(len(theta))
        blank = TracedEvaluation(theta, zero, gradients, identity, identity, zero, zero)
        yes = jnp.array(True)
        verdict = Verdict(yes, trust_region.reach(theta), information)
        return cls(blank, blank, verdict, Proposal(0 * theta, blank.value), evaluations, ~yes, yes)


def maximize(
    objective: TracedObjective, theta: Array, is_large_sample: bool
) -> tuple[TracedEvaluation, TracedObjective]:
    """Take rounds until one ends with its draws still valid. Return the end, and those draws."""
    engine = objective.likelihood.engine
    # A proposal, or an approximation's order, must suit the maximum and not only the truth.
    least_rounds = 2 if engine.adapts and (engine.centred or engine.dimension == 0) else 1

    def next_round(state: tuple) -> tuple:
        rounds, last, _ = state
        adapted = objective.adapted(last.at.theta)
        start = _Round.before(last.at.theta, last.verdict.information, last.evaluations)
        end = lax.while_loop(lambda now: now.goes_on, lambda now: _step(adapted, now), start)
        return rounds + 1, end, adapted.likelihood.blocks.adaptation

    def is_unfinished(state: tuple) -> Array:
        rounds, last, _ = state
        has_stale_draws = ~trust_region.draws_are_valid(last.origin, last.at) & last.at.finite
        return (rounds < least_rounds) | (has_stale_draws & (last.evaluations < _EVALUATIONS))

    information = Information.blank(len(theta), MEMORY, is_large_sample)
    blocks = objective.likelihood.blocks
    start = (0, _Round.before(theta, information, 0), blocks.adaptation)
    _, end, adaptation = lax.while_loop(is_unfinished, next_round, start)
    likelihood = replace(objective.likelihood, blocks=blocks._replace(adaptation=adaptation))
    return end.at, replace(objective, likelihood=likelihood)


def _step(objective: TracedObjective, state: _Round) -> _Round:
    """Try the proposal, and make the next. A round's first proposal is to stay at its start."""
    origin, at, verdict, proposal, evaluations, has_begun, _ = state
    trial = objective.evaluate(at.theta + proposal.step)
    verdict = lax.cond(
        has_begun,
        lambda: trust_region.judged(
            proposal, origin, at, trial, verdict.information, verdict.radius
        ),
        lambda: verdict,
    )
    origin = _where(has_begun, origin, trial)
    at = _where(verdict.is_accepted, trial, at)

    matrix = verdict.information.at(at)
    proposal = trust_region.proposed(objective.parameterization, origin, at, matrix, verdict.radius)
    is_far = newton_distance(at.gradient, matrix) > tolerances.TIGHT
    may_go_on = trust_region.draws_are_valid(origin, at) & (evaluations < _EVALUATIONS)
    goes_on = is_far & proposal.can_gain & may_go_on
    return _Round(origin, at, verdict, proposal, evaluations + 1, jnp.array(True), goes_on)


def _where(condition: Array, first: TracedEvaluation, second: TracedEvaluation) -> TracedEvaluation:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)
