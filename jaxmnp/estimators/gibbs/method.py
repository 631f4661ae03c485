"""Bayesian estimation by Gibbs sampling (McCulloch, Polson and Rossi, 2000)."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmnp import validation
from jaxmnp.errors import ModelError, warn_of
from jaxmnp.estimators.augmentation import random_effects as effects
from jaxmnp.estimators.batch import Program
from jaxmnp.estimators.gibbs import batched
from jaxmnp.estimators.gibbs import diagnostics as gibbs_diagnosis
from jaxmnp.estimators.gibbs import setup as gibbs_setup
from jaxmnp.estimators.gibbs.chains import Chains
from jaxmnp.estimators.gibbs.target import Target
from jaxmnp.estimators.method import FitContext, Method
from jaxmnp.estimators.problem import Problem
from jaxmnp.models.priors.covariance import NormalizedPrior, Prior
from jaxmnp.numerics.devices import computing, precision
from jaxmnp.results.posterior import PersonDraws, Posterior
from jaxmnp.results.result import Details
from jaxmnp.runtime.checkpoint import Checkpoint
from jaxmnp.runtime.progress import Progress

# An automatic run keeps from this many draws to twice as many, and grows by this factor.
_DRAWS, _GROWTH = 1000, 1.25
# It ends after so many sweeps of all chains, or if they are quick, so many latent utilities.
_SWEEPS, _UTILITIES, _MOST_SWEEPS = 20_000, 1.5e9, 400_000


@dataclass(frozen=True)
class Gibbs(Method):
    """Gibbs sampling of a probit's posterior. `fit` then returns a `Posterior`.

    Args:
        prior: `NormalizedPrior()`, the default, `IdentifiedPrior()` or `UnidentifiedPrior()`.
        chains: How many to run. The first begins at the start, and the others scattered around it.
        draws: How many to keep from each chain. By default the chains run until they have mixed,
            and keep 1,000 to 2,000.
        warmup: The sweeps to drop first. By default a fifth of the run, and at least 200.
        thin: Keep one sweep in so many.
        accelerate: Add exact moves that mix better. False gives the paper's samplers.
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

    def __post_init__(self) -> None:
        if self.prior is not None:
            validation.instance(
                "prior", self.prior, Prior, "IdentifiedPrior() or UnidentifiedPrior()"
            )
        validation.whole_number("chains", self.chains, 1, 1024)
        for name, least in (("draws", 1), ("warmup", 0), ("thin", 1)):
            if getattr(self, name) is not None:
                validation.whole_number(name, getattr(self, name), least, 2**30)
        if (self.draws or _DRAWS) * (self.thin or 1) > 2**30:
            raise ModelError("draws= times thin= is over a billion sweeps. Lower one of them.")
        validation.flag("accelerate", self.accelerate)

    @property
    def _prior(self) -> Prior:
        return NormalizedPrior() if self.prior is None else self.prior

    def _check(self, problem: Problem) -> None:
        gibbs_setup.check(problem, self._prior)

    def _batched(self, problem: Problem, rng: np.random.Generator) -> Program:
        target = gibbs_setup.make_target(problem, self._prior, self.accelerate)
        return batched.program(problem, target, next(self._plans(problem)), self.chains)

    def _estimate(self, context: FitContext) -> Posterior:
        problem, rng = context.problem, context.rng
        target = gibbs_setup.make_target(problem, self._prior, self.accelerate)
        chains = gibbs_setup.start_chains(problem, target, self.chains, rng)
        plans, seed = self._plans(problem), int(rng.integers(2**32))
        details = context.details(
            method="Gibbs sampling" + ", without added moves" * (not self.accelerate),
            kind="gibbs",
            simulator="",
            boundary={},
            by_person=problem.panel is not None,
        )
        run = _Run(self, problem, details, target, precision(), seed, chains, next(plans))
        return run.finish(plans, context.progress)

    def _plans(self, problem: Problem) -> Iterator[range]:
        """The sweeps to keep; and if their number is left open, those of longer and longer runs."""
        thin = self.thin or 1
        length = thin * (self.draws or _DRAWS)
        size = len(problem.specification.alternatives) * problem.size
        most = np.clip(_UTILITIES / size, _SWEEPS, _MOST_SWEEPS) / self.chains
        while True:
            warmup = max(200, length // 4) if self.warmup is None else self.warmup
            if self.warmup is None or self.thin is None:
                # With only multiples of the thinning kept, a longer run has all that it needs.
                warmup += -warmup % thin
            yield range(warmup + thin, warmup + length + 1, thin)
            if self.draws is not None or warmup + length >= most:
                return
            length = int(length * _GROWTH)
            thin *= 2 if self.thin is None and length > 2 * _DRAWS * thin else 1


@dataclass(frozen=True)
class _Run:
    """Chains on their way to the last of the `kept` sweeps."""

    method: Gibbs
    problem: Problem
    details: Details
    target: Target
    precision: str
    seed: int
    chains: Chains
    kept: range

    def finish(self, longer: Iterator[range], progress: Progress) -> Posterior:
        """Run, and take up `longer` plans while the chains have not mixed."""
        run, kept = self, self.kept
        try:
            while True:
                progress.say(f"Sampling: up to {kept[-1]:,} sweeps a chain")
                for chains in run.chains.run(self.target, kept, self.problem.checkpoint.step):
                    progress.tick(chains.sweeps - run.chains.sweeps, "sweeps")
                    run = replace(run, chains=chains)
                run = replace(run, chains=run.chains.only(kept), kept=kept)
                if gibbs_diagnosis.settled(self.problem, run.sample()):
                    return run.posterior(progress)
                if (following := next(longer, None)) is None:
                    return run.posterior(progress)
                kept = following
        except KeyboardInterrupt:
            done = range(kept.start, min(kept.stop, run.chains.sweeps + 1), kept.step)
            if not done:
                raise
            run = replace(run, chains=run.chains.only(done), kept=done)
            return run.posterior(progress, interrupted=True)

    def resume(self, draws: int, progress: bool | None) -> Posterior:
        kept = range(self.kept.start, self.kept[-1] + draws * self.kept.step + 1, self.kept.step)
        with computing(self.precision), closing(Progress(progress)) as shown:
            posterior = replace(
                self, kept=kept, problem=replace(self.problem, checkpoint=Checkpoint())
            ).finish(iter(()), shown)
        # The fit may have had check_identification=False. More draws do not lift its warning.
        posterior = self.problem.unchecked(posterior)
        warn_of(posterior.warnings, stacklevel=3)
        return posterior

    def sample(self) -> Float[np.ndarray, "chain draw P"]:
        return gibbs_setup.parameters(self.problem, self.chains.draws[0].values)

    def _people(self) -> PersonDraws | None:
        specification = self.problem.specification
        (record,), (sweeps, drawn) = self.chains.draws, self.chains.effects[0]
        if not (specification.random and len(sweeps)):
            return None
        names, columns = effects.labels(specification)
        means = np.pad(
            gibbs_setup.coefficients(self.problem, record.at(sweeps).values.linear),
            ((0, 0), (0, 0), (0, 1)),
        )
        owners, people = specification.owners(self.problem.data)
        numbers = self.problem.decision_maker_numbers
        present, firsts = np.unique(owners[numbers >= 0], return_index=True)
        drawn = (
            drawn[..., numbers[numbers >= 0][firsts]]
            + means[..., columns, None].astype(drawn.dtype)
        ).swapaxes(2, 3)
        people = people[present]
        index = pd.MultiIndex.from_product([people, names], names=[people.name or "case", "name"])
        return index, drawn.reshape(-1, len(index))

    def posterior(self, progress: Progress, interrupted: bool = False) -> Posterior:
        problem, sample, method = self.problem, self.sample(), self.method
        progress.say("Measuring the log-likelihood")
        rng = validation.generator(self.seed, "posterior")
        verdict = gibbs_diagnosis.examine(problem, sample, interrupted, rng, progress)
        return Posterior(
            sample=sample,
            prior=method._prior,
            warmup=self.kept.start - self.kept.step,
            thin=self.kept.step,
            people=self._people(),
            resume=self.resume,
            **problem.subject,
            iterations=self.chains.sweeps,
            details=self.details,
            **verdict._asdict(),
        )
