"""How far an analytic approximation is from what it approximates, as a simulator measures it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmnp.data import Design
from jaxmnp.engine.pairs import Pairs
from jaxmnp.estimators.maximize.objective import Objective
from jaxmnp.estimators.maximize.optimum import Optimum
from jaxmnp.estimators.maximize.tolerances import LEAST_DRAWS
from jaxmnp.estimators.maximize.validation_draws import Validation
from jaxmnp.numerics.devices import in_background
from jaxmnp.runtime.checkpoint import Checkpoint
from jaxmnp.simulators.approximations.moment_matching import MendellElston
from jaxmnp.simulators.ghk import GHK
from jaxmnp.simulators.logit_kernel import LogitKernel

# It takes a sample of people past this many cases or pairs, and about this many draws in all.
_CASES, _PAIRS, _PEOPLE, _DRAWS = 20_000, 3_000, 30, 2**22
# What is worth a warning: in standard errors, and in the log-likelihood (a 5% test of one term).
_HARMFUL, _HARMFUL_GAP = 0.25, 1.92


class Finding(NamedTuple):
    """The approximate log-likelihood less the simulated one, and the most that using the latter
    would move an estimate, in standard errors. Each has the standard error of its measurement."""

    gap: float = 0.0
    noise: float = 0.0
    shift: float = 0.0
    shift_noise: float = 0.0
    simulator: str = ""

    def words(self) -> str:
        if not self.simulator:
            return "exact for this model"
        return (
            f"{self.gap:+.3g} (± {self.noise:.1g}) in the log-likelihood, and {self.shift:.2f} "
            f"std. errors in the estimates, against {self.simulator}"
        )

    def warnings(self, composite: bool) -> list[str]:
        moved = self.shift > _HARMFUL + 2 * self.shift_noise
        if not (moved or (not composite and abs(self.gap) > _HARMFUL_GAP + 2 * self.noise)):
            return []
        return [
            f"The approximation's error is not negligible: {self.words()}. Finish with "
            "fit(model, data, SML(), start=fit), which starts from these estimates."
        ]


@dataclass(frozen=True)
class Check:
    """The same sum of log probabilities, simulated, over the `sampled` cases."""

    reference: Callable[[], Objective] | None
    sampled: Bool[np.ndarray, " N"]
    rng: np.random.Generator

    @classmethod
    def begin(cls, objective: Objective, pairs: Pairs | None, rng: np.random.Generator) -> "Check":
        """The simulator compiles while the fit goes on."""
        problem, (own,) = objective.problem, rng.spawn(1)
        if pairs is None:
            cases = problem.sampled(_CASES)
            weight, panel, rank = problem.design.weight[cases], None, problem.rank[cases]
        else:
            share = _PAIRS / problem.hosts.total(len(pairs.cases))
            taken = np.isin(
                pairs.cases[:, 0], problem.sampled(max(_PEOPLE, int(share * problem.units)))
            )
            pairs = Pairs(pairs.cases[taken], pairs.weight[taken])
            distinct = np.column_stack([pairs.weight > 0, pairs.cases[:, 0] != pairs.cases[:, 1]])
            panel, cases = np.nonzero(distinct)[0], pairs.cases[distinct]
            weight = problem.design.weight[cases] * pairs.weight[panel]
            codes = problem.rank[pairs.cases] @ [2**32, 1]
            rank = 2 * problem.hosts.ranks(codes)[0][panel] + np.nonzero(distinct)[1]
        design = Design(*(part[cases] for part in problem.design))._replace(
            weight=weight / objective.weight_scale
        )
        # Each pair is a person with two occasions, whose posterior is too wide to need centring.
        sample = replace(
            problem,
            design=design,
            repeats=problem.repeats[cases],
            panel=panel,
            order=np.arange(len(cases)),
            rank=rank,
            checkpoint=Checkpoint(),
        )
        simulator = (LogitKernel if problem.specification.is_logit else GHK)(centring=False)  # type: ignore

        def compiled() -> Objective:
            reference = Objective.build(sample, simulator, "sandwich", lambda: None, brief=True)
            reference.redrawn(1, own).adapted(problem.start).evaluate(problem.start)
            return reference

        sampled = np.isin(np.arange(len(problem.order)), cases)
        # Hosts must meet in the same order, which threads would not keep.
        begin = in_background if problem.hosts.count == 1 else lambda task: task
        return cls(None if _is_exact(objective) else begin(compiled), sampled, own)

    def finish(self, optimum: Optimum, covariance: Float[np.ndarray, "P P"]) -> Finding:
        if self.reference is None:
            return Finding()
        objective, theta, reference = optimum.objective, optimum.theta, self.reference()
        weight = objective.weight * self.sampled[objective.units.cases[..., 0]]
        ours, scale = (
            replace(objective, weight=weight).evaluate(theta),
            objective.mass / objective.problem.hosts.total(weight.sum()),
        )
        reference = replace(reference, held=objective.held, on_evaluation=objective.on_evaluation)
        # In a panel, GHK takes 16 draws of its own for each draw of a person's terms.
        nested = reference.engine.panel and not objective.problem.specification.is_logit
        room = _DRAWS // reference.problem.size // (16 if nested else 1)
        draws = int(np.clip(2 ** (room.bit_length() - 1), LEAST_DRAWS, 4096))
        reference = reference.redrawn(draws, self.rng).adapted(theta)
        theirs = Validation.on((reference, reference.redrawn(draws, self.rng)), theta)
        value, noise = theirs.log_likelihood(np.inf, self.rng)

        def shift(gradients: np.ndarray) -> float:
            """The steps for several gradients add like independent errors."""
            steps = optimum.jacobian @ optimum.curvature.covariance() @ (scale * gradients).T
            errors = np.sqrt(np.maximum(np.diag(covariance), 0))
            return float(
                (np.linalg.norm(steps, axis=1)[errors > 0] / errors[errors > 0]).max(initial=0)
            )

        first, second = (reference.weight_scale * at.gradients for at in theirs.replicates)
        return Finding(
            gap=(ours.value - value * reference.weight_scale) * scale * objective.weight_scale,
            noise=noise * reference.weight_scale * scale * objective.weight_scale,
            shift=shift((first + second).sum(0, keepdims=True) / 2 - ours.gradient),
            shift_noise=shift((first - second) / 2),
            simulator=type(reference.simulator).__name__
            if reference.dimension
            else "the exact logit",
        )


def _is_exact(objective: Objective) -> bool:
    simulator, engine = objective.simulator, objective.engine
    most = 1 if isinstance(simulator, MendellElston) and not simulator.screening else 2
    return (
        not objective.problem.specification.is_logit and engine.width * (1 + engine.panel) <= most
    )
