"""Whether chains can be trusted, and the log-likelihood at their mean."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmnp.errors import listing
from jaxmnp.estimators.maximize.objective import Objective
from jaxmnp.estimators.maximize.optimum import Optimum
from jaxmnp.estimators.maximize.tolerances import LEAST_DRAWS
from jaxmnp.estimators.problem import Problem
from jaxmnp.postestimation import mcmc_diagnostics as mixing
from jaxmnp.runtime.progress import Progress

Sample = Float[np.ndarray, "chain draw P"]

# The R-hat and ESS that Vehtari et al. (2021) ask for, and those at which a run has plainly failed.
_GOOD, _BAD = (1.01, 400), (1.05, 100)
# A chain is stuck if a contrast of the errors has less than this share of the largest one's
# standard deviation, in most of its last quarter.
_SINGULAR = 0.01


class Verdict(NamedTuple):
    """Arguments of `Result`."""

    llf: float
    simulation_error: float
    simulation_shift: float
    draws: int
    converged: bool
    warnings: tuple[str, ...]


def _mixing(problem: Problem, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """Each parameter's R-hat and lesser ESS. Draws that are too few, or all alike, fail."""
    rhat = np.nan_to_num(mixing.rhat(sample), nan=np.inf, posinf=np.inf)
    ess = np.nan_to_num(np.minimum(mixing.ess_bulk(sample), mixing.ess_tail(sample)))
    free = np.isnan(problem.fixed)
    return np.where(free, rhat, 1), np.where(free, ess, np.inf)


def _stuck(problem: Problem, sample: Sample) -> list[int]:
    """The chains, counted from 1, that end near a singular Σ."""
    specification = problem.specification
    if len(specification.entries) == 0:
        return []
    late = sample[:, -max(1, sample.shape[1] // 4) :]
    shares = [
        [specification.principal_contrasts(specification.covariance(draw))[0][0] for draw in chain]
        for chain in late[:, :: late.shape[1] // 32 + 1]
    ]
    return (1 + np.flatnonzero(np.median(shares, axis=1) < _SINGULAR)).tolist()


def settled(problem: Problem, sample: Sample) -> bool:
    """Whether there is no reason to run on: the chains have mixed, or one is stuck."""
    rhat, ess = _mixing(problem, sample)
    return bool(((rhat <= _GOOD[0]) & (ess >= _GOOD[1])).all() or _stuck(problem, sample))


def examine(
    problem: Problem,
    sample: Sample,
    interrupted: bool,
    rng: np.random.Generator,
    progress: Progress,
) -> Verdict:
    specification, names = problem.specification, np.array(problem.specification.names)
    objective = Objective.build(problem, None, "hessian", progress.tick, brief=True)
    theta = problem.parameterization.invert(specification, sample.mean(axis=(0, 1)))
    at = Optimum.at(objective, theta, LEAST_DRAWS, rng)
    target = 2.5 * objective.negligible_error
    llf, error = at.validation.log_likelihood(target, rng)

    rhat, ess = _mixing(problem, sample)
    stuck, flat = _stuck(problem, sample), at.undetermined
    messages = [_INTERRUPTED] * interrupted
    if flat.any():
        messages.append(_from_prior(names[flat].tolist(), bool(problem.separated.any())))
    if stuck:
        messages.append(_singular(stuck))
    failed = bool(((rhat > _BAD[0]) | (ess < _BAD[1])).any())
    if (poor := (rhat > _GOOD[0]) | (ess < _GOOD[1])).any():
        worst = [k for k in np.argsort(ess) if poor[k]]
        messages.append(_poor_mixing(names[worst].tolist(), rhat.max(), ess.min(), failed))
    with np.errstate(all="ignore"):
        shifts = mixing.mcse_mean(sample) / sample.std(axis=(0, 1))
    shift = np.nan_to_num(shifts, nan=np.inf)[np.isnan(problem.fixed)].max(initial=0)
    return Verdict(
        llf=llf,
        simulation_error=error,
        simulation_shift=float(shift),
        draws=2 * at.draws if objective.dimension else 0,
        converged=not (failed or stuck or flat.any()),
        warnings=tuple(messages),
    )


_INTERRUPTED = (
    "Sampling was interrupted. The draws so far are kept, and extend() goes on from them."
)


def _from_prior(names: list[str], separated: bool) -> str:
    cause = (
        "The data are separated, and do not bound"
        if separated
        else "The data say next to nothing of"
    )
    return (
        f"{cause} {listing(map(repr, names), 8)}: they are not identified, and their posterior "
        "comes from the prior. Simplify the model, add a variable that differs by alternative, or "
        "give a prior that you believe."
    )


def _singular(chains: list[int]) -> str:
    return (
        f"Chain{'s' * (len(chains) > 1)} {listing(chains)} got stuck near a singular error "
        "covariance, where the sampler barely moves. Do not rely on these draws. An improper or "
        "very vague prior pushes the covariance there: use the default prior, raise its degrees of "
        "freedom, or simplify the covariance."
    )


def _poor_mixing(names: list[str], rhat: float, ess: float, failed: bool) -> str:
    state = "The chains did not converge" if failed else "The chains are short"
    advice = "Do not rely on these draws." if failed else "The ends of the intervals are rough."
    return (
        f"{state}: mixing is poor for {listing(map(repr, names))}, with R-hat up to {rhat:.3f} "
        f"and an effective sample size (ESS) down to {ess:,.0f}, where {_GOOD[0]} and {_GOOD[1]} "
        f"are needed. {advice} Run on with extend(), or leave out draws= to let the fit choose."
    )
