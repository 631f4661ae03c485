"""A model, its data and its start, checked and ready for any method."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmnp.data import ChoiceData, Design, Encoding, canonical_ranks, check_estimable, fingerprint
from jaxmnp.data.choice_data import variables_of
from jaxmnp.data.counts import as_choices
from jaxmnp.data.formula.collinearity import Collinear
from jaxmnp.data.formula.encoding import undeclared_opt_out
from jaxmnp.data.opt_out import opt_out_hint
from jaxmnp.engine import base as engine
from jaxmnp.engine import evaluator as probabilities
from jaxmnp.engine.packing import Packing
from jaxmnp.engine.pairs import Pairs
from jaxmnp.estimators import host_agreement as agreement
from jaxmnp.estimators.starting_values import logit_pilot, unexplained
from jaxmnp.models.identification import NotIdentified, check_identified, column_range
from jaxmnp.models.model import Model
from jaxmnp.models.parameterization import Parameterization
from jaxmnp.models.specification import Params, Specification
from jaxmnp.numerics.devices import make_room_for_code
from jaxmnp.results.result import Result
from jaxmnp.runtime.checkpoint import Checkpoint
from jaxmnp.runtime.hosts import ALONE, Hosts
from jaxmnp.simulators.base import Simulator

Fitted = TypeVar("Fitted", bound=Result)

# The logistic distribution is closest to a normal with this standard deviation.
_LOGISTIC_SCALE = 1.7


@dataclass(frozen=True)
class Problem:
    """What every method needs. Making one compiles nothing.

    Attributes:
        data: With one choice for each case. They are the `given` data, unless those have counts.
        repeats: How many choosers each case stands for, if they have.
        fixed: The value of each fixed parameter, and NaN for the others.
        start: The θ to start from.
        automatic_start: The same, without the user's values.
        separated: The coefficients that have no finite estimate.
        spread: The typical size, within a case, of each random coefficient's column.
        panel: The person of each case, if some random term ties a person's cases together.
        order: The cases, sorted by what they contain. Draws are dealt in this order, so a result
            depends on neither the order of the rows nor the ids.
        rank: Each case's place in that order among the cases of all hosts.
        moments: How many free choice probabilities the distinct cases have between them. No more
            parameters than that can be identified.
    """

    model: Model
    data: ChoiceData
    given: ChoiceData
    repeats: Int[np.ndarray, " N"]
    specification: Specification
    encoding: Encoding
    design: Design
    fixed: Float[np.ndarray, " P"]
    parameterization: Parameterization
    start: Float[np.ndarray, " T"]
    automatic_start: Float[np.ndarray, " T"]
    separated: Bool[np.ndarray, " K"]
    spread: Float[np.ndarray, " K"]
    panel: Int[np.ndarray, " N"] | None
    order: Int[np.ndarray, " N"]
    rank: Int[np.ndarray, " N"]
    moments: int
    hosts: Hosts = ALONE
    checkpoint: Checkpoint = field(default_factory=Checkpoint)

    @cached_property
    def size(self) -> int:
        """The cases of positive weight, on all hosts."""
        return int(self.hosts.total(np.count_nonzero(self.design.weight)))

    @cached_property
    def decision_maker_rank(self) -> Int[np.ndarray, " N"]:
        """The `rank` of the first case of each case's person, or without a panel its own."""
        if self.panel is None:
            return self.rank
        first = np.full(self.panel.max() + 1, np.iinfo(int).max)
        np.minimum.at(first, self.panel, self.rank)
        return first[self.panel]

    @cached_property
    def _numbers(self) -> tuple[Int[np.ndarray, " N"], int]:
        counted, numbers = self.design.weight > 0, np.full(len(self.rank), -1)
        numbers[counted], count = self.hosts.ranks(self.decision_maker_rank[counted])
        return numbers, count

    @property
    def decision_maker_numbers(self) -> Int[np.ndarray, " N"]:
        """The units of positive weight, numbered from 0 over all hosts; -1 for the others."""
        return self._numbers[0]

    @property
    def units(self) -> int:
        """How many they are."""
        return self._numbers[1]

    def sampled(self, units: int) -> Int[np.ndarray, " n"]:
        """This host's cases among so many units drawn at random, the same for any hosts."""
        drawn = np.random.default_rng(0).permutation(self.units) < units
        return self.order[np.append(drawn, False)[self.decision_maker_numbers[self.order]]]

    def subset(self, cases: Int[np.ndarray, " n"]) -> "Problem":
        """With only these cases, which must be whole units and in `order`."""
        panel = None if self.panel is None else np.unique(self.panel[cases], return_inverse=True)[1]
        design = Design(*(part[cases] for part in self.design))
        order, rank = np.arange(len(cases)), self.rank[cases]
        repeats = self.repeats[cases]
        return replace(self, design=design, panel=panel, order=order, rank=rank, repeats=repeats)

    def clusters(self, groups: Int[np.ndarray, " N"] | None) -> int | None:
        """How many there are on all hosts."""
        return None if groups is None else int(self.hosts.total(groups.max() + 1))

    @property
    def subject(self) -> dict[str, Any]:
        """The arguments of `Result` that say what was fitted."""
        subject = {name: getattr(self, name) for name in ("model", "specification", "encoding")}
        return subject | {"data": self.given, "fixed": ~np.isnan(self.fixed)}

    def check_identified(self) -> None:
        """What one host's rows identify, all hosts' rows do."""
        if not self.specification.random:
            return
        given, fault = (
            (self.encoding.layout, self.design, self.panel, self.fixed, self.spread),
            None,
        )
        try:
            check_identified(self.specification, *given)
        except NotIdentified as error:
            fault = error
        if all(self.hosts.said(fault is not None)) and fault:
            raise fault

    def unchecked(self, result: Fitted) -> Fitted:
        """Few draws, or a variance that stops at zero, can hide that a model is not identified."""
        try:
            self.check_identified()
        except NotIdentified as error:
            result.converged, result.warnings = False, (str(error), *result.warnings)
        return result

    def arranged(
        self, simulator: Simulator | None, pairs: Pairs | None = None
    ) -> tuple[engine.Engine, Packing]:
        simulator = engine.choose(simulator, self.specification)
        longest = 1 if self.panel is None else np.bincount(self.panel).max()
        most, longest = self.hosts.largest([self.design.available.sum(axis=1).max(), longest])
        given = (self.encoding.layout, simulator, max(1, int(most) - 1), self.order, self.panel)
        joined, units = probabilities.arrange(self.specification, *given, pairs, int(longest))
        return joined, units.numbered(self.decision_maker_rank, self.rank)


