"""The simulated log-likelihood as an estimator drives it: from the host, on all cores.

One compiled function gives every case's log probability and score, for any number of draws. The
gradient, the outer products and the Hessian all come from it, so a fit compiles it only once.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from jaxmnp.estimators.likelihood import Likelihood, assemble
from jaxmnp.estimators.problem import Problem
from jaxmnp.models.space import Space
from jaxmnp.models.utilities import Values
from jaxmnp.numerics.blocks import gather_blocks, map_blocks
from jaxmnp.numerics.points import Points, make_points
from jaxmnp.results.inference import ROBUST
from jaxmnp.simulators.base import Simulator
from jaxmnp.simulators.engine import Engine
from jaxmnp.simulators.mixture import link
from jaxmnp.simulators.pairs import Pairs
from jaxmnp.simulators.probabilities import Shared, log_probabilities, plan
from jaxmnp.simulators.units import Block, Units

T = TypeVar("T")
Vector = Float[np.ndarray, " T"]
Matrix = Float[np.ndarray, "T T"]

LEAST_DRAWS, MOST_DRAWS = 128, 8192
# θ has no units and the gradient is exact to rounding, so one step suits every element.
_STEP = 1e-6
# Where the simulator has kinks, a step must cross many of them to feel their curvature.
_KINKED_STEP = 0.03


@dataclass(frozen=True)
class Evaluation:
    """The log-likelihood at θ.

    Attributes:
        scores: The gradient with respect to β and Σ of each of B disjoint sets of cases.
        chain: The Jacobian of β and Σ with respect to θ.
        outer: Σ w ss' over cases, for weights w and scores s of θ; empty unless asked for.
    """

    theta: Vector
    value: float
    per_case: Float[np.ndarray, " N"]
    scores: Float[np.ndarray, "B S"]
    chain: Float[np.ndarray, "S T"]
    outer: Matrix

    @cached_property
    def gradient(self) -> Vector:
        with np.errstate(all="ignore"):
            return self.scores.sum(axis=0) @ self.chain

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all())


@jax.jit
def _linearize(space: Space, theta: Array) -> tuple[Values, Array, Array, Array]:
    def outputs(theta: Array) -> tuple[tuple[Array, Array], tuple[Values, Array]]:
        values = space(theta)
        reported = space.reported(values)
        return (ravel_pytree(values)[0], reported), (
            jax.tree.map(lambda x: x[None], values),
            reported,
        )

    (of_values, of_reported), (values, reported) = jax.jacfwd(outputs, has_aux=True)(theta)
    return values, of_values, reported, of_reported


def _score_block(shared: Shared, block: Block) -> tuple[Array, Array]:
    """Each case gets its own copy of the values, so one backward pass gives all the scores."""
    size = len(block.place)
    copies = shared.values.rows(size)
    logs, pull = jax.vjp(lambda v: log_probabilities(shared._replace(values=v), block), copies)
    parts = jax.tree.leaves(pull((block.weight > 0).astype(logs.dtype)))
    scores = jnp.concatenate([part.reshape(size, -1) for part in parts], axis=1)
    joined = link(shared.engine, block)
    return logs, scores if joined is None else joined @ scores


def _rows(weight: np.ndarray, scores: np.ndarray) -> np.ndarray:
    return (weight[..., None] * scores).reshape(weight.size, -1)


@dataclass(frozen=True)
class Objective:
    """The log-likelihood under one plan and one set of draws, divided by `unit`.

    Its gradient is zero for the elements of θ that are `held`, so that a climb leaves them alone.
    """

    problem: Problem
    engine: Engine
    units: Units
    unit: float
    weight: Float[np.ndarray, "blocks B"]
    blocks: Block
    held: Bool[np.ndarray, " T"]
    capacity: int
    on_evaluation: Callable[[], None]
    points: Points | None = None

    @classmethod
    def build(
        cls,
        problem: Problem,
        simulator: Simulator | None,
        errors: str,
        on_evaluation: Callable[[], None],
        pairs: Pairs | None = None,
    ) -> "Objective":
        """`errors` is the kind of standard errors, which decides what the weights mean."""
        mean_weight = float(problem.design.weight[problem.design.weight > 0].mean())
        # Tolerances are in standard errors, and the robust kinds ignore the scale of the weights.
        unit = mean_weight if errors in ROBUST else min(mean_weight, 1.0)
        engine, units = problem.arranged(simulator, pairs)
        engine, blocks = jax.device_put((engine, engine.blocks(problem.design, units)))
        weight, held = np.asarray(blocks.weight) / unit, np.zeros(len(problem.start), bool)
        capacity = 2 * max(engine.simulator.draws or 0, MOST_DRAWS)
        return cls(problem, engine, units, unit, weight, blocks, held, capacity, on_evaluation)

    @property
    def simulator(self) -> Simulator:
        return self.engine.simulator

    @property
    def dimension(self) -> int:
        """Of the draws. It is zero where nothing is simulated."""
        return self.engine.dimension

    @property
    def negligible_error(self) -> float:
        """In the log-likelihood. Past 5,000 units it grows like their square root, as the sampling
        error does, so that a fit's time stays in proportion to them."""
        return (0.1 if self.engine.panel else 0.02) * float(
            np.sqrt(max(1, self.weight.sum() / 5000))
        )

    def redrawn(self, draws: int, rng: np.random.Generator) -> "Objective":
        points = make_points(self.simulator.points, self.dimension, draws, rng, self.capacity)
        return replace(self, points=points)

    def adapted(self, theta: Vector) -> "Objective":
        if not self.engine.adapts:
            return self
        values = _linearize(self.problem.space, theta)[0]
        found = jax.device_put(gather_blocks(plan, Shared(self.engine, values), self.blocks))
        return replace(self, blocks=self.blocks._replace(plan=found))

    def pure(self) -> Likelihood:
        """The same function, undivided, for JAX to trace."""
        assert self.points is not None
        return assemble(self.problem, self.engine, self.units, self.blocks, self.points)

    def report(self, theta: Vector) -> tuple[Float[np.ndarray, " P"], Float[np.ndarray, "P T"]]:
        """The named parameters, and their Jacobian."""
        *_, reported, jacobian = _linearize(self.problem.space, theta)
        return np.array(reported), np.array(jacobian)

    def _scores(self, theta: Vector, digest: Callable[..., T]) -> tuple[Iterator[T], np.ndarray]:
        """Digests of each chunk's weights, log probabilities and scores, and the `chain` matrix
        that turns scores for the values into scores for θ."""
        self.on_evaluation()
        values, jacobian, *_ = _linearize(self.problem.space, theta)
        shared = Shared(self.engine, values, self.points)
        chain = np.asarray(jacobian) * ~self.held

        @np.errstate(all="ignore")  # a trial step may overflow; see `Evaluation.finite`
        def digest_chunk(rows: slice, out: tuple) -> T:
            return digest(self.weight[rows], *out, chain)

        return map_blocks(_score_block, shared, self.blocks, digest_chunk), chain

    @np.errstate(all="ignore")
    def evaluate(self, theta: Vector, outer: bool = False) -> Evaluation:
        def digest(w: np.ndarray, logs: np.ndarray, scores: np.ndarray, chain: np.ndarray) -> tuple:
            rooted = _rows(np.sqrt(w), scores) @ chain if outer else np.empty((0, 0))
            return logs, np.einsum("kb,kbs->bs", w, scores), rooted.T @ rooted

        chunks, chain = self._scores(theta, digest)
        logs, parts, products = next(chunks)
        pieces = [logs]
        for logs, more_parts, more_products in chunks:
            pieces.append(logs)
            parts, products = parts + more_parts, products + more_products
        logs = np.concatenate(pieces)
        value = float((self.weight * logs).sum())
        return Evaluation(theta, value, logs.ravel(), parts, chain, products)

    def bend(self, at: Evaluation, direction: Vector) -> Vector:
        """Minus the Hessian times a unit vector, by a difference of the autodiff gradient.

        That is cheaper than differentiating twice, and needs nothing more compiled. Away from the
        boundary it leaves out the curvature of the map from θ to Σ. That term is zero at the exact
        maximum, and would otherwise pass the gradient's simulation noise on to the standard errors.
        """
        step = _STEP if self.engine.smooth else _KINKED_STEP
        ends: list[tuple[float, Evaluation]] = []
        for side in (1, -1):
            # A short step needs one side, unless held entries of Σ leave no room there.
            if not (ends and self.engine.smooth):
                moved = self.evaluate(at.theta + side * step * direction)
                ends += [(side * step, moved)] * moved.finite
        (ahead, first), (behind, second) = [*ends, (0, at), (-step, at)][:2]
        if self.problem.space.on_boundary(at.theta).any():
            return (second.gradient - first.gradient) / (ahead - behind)
        return (second.scores - first.scores).sum(axis=0) @ at.chain / (ahead - behind)

    def score_products(self, theta: Vector, groups: Int[np.ndarray, " N"] | None) -> Matrix:
        """Σ gg', where g sums the weighted scores of a group, or else is one unit's."""
        chunks, _ = self._scores(theta, lambda w, _, scores, chain: _rows(w, scores) @ chain)
        if groups is None:
            return sum((scores.T @ scores for scores in chunks), np.zeros((len(theta),) * 2))
        sums, done = np.zeros((groups.max() + 1, len(theta))), 0
        members = groups[self.units.cases[..., 0].ravel()]
        for scores in chunks:
            np.add.at(sums, members[done : done + len(scores)], scores)
            done += len(scores)
        return sums.T @ sums
