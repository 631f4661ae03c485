"""Maximum likelihood as one traced function of the choices, which a study maps over samples.

It has `fit`'s tolerances and its rule for the Hessian. A program of fixed shape cannot follow the
rest of that search, and has less need to, since it starts at the truth.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxmnp.engine.base import Engine
from jaxmnp.engine.evaluator import Shared, plan
from jaxmnp.engine.packing import Block
from jaxmnp.estimators.maximize import hessian, tolerances
from jaxmnp.estimators.maximize.evaluation import SETS, set_of
from jaxmnp.estimators.maximize.scores import linearized, score_block
from jaxmnp.models.parameterization import Parameterization, without_effect
from jaxmnp.numerics.devices import on_cpu
from jaxmnp.numerics.qmc import QMCDraws

# For each replicate of the Hessian. Every replication of a batch may wait for the slowest.
MOST_HESSIAN_DRAWS = 2048
_EVALUATIONS = 200
# Blocks that an accelerator takes at once, for each replication.
_BLOCKS = 16
# Salts that make the Hessian's two replicates independent.
_REPLICATES = np.array([0x85EBCA6B, 0xC2B2AE35], np.uint32)


class Outcome(NamedTuple):
    """`distance` is from the maximum, in standard errors; it is infinite if there is none."""

    params: Float[Array, " P"]
    errors: Float[Array, " P"]
    distance: Float[Array, ""]


class _Point(NamedTuple):
    """As in `Evaluation`; `meat` is that of the sandwich."""

    theta: Float[Array, " T"]
    value: Float[Array, ""]
    scores: Float[Array, "B S"]
    chain: Float[Array, "S T"]
    outer: Float[Array, "T T"]
    meat: Float[Array, "T T"]

    @property
    def gradient(self) -> Float[Array, " T"]:
        return self.scores.sum(0) @ self.chain


class Simulated(eqx.Module):
    """A simulated likelihood whose choices are yet to come.

    Attributes:
        cases: The case in each occasion of each slot, or -1.
        groups: Of each slot, for a sandwich; None for the Hessian's standard errors.
    """

    parameterization: Parameterization
    engine: Engine
    blocks: Block
    points: QMCDraws
    cases: Int[Array, "blocks B S"]
    groups: Int[Array, "blocks B"] | None

    def given(self, chosen: Int[Array, " N"], salt: UInt32[Array, ""]) -> "Simulated":
        """With these choices, and draws of its own."""
        design, choice = self.blocks.design, chosen[self.cases]
        others = jnp.arange(design.available.shape[-1]) != choice[..., None]
        rival = design.available & others & (self.cases >= 0)[..., None]
        order = jnp.argsort(~rival, axis=-1, stable=True)[..., : self.engine.width]
        rivals = jnp.where(jnp.take_along_axis(rival, order, -1), order, choice[..., None])
        new = (choice, rivals.astype(jnp.int32))
        chose = eqx.tree_at(lambda s: (s.blocks.design.chosen, s.blocks.plan.rivals), self, new)
        return chose.salted(salt)

    def salted(self, salt: UInt32[Array, ""]) -> "Simulated":
        return eqx.tree_at(lambda s: s.points, self, self.points.reshifted(salt))

    def adapted(self, theta: Array) -> "Simulated":
        found = self._map(plan, linearized(self.parameterization, theta)[0])
        return eqx.tree_at(lambda s: s.blocks.plan, self, found)

    def _map(self, term: Callable, values: Any) -> Any:
        shared = Shared(self.engine, values, self.points)
        batch_size = None if on_cpu() else _BLOCKS
        return lax.map(lambda block: term(shared, block), self.blocks, batch_size=batch_size)

    def at(self, theta: Array) -> _Point:
        values, chain, *_ = linearized(self.parameterization, theta)
        logs, scores, _ = self._map(score_block, values)
        weight, scores = self.blocks.weight.ravel(), scores.reshape(logs.size, -1)
        weighted = weight[:, None] * scores
        outer = meat = (weighted @ chain).T @ (scores @ chain)
        if self.groups is not None:
            sums = jax.ops.segment_sum(weighted @ chain, self.groups.ravel(), len(weight))
            meat = sums.T @ sums
        by_set = jax.ops.segment_sum(weighted, set_of(self.blocks.place.ravel()), SETS)
        value = jnp.where(weight > 0, weight * logs.ravel(), 0).sum()
        return _Point(theta, value, by_set, chain, outer, meat)


class Fitter(eqx.Module):
    """The estimator for one replication.

    Attributes:
        estimation: The likelihood that is maximized.
        inference: That which gives standard errors. It has no kinks, and draws of its own.
        bounded: The elements of θ that stand for Σ, for correlations, or have a limit.
        rounds: Of maximizing, each with the draws adapted anew. With none it only takes stock.
    """

    estimation: Simulated
    inference: Simulated
    bounded: Bool[Array, " T"]
    rounds: int = eqx.field(static=True)

    def fit(self, chosen: Int[Array, " N"], salt: UInt32[Array, ""], theta: Array) -> Outcome:
        estimation = self.estimation.given(chosen, salt)

        def one_round(_: Array, at: _Point) -> _Point:
            evaluations = _EVALUATIONS if self.rounds else 0
            return _maximize(estimation.adapted(at.theta), at.theta, evaluations)

        end = lax.fori_loop(0, max(1, self.rounds), one_round, _unevaluated(estimation, theta))
        *_, params, jacobian = linearized(estimation.parameterization, end.theta)
        # On its boundary an element has no effect on the model, and is taken as known.
        held = without_effect(self.bounded, jacobian)
        inference = self.inference.given(chosen, salt).adapted(end.theta)
        information, meat = _information(inference, end, held)
        values, vectors = jnp.linalg.eigh(information)
        inverse = (vectors / values @ vectors.T) * jnp.outer(~held, ~held)
        covariance = inverse if inference.groups is None else inverse @ meat @ inverse
        errors = jnp.sqrt((jacobian @ covariance * jacobian).sum(1))
        moves = jnp.where(errors > 0, jnp.abs(jacobian @ inverse @ end.gradient) / errors, 0)
        regular = (values > tolerances.FLAT).all() & jnp.isfinite(end.value)
        return Outcome(params, errors, jnp.where(regular, moves.max(initial=0), jnp.inf))


def _unevaluated(likelihood: Simulated, theta: Array) -> _Point:
    chain = jnp.zeros_like(linearized(likelihood.parameterization, theta)[1])
    scores = jnp.zeros((SETS, len(chain)))
    return _Point(
        theta, jnp.asarray(-jnp.inf), scores, chain, jnp.eye(len(theta)), jnp.eye(len(theta))
    )


def _maximize(likelihood: Simulated, theta: Array, evaluations: int) -> _Point:
    """BFGS from BHHH's matrix. One loop holds the line search too, so that it compiles once."""
    identity = jnp.eye(len(theta))

    def trial(state: tuple) -> tuple:
        count, at, inverse, length = state
        step = inverse @ at.gradient
        step *= length / jnp.maximum(1, jnp.abs(step).max(initial=0))
        new = likelihood.at(at.theta + step)
        change = at.gradient - new.gradient
        curvature = step @ change
        away = identity - jnp.outer(step, change) / curvature
        updated = away @ inverse @ away.T + jnp.outer(step, step) / curvature
        updated = jnp.where(curvature > 0, updated, inverse)
        first = jnp.linalg.inv(new.outer + tolerances.RIDGE * identity)
        updated = jnp.where(count == 0, first, updated)
        better = new.value >= at.value + 1e-4 * step @ at.gradient
        better &= jnp.isfinite(new.gradient).all()
        at, inverse = jax.tree.map(
            lambda a, b: jnp.where(better, a, b), (new, updated), (at, inverse)
        )
        return count + 1, at, inverse, jnp.where(better, 1, 0.3 * length)

    def unfinished(state: tuple) -> Array:
        count, at, inverse, length = state
        far = at.gradient @ inverse @ at.gradient > tolerances.TIGHT**2
        return (count == 0) | (far & (count < evaluations) & (length > 1e-3))

    start = (0, _unevaluated(likelihood, theta), identity, jnp.ones(()))
    return lax.while_loop(unfinished, trial, start)[1]


