"""Maximum likelihood as one traced function of the choices, which a study maps over samples."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxmnp.estimators.scores import linearized, score_block
from jaxmnp.models.space import Space
from jaxmnp.numerics.devices import on_cpu
from jaxmnp.numerics.points import Points
from jaxmnp.simulators.engine import Engine
from jaxmnp.simulators.probabilities import Shared, plan
from jaxmnp.simulators.units import Block

# In standard errors: where a climb stops, and how near the top counts as there.
TOLERANCE, AT_TOP = 0.01, 0.1
_EVALUATIONS = 200
# Information below this counts as none, and so much is added to a first guess at it.
_FLAT, _RIDGE = 0.01, 0.05
_STEP, _LONG_STEP = 1e-6, 0.03
# Blocks that an accelerator takes at once, for each replication.
_BLOCKS = 16


class Outcome(NamedTuple):
    """`distance` is from the top, in standard errors; it is infinite if there is no top."""

    params: Float[Array, " P"]
    errors: Float[Array, " P"]
    distance: Float[Array, ""]


class _Point(NamedTuple):
    theta: Float[Array, " T"]
    value: Float[Array, ""]
    gradient: Float[Array, " T"]
    outer: Float[Array, "T T"]


class Climber(eqx.Module):
    """A likelihood whose choices are yet to come.

    Attributes:
        cases: The case in each occasion of each slot, or -1.
        groups: Of each slot, for a sandwich; None for the Hessian's standard errors.
        rounds: Of climbing, each under a plan of its own. With none it only takes stock.
    """

    space: Space
    engine: Engine
    blocks: Block
    points: Points
    cases: Int[Array, "blocks B S"]
    groups: Int[Array, "blocks B"] | None
    rounds: int = eqx.field(static=True)

    def given(self, chosen: Int[Array, " N"], salt: UInt32[Array, ""]) -> "Climber":
        """With these choices, and draws of its own."""
        design, choice = self.blocks.design, chosen[self.cases]
        others = jnp.arange(design.available.shape[-1]) != choice[..., None]
        rival: Bool[Array, "blocks B S J"] = (
            design.available & others & (self.cases >= 0)[..., None]
        )
        order = jnp.argsort(~rival, axis=-1, stable=True)[..., : self.engine.width]
        rivals = jnp.where(jnp.take_along_axis(rival, order, -1), order, choice[..., None])
        new = (choice, rivals.astype(jnp.int32), self.points.salt ^ salt)
        return eqx.tree_at(
            lambda c: (c.blocks.design.chosen, c.blocks.plan.rivals, c.points.salt), self, new
        )

    def _map(self, term: Callable, shared: Shared) -> Any:
        return lax.map(
            lambda block: term(shared, block), self.blocks, batch_size=None if on_cpu() else _BLOCKS
        )

    def _planned(self, theta: Array) -> "Climber":
        found = self._map(plan, Shared(self.engine, linearized(self.space, theta)[0]))
        return eqx.tree_at(lambda c: c.blocks.plan, self, found)

    def _at(self, theta: Array) -> _Point:
        values, chain, *_ = linearized(self.space, theta)
        logs, scores = self._map(score_block, Shared(self.engine, values, self.points))
        weight, scores = self.blocks.weight.ravel(), scores.reshape(logs.size, -1) @ chain
        weighted = weight[:, None] * scores
        if self.groups is None:
            outer = weighted.T @ scores
        else:
            sums = jax.ops.segment_sum(weighted, self.groups.ravel(), len(weight))
            outer = sums.T @ sums
        return _Point(
            theta, jnp.where(weight > 0, weight * logs.ravel(), 0).sum(), weighted.sum(0), outer
        )

    def _climb(self, theta: Array, evaluations: int) -> _Point:
        """BFGS from BHHH's matrix. One loop holds the line search too, so that it compiles once."""
        identity = jnp.eye(len(theta))

        def trial(state: tuple) -> tuple:
            count, at, inverse, length = state
            step = inverse @ at.gradient
            step *= length / jnp.maximum(1, jnp.abs(step).max(initial=0))
            new = self._at(at.theta + step)
            change = at.gradient - new.gradient
            curved, away = step @ change, identity - jnp.outer(step, change) / (step @ change)
            updated = jnp.where(
                curved > 0, away @ inverse @ away.T + jnp.outer(step, step) / curved, inverse
            )
            updated = jnp.where(count == 0, jnp.linalg.inv(new.outer + _RIDGE * identity), updated)
            better = (new.value >= at.value + 1e-4 * step @ at.gradient) & jnp.isfinite(
                new.gradient
            ).all()
            at, inverse = jax.tree.map(
                lambda a, b: jnp.where(better, a, b), (new, updated), (at, inverse)
            )
            return count + 1, at, inverse, jnp.where(better, 1, 0.3 * length)

        def unfinished(state: tuple) -> Array:
            count, at, inverse, length = state
            far = at.gradient @ inverse @ at.gradient > TOLERANCE**2
            return (count == 0) | (far & (count < evaluations) & (length > 1e-3))

        start = _Point(theta, jnp.asarray(-jnp.inf), 0 * theta, identity)
        return lax.while_loop(unfinished, trial, (0, start, identity, jnp.ones(())))[1]

    def fit(self, theta: Float[Array, " T"]) -> Outcome:
        def one_round(_: Array, state: tuple[Climber, _Point]) -> tuple[Climber, _Point]:
            planned = state[0]._planned(state[1].theta)
            return planned, planned._climb(state[1].theta, _EVALUATIONS * (self.rounds > 0))

        identity = jnp.eye(len(theta))
        start = (self, _Point(theta, jnp.zeros(()), 0 * theta, identity))
        planned, top = lax.fori_loop(0, max(1, self.rounds), one_round, start)
        if self.engine.smooth and theta.dtype == jnp.float64:
            slopes = top.gradient - lax.map(
                lambda t: planned._at(t).gradient, top.theta + _STEP * identity
            )
            slopes /= _STEP
        else:
            ends = lax.map(
                lambda t: planned._at(t).gradient,
                top.theta + _LONG_STEP * jnp.vstack([-identity, identity]),
            )
            slopes = (ends[: len(theta)] - ends[len(theta) :]) / (2 * _LONG_STEP)
        values, vectors = jnp.linalg.eigh(slopes)
        inverse = vectors / values @ vectors.T
        covariance = inverse if self.groups is None else inverse @ top.outer @ inverse
        *_, params, jacobian = linearized(self.space, top.theta)
        errors = jnp.sqrt((jacobian @ covariance * jacobian).sum(1))
        moves = jnp.where(errors > 0, jnp.abs(jacobian @ inverse @ top.gradient) / errors, 0)
        regular = (values > _FLAT).all() & jnp.isfinite(top.value)
        return Outcome(params, errors, jnp.where(regular, moves.max(initial=0), jnp.inf))
