"""Louis's information at EM's estimate, from as many draws as the standard errors need.

It is a small difference of large and noisy numbers. So it is computed in batches of sweeps, whose
variation measures its Monte Carlo error.
"""

from dataclasses import replace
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
# The largest such error that is accepted once the work is spent.
_TOLERATED_ERROR = 0.08
# Give up early if all the work would still leave this multiple of that error.
_HOPELESS = 1.5
# The relative difference from the Hessian's standard errors at which to stop. Both estimate the
# same numbers, so a larger one means that the batches understate their error.
_WANTED_DIFFERENCE = 0.12
# The largest such difference that is accepted once the work is spent.
_TOLERATED_DIFFERENCE = 0.2
# In sweeps: the shortest batch. It must be long beside the chain's autocorrelation.
_LEAST_SWEEPS = 100
# In the units of `Run.sweep_cost`: the work of a batch, beside which its overhead is small.
_BATCH_WORK = 4e6
# The fewest batches whose variance is worth using.
_LEAST_BATCHES = 12
# In the units of `Run.sweep_cost`: the work allowed to each chain, about as much as EM itself gets.
_MOST_WORK = 3e9
# The products of scores that cost as much as drawing one utility.
_PRODUCTS_PER_UTILITY = 25


class Louis(NamedTuple):
    """The optimum with Louis's information, or None if it can't be used; and a summary's line."""

    optimum: Optimum | None
    account: str


def measure(run: Run, optimum: Optimum, rng: np.random.Generator, progress: Progress) -> Louis:
    """`optimum` is an interior maximum. Its Hessian shows which directions need the draws."""
    theta = optimum.theta
    people = len(run.model.data.person_weight)
    sweep_cost = run.sweep_cost + people * len(theta) ** 2 // _PRODUCTS_PER_UTILITY
    sweeps = max(_LEAST_SWEEPS, int(_BATCH_WORK / sweep_cost))
    most_batches = max(2 * _LEAST_BATCHES, int(_MOST_WORK / (sweeps * sweep_cost)))
    estimated, directions = _directions(optimum)
    hessian_variances = np.diag(optimum.covariance("hessian", None))[estimated]

    progress.say("Computing Louis's standard errors")
    chains = _TwoChains(run, theta, sweeps)
    # Both chains start from EM's last utilities. The first batch only lets them separate.
    chains.next_information(rng, progress)
    total = np.zeros((len(theta), len(theta)))
    relative_variances = []
    for batches in range(1, most_batches + 1):
        information = chains.next_information(rng, progress) / optimum.objective.weight_scale
        total += information
        relative_variances.append((directions @ information * directions).sum(axis=1))
        if batches < _LEAST_BATCHES:
            continue
        # A standard error has half the relative error of its variance.
        error = float(np.std(relative_variances, axis=0, ddof=1).max() / np.sqrt(batches) / 2)
        found = replace(optimum, hessian=Hessian(theta, total / batches))
        difference = np.inf
        if found.curvature.concave:
            variances = np.diag(found.covariance("louis", None))[estimated]
            difference = np.abs(np.sqrt(variances / hessian_variances) - 1).max()
        precise = error <= _WANTED_ERROR and difference <= _WANTED_DIFFERENCE
        final_error = error * np.sqrt(batches / most_batches)
        if precise or final_error > _HOPELESS * _TOLERATED_ERROR:
            break

    draws = f"{2 * batches * sweeps * run.copies:,} draws"
    if error <= _TOLERATED_ERROR and difference <= _TOLERATED_DIFFERENCE:
        return Louis(found, f"{draws}; the std. errors are good to {max(error, 0.001):.1%}")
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


class _TwoChains:
    """Two independent Gibbs chains at θ, which advance a batch of `sweeps` at a time."""

    def __init__(self, run: Run, theta: Vector, sweeps: int) -> None:
        self._run = run
        self._theta = theta
        self._sweeps = sweeps
        self._utilities = [run.history.state.utilities] * 2

    def next_information(self, rng: np.random.Generator, progress: Progress) -> Matrix:
        """Louis's information from the next batch of each."""
        streams = [Stream.of(rng), Stream.of(rng)]
        self._utilities, (information,) = self._run.problem.checkpoint.step(
            "Louis", (self._theta,), lambda: self._compute(streams), self._utilities
        )
        progress.tick(2 * self._sweeps, "sweeps")
        return information

    def _compute(self, streams: list[Stream]) -> tuple[list, list]:
        model = self._run.model

        def advance(k: int, sweeps: int = self._sweeps) -> louis.Batch:
            batch = louis.run_batch(model, self._theta, self._utilities[k], streams[k], sweeps)
            matrix, scores = fetch((batch.matrix, batch.scores))
            return louis.Batch(batch.utilities, matrix, scores)

        is_sharded = model.data.shards > 1
        first, second = map_chains(is_sharded, advance, (0, 1), compile_first=lambda: advance(0, 1))
        weight = np.asarray(model.data.person_weight)
        information = louis.information(first, second, weight, self._run.copies)
        return [first.utilities, second.utilities], [information]
