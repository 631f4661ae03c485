"""Each method as a compiled program from a batch of replications' choices to their estimates."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt32
from scipy.special import ndtri

from jaxmnp.engine.pairs import Pairs
from jaxmnp.errors import ModelError
from jaxmnp.estimators.augmentation.regression import Augmented
from jaxmnp.estimators.gibbs import chains
from jaxmnp.estimators.gibbs import setup as gibbs_setup
from jaxmnp.estimators.gibbs.method import Gibbs
from jaxmnp.estimators.hybrid import Hybrid
from jaxmnp.estimators.macml import MACML
from jaxmnp.estimators.maximize.batched import MOST_HESSIAN_DRAWS, Fitter, Outcome, Simulated
from jaxmnp.estimators.maximize.tolerances import CONVERGED
from jaxmnp.estimators.mcem import run as em_run
from jaxmnp.estimators.mcem import steps as em
from jaxmnp.estimators.mcem.method import MCEM
from jaxmnp.estimators.method import Method
from jaxmnp.estimators.problem import Problem
from jaxmnp.estimators.sml import SML
from jaxmnp.numerics.qmc import make_points
from jaxmnp.numerics.random import Stream
from jaxmnp.postestimation import mcmc_diagnostics as mixing
from jaxmnp.runtime.blocks import gather_blocks
from jaxmnp.simulators.base import Simulator
from jaxmnp.simulators.ghk import GHK

# One program cannot grow its draws, iterations or chains to suit each replication, as `fit` does.
_DRAWS, _EM_ITERATIONS, _HYBRID_ITERATIONS = 256, 1024, 64
_EM_ENOUGH, _WORST_RHAT = 0.3, 1.1


class Estimates(NamedTuple):
    """A row for each replication."""

    params: Float[np.ndarray, "R P"]
    errors: Float[np.ndarray, "R P"]
    lower: Float[np.ndarray, "R P"]
    upper: Float[np.ndarray, "R P"]
    converged: np.ndarray


Program = Callable[[Int[np.ndarray, "R N"], UInt32[np.ndarray, "R 2"], float], Estimates]


def program(method: Method, problem: Problem, rng: np.random.Generator) -> Program:
    """From the choices, a key for each replication, and the share that intervals leave out."""
    method._check(problem)
    if isinstance(method, Gibbs):
        return _gibbs(method, problem)
    if isinstance(method, MCEM | Hybrid):
        return _em(method, problem, rng)
    assert isinstance(method, SML | MACML)
    _refuse(method, "optimizer", "starts", "max_iterations", "batch_size")
    if isinstance(method, MACML):
        fitter = _fitter(problem, method._chosen, rng, method._pairs(problem, rng), robust=True)
    else:
        fitter = _fitter(problem, method.simulator, rng)
    return _maxima(_by_maximizing, (fitter, problem.start), CONVERGED)


def _refuse(method: Method, *names: str) -> None:
    default = type(method)()
    for name in names:
        if getattr(method, name, None) != getattr(default, name, None):
            raise ModelError(
                f"A study runs one fixed program, which cannot honour {type(method).__name__}"
                f"({name}=). Leave it out, or loop over simulate() and fit()."
            )


def _fitter(
    problem: Problem,
    simulator: Simulator | None,
    rng: np.random.Generator,
    pairs: Pairs | None = None,
    robust: bool = False,
    maximizes: bool = True,
) -> Fitter:
    # The choices are drawn one to a case, so any weights are sampling weights.
    weight = problem.design.weight * problem.size / problem.design.weight.sum()
    robust |= problem.data.weights is not None

    def simulated(simulator: Simulator | None) -> Simulated:
        engine, units = problem.arranged(simulator, pairs)
        blocks = engine.blocks(problem.design._replace(weight=weight), units)
        draws = engine.simulator.draws or _DRAWS
        points = make_points(engine.simulator.points, engine.dimension, draws, rng)
        groups = (
            np.maximum(problem.decision_maker_numbers, 0)[units.cases[..., 0]] if robust else None
        )
        return Simulated(problem.parameterization, engine, blocks, points, units.cases, groups)  # type: ignore

    estimation = simulated(simulator)
    inference = estimation if estimation.engine.rule.smooth else simulated(GHK())
    kind, dimension = inference.engine.simulator.points, inference.engine.dimension
    points = make_points(kind, dimension, MOST_HESSIAN_DRAWS, rng, MOST_HESSIAN_DRAWS)
    bounded = problem.parameterization.is_bounded(problem.start)
    rounds = (2 if estimation.engine.centred else 1) if maximizes else 0
    return Fitter(estimation, replace(inference, points=points), bounded, rounds)  # type: ignore


def _maxima(term: Callable, shared: tuple, enough: float) -> Program:
    def run(chosen: np.ndarray, keys: np.ndarray, alpha: float) -> Estimates:
        params, errors, distance = gather_blocks(term, shared, (chosen, keys))
        half = -ndtri(alpha / 2) * errors
        return Estimates(params, errors, params - half, params + half, distance <= enough)

    return run


def _by_maximizing(shared: tuple, replication: tuple) -> Outcome:
    (fitter, start), (chosen, key) = shared, replication
    return fitter.fit(chosen, key[0], start)


def _choosing(data: Augmented, order: Int[Array, " N"], chosen: Int[Array, " N"]) -> Augmented:
    lanes = jnp.where(data.chosen >= 0, chosen[order[data.number % len(order)]], -1)
    return eqx.tree_at(lambda d: d.chosen, data, lanes)


def _em(method: MCEM | Hybrid, problem: Problem, rng: np.random.Generator) -> Program:
    hybrid = isinstance(method, Hybrid)
    first, second = method._parts if isinstance(method, Hybrid) else (method, SML())
    _refuse(first, "tolerance", "max_iterations")
    _refuse(second, "optimizer", "starts", "max_iterations", "batch_size")
    run = em_run.Run(problem, first.draws, first.accelerate, rng, spread=False)
    count = first.iterations or (_HYBRID_ITERATIONS if hybrid else _EM_ITERATIONS)
    shares = np.arange(count) >= (count - 1 if first.iterations else 0.3 * count)
    fitter = _fitter(problem, second.simulator, rng, maximizes=hybrid)
    settings = (shares / shares.sum(), run.discarded, run.sweeps)
    shared = (run.model, run.done.state, problem.order, settings, fitter)
    return _maxima(_by_em, shared, CONVERGED if hybrid else _EM_ENOUGH)


def _by_em(shared: tuple, replication: tuple) -> Outcome:
    (model, state, order, (shares, discarded, sweeps), fitter), (chosen, key) = shared, replication
    model = eqx.tree_at(lambda m: m.data, model, _choosing(model.data, order, chosen))

    def step(state: em.State, k: Array) -> tuple[em.State, em.Iterate]:
        dropped = jnp.where(k == 0, em_run.BURN_IN, discarded)
        state = em.iterate(model, state, Stream(key).fork(k), dropped, sweeps)
        return state, state.at

    path = lax.scan(step, state, jnp.arange(len(shares)))[1]
    mean = jax.tree.map(lambda x: jnp.tensordot(shares, x, 1), path)
    return fitter.fit(chosen, key[0], model.theta(mean))


def _gibbs(method: Gibbs, problem: Problem) -> Program:
    target = gibbs_setup.make_target(problem, method._prior, method.accelerate)
    kept = np.asarray(next(method._plans(problem)))
    spans = np.column_stack([np.append(0, kept[:-1]), kept]).astype(np.int32)
    starts = gibbs_setup.scattered(problem, np.random.default_rng(0).spawn(method.chains))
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
    target = eqx.tree_at(lambda t: t.data, target, _choosing(target.data, order, chosen))

    def chain(given: tuple[Array, Array]) -> chains.Draw:
        stream = Stream(key).fork(given[0])
        state = gibbs_setup.first_state(parameterization, target, given[1], stream.fork(0))
        return chains.segment(target, state, stream.fork(1), spans)[1][0]

    return lax.map(chain, (jnp.arange(len(starts)), starts))
