"""What `fit` needs of a way to estimate."""

import abc
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Int

from jaxmnp.estimators.problem import Problem
from jaxmnp.postestimation.inference import KINDS, few_groups
from jaxmnp.results.result import Details, Result, Totals
from jaxmnp.runtime.progress import Progress


@dataclass(frozen=True)
class FitContext:
    """One fit to make.

    Attributes:
        errors: The kind of standard errors.
        groups: The cluster of each case, if they are clustered.
    """

    problem: Problem
    errors: str
    groups: Int[np.ndarray, " N"] | None
    rng: np.random.Generator
    progress: Progress

    def cluster_warnings(self) -> tuple[str, ...]:
        problem = self.problem
        people = None if problem.panel is None else problem.units
        return few_groups(problem.clusters(self.groups), people, len(problem.start), self.errors)

    def details(self, **own: Any) -> Details:
        """A method's own account of the fit, with what every method says."""
        hosts, data = self.problem.hosts, self.problem.given
        totals = tuple(map(float, hosts.total(*Totals.of(data)))) if hosts.count > 1 else None
        clusters = self.problem.clusters(self.groups)
        return Details(errors=self.errors, clusters=clusters, totals=totals, **own)


class Method(abc.ABC):
    """The settings of an estimator. Its members are for jaxmnp's own use."""

    # The kinds of standard errors that it can give, with its default first.
    _errors: ClassVar[tuple[str, ...]] = KINDS
    # Whether it finds a variance at zero, as the search for Heteroscedastic's `zero` needs.
    _searches: ClassVar[bool] = True
    # Whether a weight can stand for choosers who were counted together.
    _weighs: ClassVar[bool] = True

    def _check(self, problem: Problem) -> None:  # noqa: B027
        """Refuse what it cannot fit, before any work is done."""

    @abc.abstractmethod
    def _estimate(self, context: FitContext) -> Result:
        """Fit."""
