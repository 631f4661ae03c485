"""The simulated log-likelihood as a pure function."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxmnp import options
from jaxmnp.data import ChoiceData, Design, Layout
from jaxmnp.errors import ModelError
from jaxmnp.estimators.problem import Problem, prepare
from jaxmnp.models.probit import Probit
from jaxmnp.models.space import Space
from jaxmnp.models.specification import Params, Specification, Values, utility
from jaxmnp.numerics.blocks import block_positions, sum_blocks
from jaxmnp.numerics.points import Points, make_points
from jaxmnp.simulators import ghk

_DRAWS = 256


class Block(NamedTuple):
    """Some cases, where their draws go, and their places in the order that selects the draws."""

    design: Design
    plan: ghk.Plan
    place: Int[Array, " B"]


class Shared(NamedTuple):
    """What all blocks have in common. `values` has one row, or one for each case of a block."""

    values: Values
    layout: Layout
    simulator: ghk.GHK | None = None
    points: Points | None = None

    def choices(self, block: Block) -> ghk.Choices:
        mean = utility(self.values.coefficients, self.layout, block.design)
        covariance = jnp.broadcast_to(self.values.covariance, (*mean.shape, mean.shape[1]))
        return ghk.Choices(mean, covariance, jnp.asarray(block.design.chosen), block.plan.rivals)


def make_blocks(problem: Problem) -> Block:
    """The cases in blocks, on the device, with a plan that adapts nothing. Padding has weight 0."""
    design, positions = problem.design, block_positions(problem.order)
    index = np.arange(positions.size, dtype=np.int32).reshape(positions.shape)
    rivals = ghk.list_rivals(design.available, design.chosen)[positions]
    blocked = Design(*(part[positions] for part in design))
    blocked.weight[index >= len(problem.order)] = 0
    blocked, plan, place = jax.device_put((blocked, (rivals, np.zeros(rivals.shape)), index))
    return Block(blocked, ghk.Plan(*plan), place)


def plan_block(shared: Shared, block: Block) -> ghk.Plan:
    assert shared.simulator is not None
    return ghk.plan(shared.simulator, shared.choices(block))


def log_probabilities(shared: Shared, block: Block) -> Float[Array, " B"]:
    assert shared.points is not None
    choices = shared.choices(block)
    return ghk.planned_log_probability(choices, block.plan, shared.points, block.place)


def _weighted_sum(shared: Shared, block: Block) -> Float[Array, ""]:
    return (block.design.weight * log_probabilities(shared, block)).sum()


class Likelihood(eqx.Module):
    """A simulated log-likelihood: a smooth, deterministic function of an unconstrained vector.

    Make one with `likelihood`. It works under `jit`, `grad`, `hessian` and `vmap`.

    Attributes:
        start: A vector to start from. Its elements have no units and are of order 1.
    """

    start: Float[Array, " T"]
    _space: Space
    _layout: Layout
    _blocks: Block
    _points: Points
    _rank: Int[Array, " N"]
    _simulator: ghk.GHK
    _specification: Specification = eqx.field(static=True)

    # By identity, as for any function, so that `jax.jit` accepts it.
    __hash__ = object.__hash__
    __eq__ = object.__eq__  # type: ignore[assignment]

    def __call__(self, theta: Float[ArrayLike, " T"]) -> Float[Array, ""]:
        """The weighted sum of the cases' log probabilities."""
        return _total(self, self._checked(theta))

    def per_case(self, theta: Float[ArrayLike, " T"]) -> Float[Array, " N"]:
        """The log probability of each case's choice, unweighted, in the order of `data.cases`."""
        return _per_case(self, self._checked(theta))

    def adapt(self, theta: Float[ArrayLike, " T"]) -> "Likelihood":
        """The same likelihood, with each case's order and tilt chosen for `theta`.

        It is unbiased for the probabilities anywhere, but most accurate near where it was adapted.
        """
        return eqx.tree_at(lambda x: x._blocks.plan, self, _plan(self, self._checked(theta)))

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the parameters, as in `fit.params`."""
        return self._specification.names

    def constrain(self, theta: Float[ArrayLike, " T"]) -> Float[Array, " P"]:
        """The parameters, in the order of `names`."""
        return self._space.reported(self._space(self._checked(theta)))

    def params(self, theta: Float[ArrayLike, " T"]) -> pd.Series:
        """`constrain`, with labels. Not for use under a JAX transformation."""
        return pd.Series(np.asarray(self.constrain(theta), float), index=self.names)

    def unconstrain(self, params: Params) -> Float[Array, " T"]:
        """The vector for named values of every parameter. Not for use under a transformation."""
        theta = self._space.invert(*self._specification.read_all(params))
        return jnp.asarray(theta, self.start.dtype)

    def _checked(self, theta: Float[ArrayLike, " T"]) -> Float[Array, " T"]:
        if isinstance(theta, dict | pd.Series) or np.shape(theta) != self.start.shape:
            raise ModelError(
                f"The likelihood takes an unconstrained vector of length {self.start.size}, like "
                "its `start`. Turn named parameters into one with its `unconstrain`."
            )
        return jnp.asarray(theta, float)

    def _shared(self, theta: Float[Array, " T"]) -> Shared:
        values = jax.tree.map(lambda x: x[None], self._space(theta))
        return Shared(values, self._layout, self._simulator, self._points)


@jax.jit
def _total(loglik: Likelihood, theta: Array) -> Array:
    return sum_blocks(loglik._shared(theta), loglik._blocks, term=_weighted_sum)


@jax.jit
def _per_case(loglik: Likelihood, theta: Array) -> Array:
    shared = loglik._shared(theta)
    return lax.map(lambda b: log_probabilities(shared, b), loglik._blocks).ravel()[loglik._rank]


@jax.jit
def _plan(loglik: Likelihood, theta: Array) -> ghk.Plan:
    shared = loglik._shared(lax.stop_gradient(theta))
    return lax.map(lambda block: plan_block(shared, block), loglik._blocks)


def assemble(problem: Problem, simulator: ghk.GHK, blocks: Block, points: Points) -> Likelihood:
    """The likelihood of a problem, with the given plan and points."""
    arrays = (problem.start, problem.space, problem.encoding.layout, np.argsort(problem.order))
    start, space, layout, rank = jax.device_put(arrays)
    return Likelihood(start, space, layout, blocks, points, rank, simulator, problem.specification)


def likelihood(
    model: Probit,
    data: ChoiceData,
    simulator: ghk.GHK | None = None,
    *,
    seed: int = 0,
    start: Params | None = None,
    fixed: Params | None = None,
) -> Likelihood:
    """The simulated log-likelihood of a model, as a function for JAX to transform.

    It computes in JAX's current precision, so make and use it under `jax.enable_x64(True)` for
    float64. Its draws are fixed, and adapted to the automatic start; see `Likelihood.adapt`.

    Args:
        simulator: By default `GHK(draws=256)`.
        start: Values by name that replace the automatic start, for some or all parameters.
        fixed: Values by name for parameters to hold; they are left out of the vector.
    """
    simulator, rng = ghk.checked_simulator(simulator), options.generator(seed, "likelihood")
    problem = prepare(model, data, start, fixed)
    blocks = make_blocks(problem)
    dimension = blocks.plan.rivals.shape[-1] - 1
    points = make_points(simulator.points, dimension, simulator.draws or _DRAWS, rng)
    loglik = assemble(problem, simulator, blocks, points)
    return loglik.adapt(problem.automatic_start)
