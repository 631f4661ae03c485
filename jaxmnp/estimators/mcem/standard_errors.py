"""Louis's information at EM's estimate, from as many draws as the standard errors need.

The information is a small difference of large and noisy numbers. So it is computed in batches of
sweeps, whose variation measures its Monte Carlo error.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmnp.estimators.augmentation.regression import map_chains
from jaxmnp.estimators.maximize.evaluation import Matrix, Vector
from jaxmnp.estimators.maximize.hessian import Hessian
from jaxmnp.estimators.maximize.optimum import Optimum
from jaxmnp.estimators.mcem import louis
from jaxmnp.estimators.mcem.run import Run
from jaxmnp.numerics.random import Stream
from jaxmnp.runtime.hosts import fetch
from jaxmnp.runtime.progress import Progress

# The relative Monte Carlo error of a standard error at which to stop. It changes no inference.
_WANTED_ERROR = 0.05
# The largest Monte Carlo error that is accepted once the work is spent.
_TOLERATED_ERROR = 0.08
# Give up early if all the work would still leave this multiple of the tolerated error.
_HOPELESS = 1.5
# The relative difference from the Hessian's standard errors at which to stop. Both methods estimate
# the same numbers, so a larger difference means that the batches understate their error.
_WANTED_DIFFERENCE = 0.12
# The largest difference from the Hessian's standard errors that is accepted once the work is spent.
_TOLERATED_DIFFERENCE = 0.2
# In sweeps: the shortest batch. It must be long beside the chain's autocorrelation.
_LEAST_SWEEPS = 100
# In the units of `Run.sweep_cost`: the work of a batch, beside which its overhead is small.
_BATCH_WORK = 4e6
# The fewest batches whose variance is worth using.
_LEAST_BATCHES = 12
# In the units of `Run.sweep_cost`: the work allowed to each chain, about as much as EM itself gets.
_MOST_WORK = 3e9
# The number of products of scores that cost as much as drawing one utility.
_PRODUCTS_PER_UTILITY = 25


class Louis(NamedTuple):
    """The optimum with Louis's information, or None if that is unusable; and a summary's line."""

    optimum: Optimum | None
    account: str


def measure(run: Run, optimum: Optimum, rng: np.random.Generator, progress: Progress) -> Louis:
    """Louis's information at an interior maximum, whose Hessian shows where draws are needed."""
    theta = optimum.theta
    people = len(run.model.data.person_weight)
    sweep_cost = run.sweep_cost + people * len(theta) ** 2 // _PRODUCTS_PER_UTILITY
    sweeps = max(_LEAST_SWEEPS, int(_BATCH_WORK / sweep_cost))
    most_batches = max(2 * _LEAST_BATCHES, int(_MOST_WORK / (sweeps * sweep_cost)))
    estimated, directions = _directions(optimum)
    hessian_variances = np.diag(optimum.covariance("hessian", None))[estimated]

    progress.say("Computing Louis's standard errors")
    informations = _batch_informations(run, theta, sweeps, rng, progress)
    # Both chains start from EM's last utilities. The first batch only lets them separate.
    next(informations)
    total = np.zeros((len(theta), len(theta)))
    relative_variances = []
    for batches in range(1, most_batches + 1):
        information = next(informations) / optimum.objective.weight_scale
        total += information
        relative_variances.append((directions @ information * directions).sum(axis=1))
        if batches < _LEAST_BATCHES:
            continue
        # A standard error has half the relative error of its variance.
        error = float(np.std(relative_variances, axis=0, ddof=1).max() / np.sqrt(batches) / 2)
        with_louis = replace(optimum, hessian=Hessian(theta, total / batches))
        difference = np.inf
        if with_louis.curvature.concave:
            variances = np.diag(with_louis.covariance("louis", None))[estimated]
            difference = np.abs(np.sqrt(variances / hessian_variances) - 1).max()
        precise = error <= _WANTED_ERROR and difference <= _WANTED_DIFFERENCE
        final_error = error * np.sqrt(batches / most_batches)
        if precise or final_error > _HOPELESS * _TOLERATED_ERROR:
            break

    draws = f"{2 * batches * sweeps * run.copies:,} draws"
    if error <= _TOLERATED_ERROR and difference <= _TOLERATED_DIFFERENCE:
        return Louis(with_louis, f"{draws}; the std. errors are good to {max(error, 0.001):.1%}")
    return Louis(None, f"too noisy after {draws}, so the Hessian is used")


def _directions(optimum: Optimum) -> tuple[Bool[np.ndarray, " P"], Float[np.ndarray, "F T"]]:
    """Which parameters have a variance, and for each the vector v that measures its error.

    A small error E in the information changes the variance by the share -v'Ev.
    """
    inverse_factor = optimum.curvature.inverse_factor
    factor = optimum.jacobian @ inverse_factor
    estimated = np.abs(factor).sum(axis=1) > 0
    standard_errors = np.linalg.norm(factor[estimated], axis=1, keepdims=True)
    return estimated, factor[estimated] @ inverse_factor.T / standard_errors


def _batch_informations(
    run: Run, theta: Vector, sweeps: int, rng: np.random.Generator, progress: Progress
) -> Iterator[Matrix]:
    """Louis's information from each further batch of `sweeps` of two independent chains at θ."""
    utilities = [run.history.state.utilities] * 2
    while True:
        streams = [Stream.of(rng), Stream.of(rng)]
        compute = partial(_advance_chains, run, theta, sweeps, utilities, streams)
        utilities, arrays = run.problem.checkpoint.step("Louis", (theta,), compute, utilities)
        progress.tick(2 * sweeps, "sweeps")
        yield arrays[0]


def _advance_chains(
    run: Run, theta: Vector, sweeps: int, utilities: list, streams: list[Stream]
) -> tuple[list, list]:
    """One batch of both chains: their last utilities, and a list that holds the information."""

    def advance(k: int, sweeps: int = sweeps) -> louis.Batch:
        batch = louis.run_batch(run.model, theta, utilities[k], streams[k], sweeps)
        return louis.Batch(batch.utilities, *fetch((batch.matrix, batch.scores)))

    is_sharded = run.model.data.shards > 1
    first, second = map_chains(is_sharded, advance, (0, 1), compile_first=lambda: advance(0, 1))
    weight = np.asarray(run.model.data.person_weight)
    information = louis.information(first, second, weight, run.copies)
    return [first.utilities, second.utilities], [information]
