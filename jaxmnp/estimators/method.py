"""What `fit` needs of a way to estimate."""

import abc
from typing import ClassVar

import numpy as np
from jaxtyping import Int

from jaxmnp.estimators.problem import Problem
from jaxmnp.estimators.progress import Progress
from jaxmnp.results.inference import KINDS
from jaxmnp.results.result import Result


class Method(abc.ABC):
    """The settings of an estimator. Its members are for jaxmnp's own use."""

    # The kinds of standard errors that it can give, with its default first.
    _errors: ClassVar[tuple[str, ...]] = KINDS
    # Whether it finds a variance at zero, as the search for Heteroscedastic's `zero` needs.
    _searches: ClassVar[bool] = True

    def _check(self, problem: Problem) -> None:  # noqa: B027
        """Refuse what it cannot fit, before any work is done."""

    @abc.abstractmethod
    def _estimate(
        self,
        problem: Problem,
        errors: str,
        groups: Int[np.ndarray, " N"] | None,
        rng: np.random.Generator,
        progress: Progress,
    ) -> Result:
        """Fit, with standard errors of the kind `errors`, clustered on any `groups`."""
