"""What the search needs of a formula that gives the Hessian in one pass over the draws."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxmnp.engine.pass_steps import Kernel
from jaxmnp.engine.passes import Passes
from jaxmnp.engine.scores import Data
from jaxmnp.models.utility import Values


class SetHessians(NamedTuple):
    """The Hessian of each of B sets of decision makers.

    Attributes:
        gradients: The gradients under the same draws, unless the formula `gives_ratios`.
    """

    hessians: Float[np.ndarray, "B T T"]
    gradients: Float[np.ndarray, "B T"] | None = None


class Plan(NamedTuple):
    """One pass, for the Hessian along T straight lines through the values.

    Attributes:
        directions, given: What the kernel needs to know of the lines, and what `sums` needs.
        completed: From what `sums` gives, added up within B sets, to the `SetHessians`.
    """

    passes: Passes
    kernel: Kernel
    directions: PyTree
    given: PyTree
    completed: Callable[[PyTree], SetHessians]


class HessianFormula(abc.ABC):
    # Whether the formula gives only Σ w P''/P, for the probabilities P of an ordinary pass. The
    # Hessian is that sum less the outer products of the ordinary pass's scores.
    gives_ratios: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def cost(self) -> float:
        """The time of the formula's pass, as a multiple of the time of a pass for the scores."""

    @property
    def is_less_noisy(self) -> bool:
        """Whether differences may be too noisy for the model, so that time should not decide."""
        return False

    @abc.abstractmethod
    def plan(
        self,
        passes: Passes,
        values: Values,
        tangents: Values,
        logs: Float[np.ndarray, " rows"] | None,
    ) -> Plan:
        """The `tangents` lead with the lines. `logs` is log P, if the formula `gives_ratios`."""

    @staticmethod
    @abc.abstractmethod
    def sums(data: Data, results: PyTree, given: PyTree) -> tuple[Int[Any, " G"], PyTree]:
        """From a chunk's results: labels for G groups of its rows, and weighted sums for each.

        The method must take NumPy's arrays or JAX's.
        """
