"""Maximum likelihood as one traced function of the choices, which a study maps over samples.

It has `fit`'s tolerances and its rule for the Hessian. A program of fixed shape cannot follow the
rest of that search, and has less need to, since it starts at the truth.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32
from scipy.special import ndtri

from jaxmnp.engine.base import Engine, Shared, adapt
from jaxmnp.engine.evaluator import Evaluator
from jaxmnp.engine.packing import Block, Packing
from jaxmnp.engine.pairs import Pairs
from jaxmnp.engine.scores import block_scores
from jaxmnp.estimators.batch import Estimates, Program
from jaxmnp.estimators.maximize import hessian, tolerances, traced_bfgs
from jaxmnp.estimators.maximize.evaluation import SETS, set_of
from jaxmnp.estimators.maximize.linearization import linearized
from jaxmnp.estimators.problem import Problem
from jaxmnp.models.parameterization import Parameterization, without_effect
from jaxmnp.models.utility import Values
from jaxmnp.numerics import devices
from jaxmnp.numerics.qmc import QMCDraws
from jaxmnp.runtime.chunks import gather_blocks
from jaxmnp.simulators.base import ProbabilityMethod
from jaxmnp.simulators.ghk import GHK

# For each replicate of the Hessian. Every replication of a batch may wait for the slowest.
MOST_HESSIAN_DRAWS = 2048
# For each case or person, unless the simulator names a number.
_DRAWS = 256
# The most in one round. From the truth, a few dozen are usual.
_EVALUATIONS = 200
# Blocks that an accelerator takes at once, for each replication.
_BLOCKS = 16
# Salts that make the Hessian's two replicates independent.
_REPLICATES = np.array([0x85EBCA6B, 0xC2B2AE35], np.uint32)


class Maximum(NamedTuple):
    """One replication's estimates.

    Attributes:
        distance: From the maximum, in standard errors. It is infinite if there is none.
        has_stand_in: BHHH's matrix takes the Hessian's place in the standard errors.
    """

    params: Float[Array, " P"]
    errors: Float[Array, " P"]
    distance: Float[Array, ""]
    has_stand_in: Bool[Array, ""]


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


def _logs_and_scores(shared: Shared, block: Block) -> tuple[Array, Array]:
    found = block_scores(shared, (block, None))
    same_person = shared.engine.same_person(block)
    return found.logs, found.values if same_person is None else same_person @ found.values


class Simulated(eqx.Module):
    """A simulated likelihood whose choices are yet to come.

    Attributes:
        groups: Of each row, for a sandwich; None for the Hessian's standard errors.
    """

    parameterization: Parameterization
    engine: Engine
    blocks: Block
    points: QMCDraws
    packing: Packing
    groups: Int[Array, "blocks B"] | None

    def given(self, chosen: Int[Array, " N"], salt: UInt32[Array, ""]) -> "Simulated":
        """With these choices, and draws of its own."""
        engine = self.engine
        observed = chosen[self.packing.cases]
        available = self.blocks.design.available
        contrasts = self.packing.contrasts(
            engine.outcome, observed, available, engine.max_contrasts
        )
        return replace(self, blocks=self.blocks.with_adaptation(contrasts=contrasts)).salted(salt)

    def salted(self, salt: UInt32[Array, ""]) -> "Simulated":
        return eqx.tree_at(lambda s: s.points, self, self.points.reshifted(salt))

    def adapted(self, theta: Array) -> "Simulated":
        adaptation = self._map(adapt, self.parameterization(theta))
        return replace(self, blocks=self.blocks._replace(adaptation=adaptation))

    def _map(self, term: Callable, values: Values) -> Any:
        shared = Shared(self.engine, values.as_row(), self.points)
        batch_size = None if devices.on_cpu() else _BLOCKS
        return lax.map(lambda block: term(shared, block), self.blocks, batch_size=batch_size)

    def at(self, theta: Array) -> _Point:
        values, chain, *_ = linearized(self.parameterization, theta)
        logs, scores = self._map(_logs_and_scores, values)
        weight = self.blocks.weight.ravel()
        scores = scores.reshape(logs.size, -1)
        weighted = weight[:, None] * scores
        outer = meat = (weighted @ chain).T @ (scores @ chain)
        if self.groups is not None:
            sums = jax.ops.segment_sum(weighted @ chain, self.groups.ravel(), len(weight))
            meat = sums.T @ sums
        by_set = jax.ops.segment_sum(weighted, set_of(self.blocks.draw_id.ravel()), SETS)
        value = jnp.where(weight > 0, weight * logs.ravel(), 0).sum()
        return _Point(theta, value, by_set, chain, outer, meat)


class Fitter(eqx.Module):
    """The estimator for one replication.

    Attributes:
        estimation: The likelihood that is maximized.
        inference: That which gives standard errors. It has no kinks, and draws of its own.
        bounded: The elements of θ that stand for Σ, for correlations, or have a limit.
        rounds: Of maximizing, each with the draws adapted anew. With none, θ stays as given.
    """

    estimation: Simulated
    inference: Simulated
    bounded: Bool[Array, " T"]
    rounds: int = eqx.field(static=True)

    def fit(self, chosen: Int[Array, " N"], salt: UInt32[Array, ""], theta: Array) -> Maximum:
        estimation = self.estimation.given(chosen, salt)

        def one_round(_: Array, at: _Point) -> _Point:
            evaluations = _EVALUATIONS if self.rounds else 0
            adapted = estimation.adapted(at.theta)
            return traced_bfgs.maximize(adapted.at, _unevaluated(adapted, at.theta), evaluations)

        end = lax.fori_loop(0, max(1, self.rounds), one_round, _unevaluated(estimation, theta))
        *_, params, jacobian = linearized(estimation.parameterization, end.theta)
        # On its boundary an element has no effect on the model, and is taken as known.
        constrained = without_effect(self.bounded, jacobian)
        inference = self.inference.given(chosen, salt).adapted(end.theta)
        information, meat, has_stand_in = _information(inference, end, constrained)
        values, vectors = jnp.linalg.eigh(information)
        inverse = (vectors / values @ vectors.T) * jnp.outer(~constrained, ~constrained)
        covariance = inverse if inference.groups is None else inverse @ meat @ inverse
        errors = jnp.sqrt((jacobian @ covariance * jacobian).sum(1))
        moves = jnp.where(errors > 0, jnp.abs(jacobian @ inverse @ end.gradient) / errors, 0)
        regular = (values > tolerances.FLAT).all() & jnp.isfinite(end.value)
        distance = jnp.where(regular, moves.max(initial=0), jnp.inf)
        return Maximum(params, errors, distance, has_stand_in)


def _unevaluated(likelihood: Simulated, theta: Array) -> _Point:
    chain = jnp.zeros_like(linearized(likelihood.parameterization, theta).chain)
    scores = jnp.zeros((SETS, len(chain)))
    return _Point(
        theta, jnp.asarray(-jnp.inf), scores, chain, jnp.eye(len(theta)), jnp.eye(len(theta))
    )


def _information(likelihood: Simulated, end: _Point, constrained: Array) -> tuple[Array, ...]:
    """Minus the Hessian, the sandwich's meat, and whether BHHH's matrix stands in for the former.

    Constrained elements get the identity.
    As in `hessian.measurements`, the draws rise until two replicates agree in every direction.
    """
    size = len(end.theta)
    free = jnp.outer(~constrained, ~constrained)
    guesses, basis = jnp.linalg.eigh(jnp.where(free, end.outer, jnp.eye(size)))
    exact = hessian.is_exact(likelihood.engine.smooth)
    lengths = jnp.full(size, hessian.SHORT_STEP) if exact else hessian.long_steps(guesses)
    ahead = (basis * lengths).T
    offsets = jnp.vstack([jnp.zeros(size), ahead, *([] if exact else [-ahead])])
    simulated = likelihood.engine.dimension > 0

    def replicate(draws: Array, salt: Array) -> tuple[Array, Array, Array]:
        redrawn = eqx.tree_at(lambda s: s.points.count, likelihood.salted(salt), draws)
        at = lax.map(redrawn.at, end.theta + offsets)
        # Inside the boundary, the curvature of the map from θ to Σ is left out.
        gradients = at.scores @ jnp.where(constrained.any(), at.chain, at.chain[0])
        behind = gradients[:1] if exact else gradients[1 + size :]
        differences = (behind - gradients[1 : 1 + size]) / (1 if exact else 2)
        columns = jnp.einsum("tk,kbu->btu", basis / lengths, differences)
        return (
            free * (columns + columns.swapaxes(1, 2)) / 2,
            gradients[0] * ~constrained,
            at.meat[0],
        )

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
        return (state[1] > tolerances.STANDARD_ERROR_TARGET) & (state[0] <= MOST_HESSIAN_DRAWS)

    start = (jnp.int32(likelihood.engine.least_draws), jnp.asarray(jnp.inf), end.meat, end.meat)
    _, error, information, meat = lax.while_loop(unfinished, measure, start)
    useless = error > tolerances.USELESS_STANDARD_ERROR
    return jnp.where(useless & free, end.outer, information), meat, useless


def build_fitter(
    problem: Problem,
    simulator: ProbabilityMethod | None,
    rng: np.random.Generator,
    pairs: Pairs | None = None,
    robust: bool = False,
    maximizes: bool = True,
) -> Fitter:
    """Unless it `maximizes`, it only gives the standard errors of the θ that it is handed."""
    # The choices are drawn one to a case, so any weights are sampling weights.
    weight = problem.design.weight * problem.size / problem.design.weight.sum()
    weighted = replace(problem, design=problem.design._replace(weight=weight))
    robust |= problem.data.weights is not None

    def simulated(evaluator: Evaluator, points: QMCDraws) -> Simulated:
        packing = evaluator.packing
        groups: Any = np.maximum(problem.decision_maker_numbers, 0)[packing.first_cases]
        return Simulated(
            problem.parameterization,
            evaluator.engine,
            evaluator.blocks,
            points,
            packing,
            groups if robust else None,
        )

    evaluator = weighted.evaluator(simulator, pairs)
    estimation = simulated(evaluator, evaluator.points(evaluator.simulator.draws or _DRAWS, rng))
    if not evaluator.engine.conditional.smooth:
        evaluator = weighted.evaluator(GHK())
    inference = simulated(evaluator, evaluator.points(MOST_HESSIAN_DRAWS, rng, MOST_HESSIAN_DRAWS))
    bounded: Any = problem.parameterization.is_bounded(problem.start)
    rounds = 2 if estimation.engine.centred else 1
    return Fitter(estimation, inference, bounded, rounds if maximizes else 0)


def program(replication: Callable[[tuple, tuple], Maximum], shared: tuple, near: float) -> Program:
    """Map a function of `shared`, and of one sample's choices and key, over a batch of samples.

    A replication has converged if it ends this `near` to the maximum, in standard errors.
    """

    def run(chosen: np.ndarray, keys: np.ndarray, alpha: float) -> Estimates:
        params, errors, distance, stand_in = gather_blocks(replication, shared, (chosen, keys))
        half_width = -ndtri(alpha / 2) * errors
        lower, upper = params - half_width, params + half_width
        return Estimates(params, errors, lower, upper, distance <= near, stand_in)

    return run


def maximizing_program(fitter: Fitter, start: np.ndarray) -> Program:
    return program(_maximize_replication, (fitter, start), tolerances.CONVERGED)


def _maximize_replication(shared: tuple, replication: tuple) -> Maximum:
    fitter, start = shared
    chosen, key = replication
    return fitter.fit(chosen, key[0], start)