def _information(likelihood: Simulated, end: _Point, held: Array) -> tuple[Array, Array]:
    """Minus the Hessian, with the identity for held elements; and the sandwich's meat.

    As in `hessian.measurements`, the draws rise until two replicates agree in every direction.
    """
    size, free = len(end.theta), jnp.outer(~held, ~held)
    guesses, basis = jnp.linalg.eigh(jnp.where(free, end.outer, jnp.eye(size)))
    exact = hessian.is_exact(likelihood.engine.smooth)
    lengths = jnp.full(size, hessian.SHORT_STEP) if exact else hessian.long_steps(guesses)
    ahead = (basis * lengths).T
    offsets = jnp.vstack([jnp.zeros(size), ahead, *([] if exact else [-ahead])])
    simulated = likelihood.engine.dimension > 0

    def replicate(draws: Array, salt: Array) -> tuple[Array, Array, Array]:
        own = eqx.tree_at(lambda s: s.points.count, likelihood.salted(salt), draws)
        at = lax.map(own.at, end.theta + offsets)
        # Inside the boundary, the curvature of the map from θ to Σ is left out.
        gradients = at.scores @ jnp.where(held.any(), at.chain, at.chain[0])
        behind = gradients[:1] if exact else gradients[1 + size :]
        differences = (behind - gradients[1 : 1 + size]) / (1 if exact else 2)
        columns = jnp.einsum("tk,kbu->btu", basis / lengths, differences)
        return free * (columns + columns.swapaxes(1, 2)) / 2, gradients[0] * ~held, at.meat[0]

    def measure(state: tuple) -> tuple:
        draws = state[0]
        salts = _REPLICATES if simulated else _REPLICATES[:1]
        columns, gradients, meats = lax.map(lambda salt: replicate(draws, salt), salts)
        information = jnp.where(free, columns.mean(0).sum(0), jnp.eye(size))
        values, vectors = jnp.linalg.eigh(information)
        noise = vectors.T @ (columns[0] - columns[-1]) @ vectors / 2
        difference = (gradients[0] - gradients[-1]) @ vectors
        error = hessian.relative_errors(values, noise, difference.T @ difference / 2).max()
        return 4 * draws, error, information, meats.mean(0)

    def unfinished(state: tuple) -> Array:
        return (state[1] > tolerances.STANDARD_ERROR_AIM) & (state[0] <= MOST_HESSIAN_DRAWS)

    start = (jnp.int32(likelihood.engine.least_draws), jnp.asarray(jnp.inf), end.meat, end.meat)
    _, error, information, meat = lax.while_loop(unfinished, measure, start)
    useless = error > tolerances.USELESS_STANDARD_ERROR
    return jnp.where(useless & free, end.outer, information), meat
