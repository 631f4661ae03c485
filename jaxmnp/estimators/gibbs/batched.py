"""Gibbs sampling as one compiled program for a batch of samples, which `study` runs."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmnp.estimators.batch import Estimates, Program
from jaxmnp.estimators.gibbs import setup
from jaxmnp.estimators.gibbs.chains import AnyTarget, Draw, run_segment
from jaxmnp.estimators.problem import Problem
from jaxmnp.models.parameterization import Parameterization
from jaxmnp.numerics.random import Stream
from jaxmnp.postestimation import mcmc_diagnostics
from jaxmnp.runtime.chunks import gather_blocks

# The largest R-hat at which a replication counts as converged. The limit is more lenient than a
# fit's, because a study cannot lengthen the chains of one replication.
_MOST_RHAT = 1.1


class _Shared(NamedTuple):
    """What all replications have in common.

    Attributes:
        order: `Problem.order`.
        starts: Each chain's first θ.
        spans: The sweeps from each kept draw to the next.
    """

    parameterization: Parameterization
    target: AnyTarget
    order: Int[Array | np.ndarray, " N"]
    starts: Float[Array | np.ndarray, "chains T"]
    spans: Int[Array | np.ndarray, "stops 2"]


def program(problem: Problem, target: AnyTarget, kept: range, chains: int) -> Program:
    """A program that runs `chains` chains on each sample, and summarizes their `kept` sweeps."""
    stops = np.asarray(kept)
    shared = _Shared(
        parameterization=problem.parameterization,
        target=target,
        order=problem.order,
        starts=np.array(setup.dispersed_starts(problem, np.random.default_rng(0).spawn(chains))),
        spans=np.column_stack([np.append(0, stops[:-1]), stops]).astype(np.int32),
    )
    free = np.isnan(problem.fixed)

    def run(chosen: np.ndarray, keys: np.ndarray, alpha: float) -> Estimates:
        samples = gather_blocks(_sample, shared, (chosen, keys)).parameters(problem)
        rhat = np.array([mcmc_diagnostics.rhat(sample)[free] for sample in samples])
        chains_and_draws = (1, 2)
        lower, upper = np.quantile(samples, [alpha / 2, 1 - alpha / 2], axis=chains_and_draws)
        return Estimates(
            params=samples.mean(axis=chains_and_draws),
            errors=samples.std(axis=chains_and_draws),
            lower=lower,
            upper=upper,
            converged=rhat.max(axis=1) <= _MOST_RHAT,
            has_stand_in=np.zeros(len(samples), bool),
        )

    return run


def _sample(shared: _Shared, replication: tuple[Array, Array]) -> Draw:
    """The draws of all chains, for one replication's choices and key."""
    chosen, key = replication
    data = shared.target.data.with_choices(jnp.asarray(shared.order), chosen)
    target = eqx.tree_at(lambda target: target.data, shared.target, data)

    def run_chain(chain: tuple[Array, Array]) -> Draw:
        number, start = chain
        stream = Stream(key).fork(number)
        state = setup.first_state(shared.parameterization, target, start, stream.fork(0))
        return run_segment(target, state, stream.fork(1), jnp.asarray(shared.spans)).draws

    return lax.map(run_chain, (jnp.arange(len(shared.starts)), shared.starts))
