"""Rankings: the order of a case's utilities, in full or with ties."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmnp.data import Design, Encoding
from jaxmnp.data.formula.collinearity import check_constants, column_factor, informative_cases
from jaxmnp.errors import DataError, ModelError
from jaxmnp.models.kernel import Kernel, Size
from jaxmnp.models.outcomes.base import Outcome, Plan, in_given_order
from jaxmnp.numerics.arrays import namespace
from jaxmnp.runtime.hosts import Hosts
from jaxmnp.simulators import ranked_ghk, ranked_logit
from jaxmnp.simulators.base import Contrasts, ProbabilityMethod
from jaxmnp.simulators.ghk import GHK


def observed_in(design: Design, stated: Outcome) -> Outcome:
    """The `stated` outcome, unless that is a choice and the design has rankings."""
    return Ranking.of(design.ranks) if design.ranks is not None and stated == Outcome() else stated


@dataclass(frozen=True)
class Ranking(Outcome):
    """The order of the utilities, as `Design.ranks` has it: from 0, and -1 where unavailable.

    Tied alternatives may be in any order among themselves. A case's bottom group does not count as
    a tie here, because it needs no more work than the unchosen alternatives of a choice.

    Attributes:
        tied_groups: The most groups of two or more tied alternatives that any case has.
        largest_tie: The size of the largest such group, or 1 if there is none.
        chained: Each contrast is between neighbours in the ranking, so that all must be negative,
            as for a choice. Otherwise all are taken from one of the best, and have `levels`.
    """

    tied_groups: int = 0
    largest_tie: int = 1
    chained: bool = False

    is_categorical = False

    def __post_init__(self) -> None:
        if self.chained and self.has_ties:
            raise ValueError("A ranking with ties above its bottom group is not a chain.")

    @classmethod
    def of(cls, ranks: Int[np.ndarray, "N J"]) -> "Ranking":
        """The outcome that has room for the ties of these rankings."""
        cases, alternatives = ranks.shape
        above_bottom = (ranks >= 0) & (ranks < ranks.max(axis=1, keepdims=True))
        groups = (np.arange(cases)[:, None] * alternatives + ranks)[above_bottom]
        sizes = np.bincount(groups, minlength=ranks.size).reshape(ranks.shape)
        return cls(int((sizes > 1).sum(axis=1).max(initial=0)), int(sizes.max(initial=1)))

    @property
    def has_ties(self) -> bool:
        return self.tied_groups > 0

    @property
    def is_exact_in_logit(self) -> bool:  # type: ignore[override]
        return not self.has_ties

    def choices_per_case(self, contrasts: int) -> int:
        return contrasts

    def contrasts(
        self, observed: Int[Any, "*N J"], available: Bool[Any, "*N J"], count: int
    ) -> Contrasts:
        xp = observed.__array_namespace__()
        last = available.shape[-1]
        ranks = xp.where(available, observed, last).astype(np.int32)
        order = xp.argsort(ranks, axis=-1, stable=True)[..., : count + 1].astype(np.int32)
        levels = xp.take_along_axis(ranks, order, axis=-1)[..., 1:]
        bottom = xp.where(available, ranks, 0).max(axis=-1, keepdims=True)
        # A case whose alternatives are all tied says nothing, so it is all padding.
        active = (levels < last) & (bottom > 0)
        best = order[..., :1]
        lower = xp.where(active, order[..., 1:], best)
        if not self.chained:
            return Contrasts(best, lower, xp.where(active, levels, -1))
        # Without ties, the alternative at position k of the order has the rank k.
        higher = xp.take_along_axis(order, xp.where(active, levels - 1, 0), axis=-1)
        return Contrasts(higher, lower)

    def like(
        self,
        template: Int[np.ndarray, "N J"],
        utility: Float[np.ndarray, "N J"],
        available: Bool[np.ndarray, "N J"],
    ) -> Int[np.ndarray, "N J"]:
        """Each case's ranks in the template, dealt out again in the order of these utilities."""
        xp = namespace(utility)
        places = xp.where(available, -utility, np.inf).argsort(axis=1).argsort(axis=1)
        pattern = xp.sort(xp.where(available, template, available.shape[1]), axis=1)
        return xp.where(available, xp.take_along_axis(pattern, places, axis=1), -1).astype(np.int32)

    def over_hosts(self, hosts: Hosts) -> "Ranking":
        tied_groups, largest_tie = hosts.largest([self.tied_groups, self.largest_tie])
        return Ranking(int(tied_groups), int(largest_tie))

    def default_simulator(self, kernel: Kernel, size: Size) -> ProbabilityMethod:
        return GHK() if kernel.is_normal else kernel.default_simulator(size)

    def check_simulator(self, method: ProbabilityMethod, kernel: Kernel) -> None:
        name = type(method).__name__
        if kernel.family == "closed form":
            raise ModelError(
                f"A {kernel.name} has no formula for a ranking. Use ErrorComponents in place of "
                "nests, or a Probit; or read only the first choices, with choice=."
            )
        if method._analytic and (self.has_ties or not kernel.is_normal):
            raise ModelError(
                f"MACML and its approximations, such as {name}, take only a probit's rankings, "
                "with no ties above the last place. Use SML()."
            )
        if kernel.is_normal and not (method._analytic or isinstance(method, GHK)):
            raise ModelError(f"{name} cannot simulate a ranking. Use GHK().")

    def as_orthant(self) -> "Ranking":
        """Without ties a ranking is an orthant, which GHK and MACML take as they take a choice."""
        return replace(self, chained=True)

    def planned(self, plan: Plan, kernel: Kernel) -> Plan:
        if plan.direct and not self.has_ties:
            return plan._replace(outcome=self.as_orthant())
        if kernel.is_normal:
            formula = ranked_ghk.formula(self.has_ties)
        else:
            formula = ranked_logit.formula(self.tied_groups, self.largest_tie)
        # A probit's draws are bounded by the least of a tied group, which has kinks.
        smooth = not (self.has_ties and kernel.is_normal)
        return Plan(self, in_given_order(plan.simulator), formula, direct=False, smooth=smooth)

    def series(self, by_contrast: Float[Any, "B S D n"]) -> Float[Any, "B S*D D n"]:
        """From the differences from the best alternative, to differences from each but the last."""
        rows, occasions, count, draws = by_contrast.shape
        higher = jnp.pad(by_contrast[:, :, :-1], ((0, 0), (0, 0), (1, 0), (0, 0)))
        differences = by_contrast[:, :, None] - higher[:, :, :, None]
        return differences.reshape(rows, occasions * count, count, draws)

    def series_variances(
        self, variance: Float[Array, "B S D"], contrasts: Contrasts
    ) -> tuple[Float[Array, "B S*D D"], Bool[Array, "B S*D D"]]:
        """Each of a ranking's choices takes the mean variance of the ranking's contrasts."""
        levels: Any = contrasts.levels
        counted = contrasts.active | ~contrasts.active.any(2, keepdims=True)
        mean = variance.mean(2, where=counted, keepdims=True).repeat(levels.shape[2], axis=1)
        higher = jnp.pad(levels[:, :, :-1], ((0, 0), (0, 0), (1, 0)))[..., None]
        is_below = (levels[:, :, None] > higher) & (higher >= 0)
        active = is_below.reshape(len(levels), -1, levels.shape[2])
        return jnp.broadcast_to(mean, active.shape), active

    def check_estimable(
        self, encoding: Encoding, design: Design, free: Bool[np.ndarray, " K"], hosts: Hosts
    ) -> Float[np.ndarray, "F F"]:
        """Each alternative must be above another in some of the rankings, and below in some."""
        informative = informative_cases(design, hosts) & (design.observed.max(axis=1) > 0)
        ranks = design.observed[informative]
        if not hosts.total(len(ranks)):
            raise DataError(
                "No case with a positive weight ranks one alternative above another, so there is "
                "nothing to learn from. Check the ranks and weight=."
            )
        above = (ranks >= 0) & (ranks < ranks.max(axis=1, keepdims=True))
        check_constants(encoding, hosts.total(above.sum(axis=0)) > 0, free, "ranked {} above")
        check_constants(encoding, hosts.total((ranks > 0).sum(axis=0)) > 0, free, "ranked {} below")
        return column_factor(encoding, design, informative, free, hosts)

    def as_choices(self, design: Design) -> tuple[Design, Int[np.ndarray, " n"]]:
        """A choice of each alternative over all that are ranked below it, and the case of each.

        Without ties, the logit's likelihood of these choices equals the rankings'. With ties the
        likelihood is an approximation, which lacks a maximum for just the same data.
        """
        ranks = design.observed
        cases, chosen = np.nonzero(design.available & (ranks < ranks.max(axis=1, keepdims=True)))
        available = ranks[cases] > ranks[cases, chosen, None]
        available[np.arange(len(cases)), chosen] = True
        choices = design.take(cases)._replace(available=available, ranks=None)
        return choices._replace(chosen=chosen.astype(np.int32)), cases