def prepare(
    model: Model,
    data: ChoiceData,
    start: Params | None = None,
    fixed: Params | None = None,
    hosts: Hosts = ALONE,
    singly: bool = False,
) -> Problem:
    """Check a model against its data, and find where to start. `singly` is as for `as_choices`."""
    make_room_for_code()
    source, (data, _, repeats) = data, hosts.attempt(lambda: as_choices(data, singly))
    specification, encoding, design, panel = agreement.encode(model, source, data, hosts)
    held, given = specification.read(fixed, "fixed"), specification.read(start, "start")
    located, signs = specification.split(held)[0], specification.log_signs
    try:
        root = check_estimable(encoding, design, np.isnan(located), hosts)
    except Collinear as error:
        if (outside := undeclared_opt_out(encoding.formula, variables_of(data))) is None:
            raise
        raise Collinear(f"{error} {opt_out_hint(outside)}") from None
    typical = np.where(signs == 0, located, signs * np.exp(np.abs(signs) * located))
    scale = 1.0 if specification.is_logit else _LOGISTIC_SCALE
    pilot = logit_pilot(design, encoding.layout, typical, root, scale, hosts)
    spread = _spread(specification, encoding, design, hosts)
    parameterization = Parameterization.build(specification, held, pilot.root, spread)

    # A size that the logit gives the wrong sign starts small instead.
    logs = np.log(np.maximum(signs * pilot.coefficients, 0.1 / spread))
    starts = np.array([np.nan if p.pair else p.start for p in specification.parameters])
    known = specification.split(np.where(np.isnan(held), given, held))[2]
    for bound, span in zip(specification.bound, specification.spans, strict=True):
        if bound.guess:
            found = unexplained(design, encoding.layout, scale * pilot.coefficients, panel, hosts)
            starts[slice(*span)] = bound.guess(found, known[slice(*span)])
    automatic = np.concatenate(
        [
            np.where(signs == 0, pilot.coefficients, logs),
            np.full(len(specification.entries), np.nan),
            starts * specification.units(spread),
        ]
    )

    def theta(values: np.ndarray) -> np.ndarray:
        values = specification.complete(np.where(np.isnan(values), automatic, values), "start")
        return parameterization.invert(specification, values)

    counted, key = design.weight > 0, fingerprint(design, hosts)
    agreement.check_distinct(data, key, hosts)
    rank = canonical_ranks(design, panel, key, hosts)
    _, distinct = np.unique(hosts.gathered(key[counted]), return_index=True)
    moments = int(hosts.gathered(design.available[counted].sum(axis=1) - 1)[distinct].sum())
    return Problem(
        model=model,
        data=data,
        given=source,
        repeats=repeats,
        specification=specification,
        encoding=encoding,
        design=design,
        fixed=held,
        parameterization=parameterization,
        start=theta(np.where(np.isnan(held), given, held)),
        automatic_start=theta(held),
        separated=pilot.separated,
        spread=spread,
        panel=panel,
        order=np.argsort(rank),
        rank=rank,
        hosts=hosts,
        # A person's sequence of choices has far more probabilities than their cases do.
        moments=moments if panel is None else len(held),
    )


def numbered(groups: Int[np.ndarray, " N"], weights: np.ndarray | None) -> Int[np.ndarray, " N"]:
    """Cases of no weight add nothing to a cluster, and must not count as one."""
    if weights is None:
        return groups
    return np.unique(np.where(weights > 0, groups, groups[weights.argmax()]), return_inverse=True)[
        1
    ]


def _spread(
    specification: Specification, encoding: Encoding, design: Design, hosts: Hosts
) -> Float[np.ndarray, " K"]:
    """Half the median range within a case of each random coefficient's column; 1 for others."""
    spread = np.ones(len(specification.coefficients))
    for k in (k for bound in specification.bound for k in bound.varied):
        ranges = hosts.gathered(column_range(k, specification, encoding.layout, design))
        if (ranges > 0).any():
            spread[k] = np.median(ranges[ranges > 0]) / 2
    return spread
