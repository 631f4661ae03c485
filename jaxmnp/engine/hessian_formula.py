"""What the search needs of a formula that gives the Hessian in one pass over the draws."""

import abc
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxmnp.engine.passes import Data, Kernel, Passes
from jaxmnp.models.utility import Values


class Plan(NamedTuple):
    """One pass, for the Hessian along T straight lines through the values.

    Attributes:
        directions, given: What the kernel needs to know of the lines, and what `hessians` needs.
        to_lines: The slopes, along the lines, of the P coordinates in which `hessians` works.
    """

    passes: Passes
    kernel: Kernel
    directions: PyTree
    given: PyTree
    to_lines: Float[np.ndarray, "P T"]


class HessianFormula(abc.ABC):
    # Whether it gives Σ w P''/P, from which the scores' outer products are yet to be taken.
    leaves_out_scores: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def cost(self) -> float:
        """About how many passes for the scores take as long as its one."""

    @abc.abstractmethod
    def plan(
        self, passes: Passes, values: Values, tangents: Values, logs: Float[np.ndarray, " rows"]
    ) -> Plan:
        """The `tangents` lead with the lines, and `logs` are the rows' log probabilities."""

    @staticmethod
    @abc.abstractmethod
    def hessians(
        data: Data, results: PyTree, given: PyTree
    ) -> tuple[Int[Any, " G"], Float[Any, "G P P"]]:
        """From a chunk's results, labels for groups of its rows, and each group's weighted sum.

        It must take NumPy's arrays or JAX's.
        """
