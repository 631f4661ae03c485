"""Gibbs sampling as one compiled program for a batch of samples, which `study` runs."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxmnp.estimators.augmentation.regression import with_choices
from jaxmnp.estimators.batch import Estimates, Program
from jaxmnp.estimators.gibbs import chains
from jaxmnp.estimators.gibbs import setup as gibbs_setup
from jaxmnp.estimators.gibbs.target import Target
from jaxmnp.estimators.problem import Problem
from jaxmnp.numerics.random import Stream
from jaxmnp.postestimation import mcmc_diagnostics as mixing
from jaxmnp.runtime.blocks import gather_blocks

_WORST_RHAT = 1.1


def program(problem: Problem, target: Target, sweeps: range, count: int) -> Program:
    """With `count` chains, each of which keeps those sweeps."""
    kept = np.asarray(sweeps)
    spans = np.column_stack([np.append(0, kept[:-1]), kept]).astype(np.int32)
    starts = gibbs_setup.scattered(problem, np.random.default_rng(0).spawn(count))
    shared = (problem.parameterization, target, problem.order, np.array(starts), spans)

    def run(chosen: np.ndarray, keys: np.ndarray, alpha: float) -> Estimates:
        samples = gibbs_setup.parameters(problem, gather_blocks(_by_gibbs, shared, (chosen, keys)))
        rhat = np.array([mixing.rhat(sample)[np.isnan(problem.fixed)] for sample in samples])
        ends = np.quantile(samples, [alpha / 2, 1 - alpha / 2], axis=(1, 2))
        mixed = rhat.max(axis=1) <= _WORST_RHAT
        return Estimates(
            samples.mean(axis=(1, 2)), samples.std(axis=(1, 2)), ends[0], ends[1], mixed
        )

    return run


def _by_gibbs(shared: tuple, replication: tuple) -> chains.Draw:
    (parameterization, target, order, starts, spans), (chosen, key) = shared, replication
    target = eqx.tree_at(lambda t: t.data, target, with_choices(target.data, order, chosen))

    def chain(given: tuple[Array, Array]) -> chains.Draw:
        stream = Stream(key).fork(given[0])
        state = gibbs_setup.first_state(parameterization, target, given[1], stream.fork(0))
        return chains.segment(target, state, stream.fork(1), spans)[1][0]

    return lax.map(chain, (jnp.arange(len(starts)), starts))
