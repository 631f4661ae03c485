"""Monte Carlo EM as one compiled program for a batch of samples, which `study` runs."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmnp.estimators.batch import Program
from jaxmnp.estimators.maximize import batched, tolerances
from jaxmnp.estimators.mcem import expansion
from jaxmnp.estimators.mcem.mixed_model import Iterate, MixedModel
from jaxmnp.estimators.mcem.run import AVERAGED_SHARE, FIRST_BURN_IN, Run
from jaxmnp.estimators.mcem.steps import State, Sweeps
from jaxmnp.estimators.problem import Problem
from jaxmnp.numerics.random import Stream
from jaxmnp.simulators.base import ProbabilityMethod

# A study has no stopping rule. It makes this many iterations, about what a slow fit needs.
_ITERATIONS = 1024
# A hybrid's iterations of EM in a study, which only need to get close to the maximum.
_HYBRID_ITERATIONS = 64
# In standard errors from the maximum: a replication of EM this near has converged. The limit is
# more lenient than a fit's tolerance, because the draws cannot grow.
_TOLERANCE = 0.3


class _Shared(NamedTuple):
    """What all replications have in common.

    Attributes:
        order: `Problem.order`.
        weights: The weight of each iterate in the estimate.
        fitter: What measures the distance to the maximum, or in a hybrid goes there.
    """

    model: MixedModel
    start: State
    order: Int[Any, " N"]
    weights: Float[Any, " iterations"]
    sweeps: Sweeps
    fitter: Any


def program(
    problem: Problem,
    rng: np.random.Generator,
    *,
    draws: int | None,
    accelerate: bool,
    iterations: int | None,
    hybrid: bool = False,
    simulator: ProbabilityMethod | None = None,
) -> Program:
    """EM's program for a study. A `hybrid` goes on to the maximum under the `simulator`."""
    run = Run(problem, draws, accelerate, rng, sharded=False)
    if iterations:
        averaged = np.arange(iterations) == iterations - 1
    else:
        count = _HYBRID_ITERATIONS if hybrid else _ITERATIONS
        averaged = np.arange(count) >= (1 - AVERAGED_SHARE) * count
    shared = _Shared(
        model=run.model,
        start=run.history.state,
        order=problem.order,
        weights=averaged / averaged.sum(),
        sweeps=Sweeps(run.discarded, run.sweeps),
        fitter=batched.build_fitter(problem, simulator, rng, maximizes=hybrid),
    )
    tolerance = tolerances.CONVERGED if hybrid else _TOLERANCE
    return batched.program(_estimate, shared, tolerance)  # type: ignore[arg-type]


def _estimate(shared: _Shared, replication: tuple[Array, Array]) -> batched.Maximum:
    """The estimate for one replication's choices and key."""
    chosen, key = replication
    data = shared.model.data.with_choices(shared.order, chosen)
    model = eqx.tree_at(lambda model: model.data, shared.model, data)

    def iterate(state: State, number: Array) -> tuple[State, Iterate]:
        discarded = jnp.where(number == 0, FIRST_BURN_IN, shared.sweeps.discarded)
        sweeps = Sweeps(discarded, shared.sweeps.kept)
        state = expansion.iteration(model, state, Stream(key).fork(number), sweeps)
        return state, state.parameters

    _, path = lax.scan(iterate, shared.start, jnp.arange(len(shared.weights)))
    mean = jax.tree.map(lambda x: jnp.tensordot(shared.weights, x, 1), path)
    return shared.fitter.fit(chosen, key[0], model.theta(mean))
