"""Louis's information at EM's estimate, from as many draws as the standard errors need.

It is a small difference of large and noisy numbers, so batches measure its error.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxmnp.estimators.maximize.hessian import Hessian
from jaxmnp.estimators.maximize.optimum import Optimum
from jaxmnp.estimators.mcem import louis
from jaxmnp.estimators.mcem.run import Run
from jaxmnp.numerics import devices
from jaxmnp.numerics.random import Stream
from jaxmnp.runtime.hosts import fetch
from jaxmnp.runtime.progress import Progress

# The relative Monte Carlo error of a standard error: the aim, and the most that is let be.
_AIM, _MOST = 0.05, 0.08
# How far a standard error may be from the Hessian's, likewise. Both estimate the same number.
_CLOSE, _APART = 0.12, 0.2
# A batch must be long beside the chain's memory, and there must be enough to measure a spread.
_LEAST_SWEEPS, _BATCH_WORK, _LEAST_BATCHES = 100, 4e6, 12
# The work allowed to each chain, in the units of `Run.sweep_cost`.
_WORK = 3e9


class Louis(NamedTuple):
    """The optimum with Louis's information, or None if that is too noisy; and a summary's line."""

    optimum: Optimum | None
    account: str


def measure(run: Run, optimum: Optimum, rng: np.random.Generator, progress: Progress) -> Louis:
    """`optimum` is a regular maximum. Its Hessian shows which directions need the draws."""
    model, theta = run.model, optimum.theta
    weight = np.asarray(model.data.person_weight)
    cost = run.sweep_cost + len(weight) * len(theta) ** 2 // 25
    sweeps = max(_LEAST_SWEEPS, int(_BATCH_WORK / cost))
    most = max(2 * _LEAST_BATCHES, int(_WORK / (sweeps * cost)))

    def advance(chain: tuple, count: int = sweeps) -> tuple:
        utilities, batch = louis.batch(model, theta, *chain, count)
        return utilities, jax.tree.map(lambda x: x.astype(float), fetch(batch))

    progress.say("Computing Louis's standard errors")
    chains = [run.done.state.utilities] * 2

    def next_batch() -> np.ndarray:
        starts = [(chain, Stream.of(rng)) for chain in chains]

        def both() -> tuple[list, list]:
            # Chains that span devices take turns, or they would wait for each other.
            if model.data.shards > 1:
                ends = list(map(advance, starts))
            else:
                ends = list(devices.parallel_map(advance, starts, lambda: advance(starts[0], 1)))
            matrix = louis.information(ends[0][1], ends[1][1], weight, run.copies)
            return [end[0] for end in ends], [matrix]

        chains[:], (matrix,) = run.problem.checkpoint.step("Louis", (theta,), both, chains)
        progress.tick(2 * sweeps, "sweeps")
        return matrix / optimum.objective.weight_scale

    # A parameter's variance is v'Iv, and a small change in I changes it by -v'(dI)v.
    spread = optimum.jacobian @ optimum.curvature.inverse_factor
    spread = spread[(estimated := np.abs(spread).sum(axis=1) > 0)]
    directions = (
        spread @ optimum.curvature.inverse_factor.T / np.linalg.norm(spread, axis=1, keepdims=True)
    )
    hessian = np.diag(optimum.covariance("hessian", None))[estimated]
    next_batch()  # in which the two chains part
    total, ratios = np.zeros((len(theta),) * 2), []
    for count in range(1, most + 1):
        total = total + (matrix := next_batch())
        ratios.append((directions @ matrix * directions).sum(axis=1))
        if count < _LEAST_BATCHES:
            continue
        error = float(np.std(ratios, axis=0, ddof=1).max() / np.sqrt(count) / 2)
        found = replace(optimum, hessian=Hessian(theta, total / count))
        variances = np.diag(found.covariance("louis", None))[estimated]
        gap = np.abs(np.sqrt(variances / hessian) - 1).max() if found.curvature.concave else np.inf
        if (error <= _AIM and gap <= _CLOSE) or error * np.sqrt(count / most) > 1.5 * _MOST:
            break
    draws = f"{2 * count * sweeps * run.copies:,} draws"
    if error <= _MOST and gap <= _APART:
        return Louis(found, f"{draws}; the std. errors are good to {max(error, 0.001):.1%}")
    return Louis(None, f"too noisy after {draws}, so the Hessian is used")
