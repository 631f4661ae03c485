"""Whether chains can be trusted, and the log-likelihood at their mean."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmnp.errors import listing
from jaxmnp.estimators.maximize.objective import Objective
from jaxmnp.estimators.maximize.optimum import Optimum
from jaxmnp.estimators.maximize.tolerances import LEAST_DRAWS
from jaxmnp.estimators.problem import Problem
from jaxmnp.postestimation import mcmc_diagnostics
from jaxmnp.runtime.progress import Progress

Sample = Float[np.ndarray, "chain draw P"]

# The R-hat and the effective sample size that Vehtari et al. (2021) ask for.
_GOOD_RHAT = 1.01
_GOOD_ESS = 400
# Beyond this R-hat or below this size, even the means cannot be trusted: the fit has not converged.
_FAILED_RHAT = 1.05
_FAILED_ESS = 100
# As a share of the largest: the standard deviation of a contrast of the errors below which Σ counts
# as singular. A chain that stays there for most of its last quarter is stuck, as in §7.
_SINGULAR_SHARE = 0.01
# The most draws of a chain that are checked for singularity, at an eigendecomposition each.
_SINGULARITY_CHECKS = 32
# The simulation error allowed in the log-likelihood, as a multiple of what SML allows. Here the
# log-likelihood is only reported, and no estimate depends on it.
_LOG_LIKELIHOOD_LENIENCE = 2.5


class Verdict(NamedTuple):
    """The arguments of `Result` that judge the chains, and the log-likelihood at their mean."""

    llf: float
    simulation_error: float
    simulation_shift: float
    draws: int
    converged: bool
    warnings: tuple[str, ...]


class _Mixing(NamedTuple):
    """Each parameter's R-hat, and the lesser of its bulk and tail effective sample sizes."""

    rhat: Float[np.ndarray, " P"]
    ess: Float[np.ndarray, " P"]

    @classmethod
    def of(cls, problem: Problem, sample: Sample) -> "_Mixing":
        """The mixing of a sample. Fixed parameters pass; draws too few, or all alike, fail."""
        rhat = np.nan_to_num(mcmc_diagnostics.rhat(sample), nan=np.inf, posinf=np.inf)
        ess = np.minimum(mcmc_diagnostics.ess_bulk(sample), mcmc_diagnostics.ess_tail(sample))
        free = np.isnan(problem.fixed)
        return cls(np.where(free, rhat, 1), np.where(free, np.nan_to_num(ess), np.inf))

    @property
    def poor(self) -> Bool[np.ndarray, " P"]:
        return (self.rhat > _GOOD_RHAT) | (self.ess < _GOOD_ESS)

    @property
    def failed(self) -> bool:
        return bool(((self.rhat > _FAILED_RHAT) | (self.ess < _FAILED_ESS)).any())


def _stuck_chains(problem: Problem, sample: Sample) -> list[int]:
    """The chains, counted from 1, that end near a singular Σ."""
    specification = problem.specification
    if len(specification.entries) == 0:
        return []

    def smallest_share(params: np.ndarray) -> float:
        shares, _ = specification.principal_contrasts(specification.covariance(params))
        return shares[0]

    last_quarter = sample[:, -max(1, sample.shape[1] // 4) :]
    step = last_quarter.shape[1] // _SINGULARITY_CHECKS + 1
    shares = [[smallest_share(draw) for draw in chain] for chain in last_quarter[:, ::step]]
    return (1 + np.flatnonzero(np.median(shares, axis=1) < _SINGULAR_SHARE)).tolist()


def mixed_or_stuck(problem: Problem, sample: Sample) -> bool:
    """Whether there is no reason to run longer: the chains have mixed, or one is stuck."""
    return not _Mixing.of(problem, sample).poor.any() or bool(_stuck_chains(problem, sample))


def examine(
    problem: Problem,
    sample: Sample,
    interrupted: bool,
    rng: np.random.Generator,
    progress: Progress,
) -> Verdict:
    """Judge the chains, and simulate the log-likelihood at the posterior mean."""
    names = np.array(problem.specification.names)
    objective = Objective.build(problem, None, "hessian", progress.tick, brief=True)
    theta = problem.parameterization.invert(problem.specification, sample.mean(axis=(0, 1)))
    at_mean = Optimum.at(objective, theta, LEAST_DRAWS, rng)
    tolerance = _LOG_LIKELIHOOD_LENIENCE * objective.negligible_error
    llf, error = at_mean.validation.log_likelihood(tolerance, rng)

    mixing = _Mixing.of(problem, sample)
    stuck = _stuck_chains(problem, sample)
    undetermined = names[at_mean.undetermined].tolist()
    messages = []
    if interrupted:
        messages.append(
            "Sampling was interrupted. The draws so far are kept, and extend() goes on from them."
        )
    if undetermined:
        messages.append(_from_prior(undetermined, bool(problem.separated.any())))
    if stuck:
        messages.append(_singular(stuck))
    if mixing.poor.any():
        messages.append(_poor_mixing(names, mixing))

    with np.errstate(all="ignore"):
        relative_errors = mcmc_diagnostics.mcse_mean(sample) / sample.std(axis=(0, 1))
    relative_errors = np.nan_to_num(relative_errors, nan=np.inf)[np.isnan(problem.fixed)]
    return Verdict(
        llf=llf,
        simulation_error=error,
        simulation_shift=float(relative_errors.max(initial=0)),
        draws=2 * at_mean.draws if objective.dimension else 0,
        converged=not (mixing.failed or stuck or undetermined),
        warnings=tuple(messages),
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
    subject = "Chains" if len(chains) > 1 else "Chain"
    return (
        f"{subject} {listing(chains)} got stuck near a singular error covariance, where the "
        "sampler barely moves. Do not rely on these draws. An improper or very vague prior pushes "
        "the covariance there: use the default prior, raise its degrees of freedom, or simplify "
        "the covariance."
    )


def _poor_mixing(names: np.ndarray, mixing: _Mixing) -> str:
    if mixing.failed:
        state = "The chains did not converge"
        advice = "Do not rely on these draws."
    else:
        state = "The chains are short"
        advice = "The ends of the intervals are rough."
    worst_first = np.argsort(mixing.ess)
    poor = names[worst_first[mixing.poor[worst_first]]].tolist()
    return (
        f"{state}: mixing is poor for {listing(map(repr, poor))}, with R-hat up to "
        f"{mixing.rhat.max():.3f} and an effective sample size (ESS) down to "
        f"{mixing.ess.min():,.0f}, where {_GOOD_RHAT} and {_GOOD_ESS} are needed. {advice} Run on "
        "with extend(), or leave out draws= to let the fit choose."
    )
