"""Monte Carlo EM as one compiled program for a batch of samples, which `study` runs."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxmnp.estimators.augmentation.regression import with_choices
from jaxmnp.estimators.batch import Program
from jaxmnp.estimators.maximize import batched, tolerances
from jaxmnp.estimators.mcem import run as em_run
from jaxmnp.estimators.mcem import steps as em
from jaxmnp.estimators.problem import Problem
from jaxmnp.numerics.random import Stream
from jaxmnp.simulators.base import ProbabilityMethod

_EM_ITERATIONS, _HYBRID_ITERATIONS = 1024, 64
_EM_ENOUGH = 0.3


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
    """A `hybrid` goes on from EM's estimate to the maximum under the `simulator`."""
    run = em_run.Run(problem, draws, accelerate, rng, spread=False)
    count = iterations or (_HYBRID_ITERATIONS if hybrid else _EM_ITERATIONS)
    shares = np.arange(count) >= (count - 1 if iterations else 0.3 * count)
    fitter = batched.build_fitter(problem, simulator, rng, maximizes=hybrid)
    settings = (shares / shares.sum(), run.discarded, run.sweeps)
    shared = (run.model, run.done.state, problem.order, settings, fitter)
    return batched.program(_by_em, shared, tolerances.CONVERGED if hybrid else _EM_ENOUGH)


def _by_em(shared: tuple, replication: tuple) -> batched.Maximum:
    (model, state, order, (shares, discarded, sweeps), fitter), (chosen, key) = shared, replication
    model = eqx.tree_at(lambda m: m.data, model, with_choices(model.data, order, chosen))

    def step(state: em.State, k: Array) -> tuple[em.State, em.Iterate]:
        dropped = jnp.where(k == 0, em_run.BURN_IN, discarded)
        state = em.iterate(model, state, Stream(key).fork(k), dropped, sweeps)
        return state, state.at

    path = lax.scan(step, state, jnp.arange(len(shares)))[1]
    mean = jax.tree.map(lambda x: jnp.tensordot(shares, x, 1), path)
    return fitter.fit(chosen, key[0], model.theta(mean))
