"""`Gibbs`: its options, and how long its chains run. The sampler itself is in `steps.py`."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmnp import validation
from jaxmnp.errors import ModelError, warn
from jaxmnp.estimators.batch import Program
from jaxmnp.estimators.gibbs import batched, diagnostics, setup
from jaxmnp.estimators.gibbs.chains import AnyTarget, Chains
from jaxmnp.estimators.gibbs.logit.density import LogitTarget
from jaxmnp.estimators.gibbs.logit.divergences import Report
from jaxmnp.estimators.gibbs.logit.panel import transform
from jaxmnp.estimators.gibbs.logit.tuning import TUNING_SWEEPS
from jaxmnp.estimators.method import FitContext, Method
from jaxmnp.estimators.problem import Problem
from jaxmnp.models.priors.base import Prior
from jaxmnp.models.priors.covariance import NormalizedPrior
from jaxmnp.numerics.devices import computing, precision
from jaxmnp.postestimation.details import Details
from jaxmnp.postestimation.fitted import PersonDraws, PosteriorSample
from jaxmnp.results.posterior import Posterior
from jaxmnp.runtime.checkpoint import Checkpoint
from jaxmnp.runtime.progress import Progress

# An automatic run keeps from this many draws a chain to twice as many, which is enough for the ends
# of a 95% interval.
_AUTOMATIC_DRAWS = 1000
# The factor by which an automatic run grows until its chains mix, so that it overshoots by little.
_GROWTH = 1.25
# An automatic run gives up after drawing this many latent utilities: a few minutes' work.
_UTILITY_BUDGET = 1.5e9
# In sweeps of all chains together: the least budget, so that a large sample has a chance to mix.
_LEAST_SWEEP_BUDGET = 20_000
# In the same units, the greatest budget, since on a small sample a sweep is mostly overhead.
_MOST_SWEEP_BUDGET = 400_000
# In sweeps: the shortest default warmup, for the chains to forget their start.
_LEAST_WARMUP = 200
# The most sweeps that a chain may be asked for, since sweeps are numbered with 32-bit integers.
_MOST_SWEEPS = 2**30
# More chains than this are taken to be a mistake.
_MOST_CHAINS = 1024


@dataclass(frozen=True)
class Gibbs(Method):
    """Bayesian estimation by Gibbs sampling. `fit` then returns a `Posterior`.

    Given its latent utilities W = Xβ + ε, with ε ~ N(0, Σ), a probit is a linear regression. Each
    sweep draws W from normals truncated to agree with the choices, then β, and then Σ from an
    inverse Wishart. Under a prior N(b, A⁻¹), the draw of β is

        β | W, Σ ~ N(V (Σ_n X_n' Σ⁻¹ W_n + A b), V),    V = (Σ_n X_n' Σ⁻¹ X_n + A)⁻¹.

    With normal random terms, a sweep also draws each person's terms, and the terms' covariance.

    A logit is fitted by hierarchical Bayes: Hamiltonian steps draw each person's coefficients,
    which may be normal, lognormal or censored, along with their means and covariance. The steps
    are tuned in a chain's first 150 sweeps, so a logit's warmup is raised to at least 150. The data
    may be choices, rankings, or best and worst answers.

    `Ordered` takes a logit's steps under either link, and so its random terms and weights too.

    Σ must be `Full()` or known. Clustering and nests are refused. So are weights, unless the model
    is a logit and the weights are whole numbers.

    The fit warns if an R-hat is over 1.01, or an effective sample size under 400. With an R-hat
    over 1.05, or a size under 100, the fit has not converged. The fit also warns if over 1% of its
    Hamiltonian trajectories diverge.

    Args:
        prior: `NormalizedPrior()`, the default, or the paper's `IdentifiedPrior()` or
            `UnidentifiedPrior()`.
        chains: The number of chains, which run on all cores. The first begins at the fit's start,
            and the others are scattered around it.
        draws: The draws to keep from each chain. By default the chains run until they have mixed,
            and keep 1,000 to 2,000. They give up, with a warning, after 20,000 sweeps in all, or up
            to 400,000 on small data.
        warmup: The sweeps to drop first. By default a fifth of the run, and at least 200.
        thin: Keep every `thin`-th sweep. By default all sweeps are kept, or without `draws` as many
            as stay within 2,000.
        accelerate: Add moves that leave the posterior as it is, and mix far better. False gives
            the paper's samplers.

    Example:
        >>> posterior = jm.fit(jm.Logit("gcost + wait"), data, jm.Gibbs(draws=1000))
        >>> posterior.draws["wait"].shape
        (4, 1000)
        >>> print(posterior.params["wait"].round(1))
        -0.1

    References:
        McCulloch, Polson and Rossi (2000), "A Bayesian analysis of the multinomial probit model
        with fully identified parameters", Journal of Econometrics 99, sections 3 and 4. Allenby and
        Lenk (1994) for the hierarchical logit, and Neal (2011) for Hamiltonian steps.
    """

    prior: Prior | None = None
    chains: int = 4
    draws: int | None = None
    warmup: int | None = None
    thin: int | None = None
    accelerate: bool = True

    _errors = ("posterior",)
    _weighs = False
    _searches = False
    _two_sided = True

    def __post_init__(self) -> None:
        if self.prior is not None:
            validation.instance(
                "prior", self.prior, Prior, "IdentifiedPrior() or UnidentifiedPrior()"
            )
        validation.whole_number("chains", self.chains, 1, _MOST_CHAINS)
        for name, least in (("draws", 1), ("warmup", 0), ("thin", 1)):
            if getattr(self, name) is not None:
                validation.whole_number(name, getattr(self, name), least, _MOST_SWEEPS)
        if (self.draws or _AUTOMATIC_DRAWS) * (self.thin or 1) > _MOST_SWEEPS:
            raise ModelError("draws= times thin= is over a billion sweeps. Lower one of them.")
        validation.flag("accelerate", self.accelerate)

    @property
    def _prior(self) -> Prior:
        return NormalizedPrior() if self.prior is None else self.prior

    def _check(self, problem: Problem) -> None:
        setup.check_supported(problem, self._prior)

    def _batched(self, problem: Problem, rng: np.random.Generator) -> Program:
        target = setup.make_target(problem, self._prior, self.accelerate)
        return batched.program(problem, target, next(self._schedules(problem)), self.chains)

    def _estimate(self, context: FitContext) -> Posterior:
        problem = context.problem
        target = setup.make_target(problem, self._prior, self.accelerate)
        chains = setup.start_chains(problem, target, self.chains, context.rng)
        schedules = self._schedules(problem)
        details = context.details(
            method="Gibbs sampling" if self.accelerate else "Gibbs sampling, without added moves",
            kind="gibbs",
            simulator="",
            boundary={},
            by_person=problem.panel is not None,
        )
        run = _Run(
            prior=self._prior,
            problem=problem,
            details=details,
            target=target,
            precision=precision(),
            seed=int(context.rng.integers(2**32)),
            chains=chains,
            kept=next(schedules),
        )
        return run.finish(schedules, context.progress)

    def _schedules(self, problem: Problem) -> Iterator[range]:
        """The numbers of the sweeps to keep: in one run, or without `draws` in ever longer runs."""
        thin = self.thin or 1
        length = thin * (self.draws or _AUTOMATIC_DRAWS)
        utilities_a_sweep = len(problem.specification.alternatives) * problem.size
        affordable = _UTILITY_BUDGET / utilities_a_sweep
        budget = np.clip(affordable, _LEAST_SWEEP_BUDGET, _MOST_SWEEP_BUDGET) / self.chains
        while True:
            warmup = max(_LEAST_WARMUP, length // 4) if self.warmup is None else self.warmup
            if not setup.draws_utilities(problem):
                # Until it is tuned, a logit's chain does not keep to the posterior.
                warmup = max(warmup, TUNING_SWEEPS)
            if self.warmup is None or self.thin is None:
                # Keep only multiples of `thin`, so that a longer run can reuse the earlier draws.
                warmup += -warmup % thin
            yield range(warmup + thin, warmup + length + 1, thin)
            if self.draws is not None or warmup + length >= budget:
                return
            length = int(length * _GROWTH)
            if self.thin is None and length > 2 * _AUTOMATIC_DRAWS * thin:
                thin *= 2


@dataclass(frozen=True)
class _Run:
    """Chains on their way to the last of the `kept` sweeps.

    Attributes:
        precision: "float64" or "float32", which `Posterior.extend` must use too.
        seed: The seed for simulating the log-likelihood at the posterior mean.
    """

    prior: Prior
    problem: Problem
    details: Details
    target: AnyTarget
    precision: str
    seed: int
    chains: Chains
    kept: range

    def finish(self, longer: Iterator[range], progress: Progress) -> Posterior:
        """Run the chains, and go on to the `longer` schedules while they have not mixed."""
        run = self
        kept = self.kept
        try:
            while True:
                progress.say(f"Sampling: up to {kept[-1]:,} sweeps a chain")
                for chains in run.chains.run(self.target, kept, self.problem.checkpoint):
                    progress.tick(chains.sweeps - run.chains.sweeps, "sweeps")
                    run = replace(run, chains=chains)
                run = replace(run, chains=run.chains.only(kept), kept=kept)
                following = next(longer, None)
                if following is None or diagnostics.mixed_or_stuck(self.problem, run.sample()):
                    return run.posterior(progress)
                kept = following
        except KeyboardInterrupt:
            done = range(kept.start, min(kept.stop, run.chains.sweeps + 1), kept.step)
            if not done:
                raise
            # A resumed fit will not measure the log-likelihood at these draws' mean. If that step
            # were recorded, the resumed fit could not retrace the checkpoint.
            unrecorded = replace(self.problem, checkpoint=Checkpoint())
            run = replace(run, problem=unrecorded, chains=run.chains.only(done), kept=done)
            return run.posterior(progress, interrupted=True)

    def resume(self, draws: int, progress: bool | None) -> Posterior:
        """Add `draws` draws to each chain, as `Posterior.extend` does."""
        thin = self.kept.step
        kept = range(self.kept.start, self.kept[-1] + draws * thin + 1, thin)
        run = replace(self, kept=kept, problem=replace(self.problem, checkpoint=Checkpoint()))
        with computing(self.precision), closing(Progress(progress)) as shown:
            posterior = run.finish(iter(()), shown)
        # The fit may have had check_identification=False. More draws do not lift its warning.
        posterior = self.problem.unchecked(posterior)
        warn(*posterior.warnings)
        return posterior

    def sample(self) -> Float[np.ndarray, "chain draw P"]:
        (record,) = self.chains.draws
        return record.values.parameters(self.problem)

    def posterior(self, progress: Progress, interrupted: bool = False) -> Posterior:
        sample = self.sample()
        progress.say("Measuring the log-likelihood")
        rng = validation.generator(self.seed, "posterior")
        verdict = diagnostics.examine(self.problem, sample, interrupted, rng, progress)
        warmup = self.kept.start - self.kept.step
        people = _person_draws(self.problem, self.chains)
        report = self._divergence_report(warmup)
        verdict = verdict._replace(warnings=verdict.warnings + report.warnings)
        return Posterior(
            PosteriorSample(sample, self.prior, warmup, self.kept.step, people, report.total),
            resume=self.resume,
            **self.problem.subject,
            iterations=self.chains.sweeps,
            details=replace(self.details, facts=report.facts + self.details.facts),
            **verdict._asdict(),
        )

    def _divergence_report(self, warmup: int) -> Report:
        divergences = self.chains.divergences_after(warmup, self.kept[-1])
        if divergences is None:
            return Report()
        assert isinstance(self.target, LogitTarget)
        sweeps = len(self.chains.states) * (self.kept[-1] - warmup)
        return Report.of(divergences, self.target, sweeps)


def _person_draws(problem: Problem, chains: Chains) -> PersonDraws | None:
    """Draws of each person's coefficients, β + b or its transform, and of their other effects."""
    specification = problem.specification
    (draws,) = chains.draws
    (effects,) = chains.effects
    if not (specification.random and len(effects.sweeps)):
        return None
    coefficients = draws.at(effects.sweeps).values.coefficients(problem)
    means = []
    for term in specification.bound_terms:
        means.append(coefficients[..., list(term.varied)])
        # An effect that has no coefficient has a mean of zero, and comes last in its term.
        means.append(np.zeros((*coefficients.shape[:-1], len(term.effects) - len(term.varied))))
    by_person = effects.values + np.concatenate(means, -1, dtype=effects.values.dtype)[..., None]
    for k, name in enumerate(specification.effect_distributions):
        if name != "normal":
            by_person[:, :, k] = transform(name, by_person[:, :, k])

    # The sampler numbers people in its own order, and leaves out those of no weight.
    person_of_case, people = specification.decision_makers(problem.data)
    numbers = problem.decision_maker_numbers
    sampled = numbers >= 0
    present, first_case = np.unique(person_of_case[sampled], return_index=True)
    by_person = by_person[..., numbers[sampled][first_case]].swapaxes(2, 3)
    names = [name for term in specification.bound_terms for name in term.effects]
    index = pd.MultiIndex.from_product(
        [people[present], names], names=[people.name or "case", "name"]
    )
    return index, by_person.reshape(-1, len(index))
