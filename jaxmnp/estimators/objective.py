"""The simulated log-likelihood as an estimator drives it: from the host, on all cores.

One compiled function gives every case's log probability and score, for any number of draws. The
gradient, the outer products and the Hessian all come from it, so a fit compiles it only once.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from jaxmnp.estimators.likelihood import (
    Block,
    Likelihood,
    Shared,
    assemble,
    log_probabilities,
    make_blocks,
    plan_block,
)
from jaxmnp.estimators.problem import Problem
from jaxmnp.models.space import Space
from jaxmnp.models.specification import Values
from jaxmnp.numerics.blocks import gather_blocks, map_blocks
from jaxmnp.numerics.points import Points, make_points
from jaxmnp.simulators.ghk import GHK

Vector = Float[np.ndarray, " T"]
Matrix = Float[np.ndarray, "T T"]

# θ has no units and the gradient is exact to rounding, so one step suits every element.
_STEP = 1e-6


@dataclass(frozen=True)
class Evaluation:
    """The log-likelihood at θ, and with s the scores and w the weights, sums of w s and w ss'."""

    theta: Vector
    value: float
    gradient: Vector
    outer: Matrix
    per_case: Float[np.ndarray, " N"]

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all())


@jax.jit
def _linearize(space: Space, theta: Array) -> tuple[Values, Array, Array, Array]:
    def outputs(theta: Array) -> tuple[tuple[Array, Array], tuple[Values, Array]]:
        values = space(theta)
        reported = space.reported(values)
        return (ravel_pytree(values)[0], reported), (jax.tree.map(lambda x: x[None], values), reported)

    (of_values, of_reported), (values, reported) = jax.jacfwd(outputs, has_aux=True)(theta)
    return values, of_values, reported, of_reported


def _score_block(shared: Shared, block: Block) -> tuple[Array, Array]:
    """Each case gets its own copy of the values, so one backward pass gives all the scores."""
    size = len(block.index)
    copies = jax.tree.map(lambda x: jnp.broadcast_to(x, (size, *x.shape[1:])), shared.values)
    logs, pull = jax.vjp(lambda v: log_probabilities(shared._replace(values=v), block), copies)
    scores = jax.tree.leaves(pull(jnp.ones_like(logs)))
    return logs, jnp.concatenate([part.reshape(size, -1) for part in scores], axis=1)


@dataclass(frozen=True)
class Objective:
    """The log-likelihood under one plan and one set of draws, divided by `unit`."""

    problem: Problem
    simulator: GHK
    unit: float
    weight: Float[np.ndarray, "blocks B"]
    blocks: Block
    capacity: int
    on_evaluation: Callable[[], None]
    points: Points | None = None

    @classmethod
    def build(
        cls,
        problem: Problem,
        simulator: GHK,
        unit: float,
        capacity: int,
        on_evaluation: Callable[[], None],
    ) -> "Objective":
        blocks = make_blocks(problem)
        weight = np.asarray(blocks.design.weight) / unit
        return cls(problem, simulator, unit, weight, blocks, capacity, on_evaluation)

    @property
    def dimension(self) -> int:
        """Of the draws. With two alternatives it is zero, and the likelihood is exact."""
        return self.blocks.plan.rivals.shape[-1] - 1

    def redrawn(self, draws: int, rng: np.random.Generator) -> "Objective":
        points = make_points(self.simulator.points, self.dimension, draws, rng, self.capacity)
        return replace(self, points=points)

    def adapted(self, theta: Vector) -> "Objective":
        if self.dimension == 0 or not (self.simulator.ordering or self.simulator.tilting):
            return self
        values = _linearize(self.problem.space, theta)[0]
        shared = Shared(values, self.problem.encoding.layout, self.simulator)
        plan = jax.device_put(gather_blocks(plan_block, shared, self.blocks))
        return replace(self, blocks=self.blocks._replace(plan=plan))

    def pure(self) -> Likelihood:
        """The same function, undivided, for JAX to trace."""
        assert self.points is not None
        return assemble(self.problem, self.simulator, self.blocks, self.points)

    def report(self, theta: Vector) -> tuple[Float[np.ndarray, " P"], Float[np.ndarray, "P T"]]:
        """The named parameters, and their Jacobian."""
        *_, reported, jacobian = _linearize(self.problem.space, theta)
        return np.array(reported), np.array(jacobian)

    def _scores(self, theta: Vector, digest: Callable) -> Iterator[Any]:
        self.on_evaluation()
        values, jacobian, *_ = _linearize(self.problem.space, theta)
        shared = Shared(values, self.problem.encoding.layout, points=self.points)
        chain = np.asarray(jacobian)

        def flatten(rows: slice, out: tuple) -> object:
            logs, scores = out[0].ravel(), out[1].reshape(out[0].size, -1)
            with np.errstate(all="ignore"):  # a trial step may overflow; the caller checks
                return digest(self.weight[rows].ravel(), logs, scores, chain)

        return map_blocks(_score_block, shared, self.blocks, flatten)

    def evaluate(self, theta: Vector, outer: bool = False) -> Evaluation:
        """`outer` is left empty unless asked for."""

        def digest(weight: np.ndarray, logs: np.ndarray, scores: np.ndarray, chain: np.ndarray) -> tuple:
            rooted = (scores @ chain) * np.sqrt(weight)[:, None] if outer else np.empty((0, 0))
            return logs, weight @ logs, (weight @ scores) @ chain, rooted.T @ rooted

        logs, totals = [], [0.0, 0.0, 0.0]
        for chunk, *sums in self._scores(theta, digest):
            logs.append(chunk)
            with np.errstate(all="ignore"):
                totals = [total + part for total, part in zip(totals, sums, strict=True)]
        value, gradient, products = map(np.asarray, totals)
        return Evaluation(theta, float(value), gradient, products, np.concatenate(logs))

    def information(self, at: Evaluation) -> Matrix:
        """Minus the Hessian, by differences of the autodiff gradient.

        That is cheaper than differentiating twice, and needs nothing more compiled.
        """
        size = len(at.theta)
        steps = _STEP * np.eye(size)
        slopes = [(at.gradient - self.evaluate(at.theta + s).gradient) / _STEP for s in steps]
        matrix = np.reshape(slopes, (size, size))
        return (matrix + matrix.T) / 2

    def score_products(self, theta: Vector, groups: Int[np.ndarray, " N"] | None) -> Matrix:
        """Σ gg', where g sums the weighted scores of a group, or else is one case's."""
        chunks = self._scores(theta, lambda w, _, scores, chain: w[:, None] * (scores @ chain))
        if groups is None:
            return sum(scores.T @ scores for scores in chunks)
        sums, done = np.zeros((groups.max() + 1, len(theta))), 0
        for scores in chunks:
            members = groups[self.problem.order[done : done + len(scores)]]
            np.add.at(sums, members, scores[: len(members)])
            done += len(scores)
        return sums.T @ sums
