"""A model and a simulator, joined: which terms are drawn where, and the blocks that this needs."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Int

from jaxmnp import validation
from jaxmnp.data import Design, Layout
from jaxmnp.engine import packing as units
from jaxmnp.errors import ModelError
from jaxmnp.models.covariance import Diagonal, Full
from jaxmnp.models.specification import Specification
from jaxmnp.models.utility import Utilities
from jaxmnp.numerics.qmc import BATCH, WIDE_BATCH
from jaxmnp.simulators.approximations.base import Approximation
from jaxmnp.simulators.base import ConditionalProbability, Simulator
from jaxmnp.simulators.error_partition import ErrorPartition
from jaxmnp.simulators.ghk import GHK
from jaxmnp.simulators.logit_kernel import LogitKernel
from jaxmnp.simulators.max_utility import MaxUtility

_MANY, _FEW_TERMS = 50, 10


class Roles(NamedTuple):
    """The random terms, by position, according to how they are integrated.

    Attributes:
        folded: Added to the kernel's covariance.
        outer: Drawn once for a unit.
        inner: Drawn for each of a person's occasions.
        tracked: Filtered through a person's occasions, by `MaxUtility`.
    """

    folded: tuple[int, ...] = ()
    outer: tuple[int, ...] = ()
    inner: tuple[int, ...] = ()
    tracked: tuple[int, ...] = ()


class Engine(eqx.Module):
    """All that the probability of a block depends on, apart from the values and the points.

    Attributes:
        panel: Units are people, and not cases.
        split: Some person takes more than one slot.
        width: The most rivals that a case has.
        inner_draws: For each occasion and outer draw.
        centred: Each person's outer draws are centred on their posterior.
        known: Σ has no parameter.
    """

    utilities: Utilities
    simulator: Simulator
    rule: ConditionalProbability = eqx.field(static=True)
    roles: Roles = eqx.field(static=True)
    panel: bool = eqx.field(static=True)
    split: bool = eqx.field(static=True)
    width: int = eqx.field(static=True)
    inner_draws: int = eqx.field(static=True)
    smooth: bool = eqx.field(static=True)
    centred: bool = eqx.field(static=True)
    known: bool = eqx.field(static=True)

    @property
    def direct(self) -> bool:
        """Whether GHK alone does it, with no term to draw."""
        return isinstance(self.simulator, GHK) and not self.roles.outer

    @property
    def adapts(self) -> bool:
        ghk = self.simulator
        tunable = isinstance(ghk, GHK) and self.width > 1 and (ghk.ordering or ghk.tilting)
        return self.centred or tunable

    @property
    def rule_dimension(self) -> int:
        return self.rule.dimension(self.width) + bool(self.roles.tracked)

    @property
    def dimension(self) -> int:
        """Of the points. It is zero where nothing is simulated."""
        outer = self.utilities.size(self.roles.outer)
        inner = self.utilities.size(self.roles.inner) + self.rule_dimension
        # A panel's occasions reuse the first dimensions, under shifts of their own.
        return max(outer, inner) if self.panel else outer + inner

    @property
    def nested(self) -> bool:
        """Whether each draw of the outer terms takes several inner draws."""
        return self.inner_draws > 1 or (self.rule.own_net and self.rule_dimension > 0)

    @property
    def batch_size(self) -> int:
        """How many draws are taken at a time."""
        if self.dimension == 0:
            return 1
        return BATCH if self.nested else WIDE_BATCH

    @property
    def least_draws(self) -> int:
        """Fewer draws than these would save little time."""
        return max(2 * BATCH, self.batch_size)

    def blocks(self, design: Design, arranged: units.Packing) -> units.Block:
        centres = self.utilities.size(self.roles.outer) * self.centred
        return units.make_blocks(design, arranged, self.width, self.width * self.direct, centres)


def _default(specification: Specification) -> Simulator:
    if specification.is_logit:
        return LogitKernel()  # type: ignore[call-arg]
    # GHK's work grows with the square of the alternatives or faster, and ErrorPartition's with
    # their number. Its error grows with the dimension of the random terms.
    drawn = sum(bound.effect.size for bound in specification.bound)
    wide = len(specification.alternatives) > _MANY and drawn <= _FEW_TERMS
    return (
        ErrorPartition(tilting=True) if wide and _has_independent_errors(specification) else GHK()
    )


def choose(simulator: Simulator | None, specification: Specification) -> Simulator:
    """The user's simulator if it suits the model, or else the default one."""
    if simulator is None:
        return _default(specification)
    validation.instance("simulator", simulator, Simulator, "GHK(draws=256)")
    name = type(simulator).__name__
    if simulator._for_logit not in (None, specification.is_logit):
        raise ModelError(
            f"{name} does not suit a Logit. Use LogitKernel(), or leave the simulator out."
            if specification.is_logit
            else f"{name} does not suit a Probit. Use GHK(), ErrorPartition() or MaxUtility()."
        )
    if isinstance(simulator, MaxUtility) and not all(b.normal for b in specification.bound):
        raise ModelError("MaxUtility needs normal random terms. Use GHK() or ErrorPartition().")
    if isinstance(simulator, Approximation) and not all(b.normal for b in specification.bound):
        raise ModelError(
            f"MACML and its approximations, such as {name}, need normal random terms. For other "
            "distributions, use SML()."
        )
    return simulator


def arrange(
    specification: Specification,
    layout: Layout,
    simulator: Simulator,
    width: int,
    order: Int[np.ndarray, " N"],
    panel: Int[np.ndarray, " N"] | None,
    longest: int | None = None,
) -> tuple[Engine, units.Packing]:
    """The engine and the units, for cases in the given order. `panel` is None for single cases."""
    groups: dict[str, tuple[int, ...]] = {}
    for k, (term, bound) in enumerate(zip(specification.random, specification.bound, strict=True)):
        if panel is not None and not term.per_occasion:
            role = "tracked" if isinstance(simulator, MaxUtility) else "outer"
        elif simulator._folds and bound.normal:
            role = "folded"
        else:
            role = "outer" if panel is None else "inner"
        groups[role] = (*groups.get(role, ()), k)
    roles, rule = Roles(**groups), simulator._rule(_has_independent_errors(specification))

    inner_draws = 1
    if panel is None:
        arranged = units.single_cases(order)
    else:
        arranged = units.people(order, panel, whole=bool(roles.tracked))
        if not roles.tracked and (roles.inner or (rule.dimension(width) and not rule.own_net)):
            # Each occasion's noise multiplies the others', so longer panels need less of it.
            longest = longest or np.bincount(panel).max()
            inner_draws = simulator.inner_draws or (BATCH if longest > 8 else 8)
    smooth = rule.smooth and all(bound.smooth for bound in specification.bound)
    engine = Engine(
        utilities=specification.utilities(layout),
        simulator=simulator,
        rule=rule,
        roles=roles,
        panel=panel is not None,
        split=arranged.split,
        width=width,
        inner_draws=inner_draws,
        smooth=smooth,
        centred=panel is not None and simulator.centring and bool(roles.outer),
        known=len(specification.entries) == 0,
    )
    return engine, arranged


def _has_independent_errors(specification: Specification) -> bool:
    matrix, structure = specification.default_covariance, specification.structure
    if len(matrix) == 1 or isinstance(structure, Diagonal | Full):
        return len(matrix) == 1 or isinstance(structure, Diagonal)
    shared = matrix[np.triu_indices(len(matrix), 1)]
    return bool(np.ptp(shared) < 1e-12 and 1e-6 < shared[0] < np.diag(matrix).min() - 1e-6)
