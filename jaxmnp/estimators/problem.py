"""A model, its data and its start, checked and ready for any method."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmnp.data import ChoiceData, Design, Encoding, canonical_order, check_estimable, fingerprint
from jaxmnp.estimators.pilot import logit_pilot
from jaxmnp.models.identification import check_identified, column_range
from jaxmnp.models.kernels import Model
from jaxmnp.models.space import Space
from jaxmnp.models.specification import Params, Specification
from jaxmnp.simulators import engine, probabilities
from jaxmnp.simulators.base import Simulator
from jaxmnp.simulators.pairs import Pairs
from jaxmnp.simulators.units import Units

# The logistic distribution is closest to a normal with this standard deviation.
_LOGISTIC_SCALE = 1.7


@dataclass(frozen=True)
class Problem:
    """What every method needs. Making one compiles nothing.

    Attributes:
        fixed: The value of each fixed parameter, and NaN for the others.
        start: The θ to start from.
        automatic_start: The same, without the user's values.
        separated: The coefficients that have no finite estimate.
        spread: The typical size, within a case, of each random coefficient's column.
        panel: The person of each case, if some random term ties a person's cases together.
        order: The cases, sorted by what they contain. Draws are dealt in this order, so a result
            depends on neither the order of the rows nor the ids.
        moments: How many free choice probabilities the distinct cases have between them. No more
            parameters than that can be identified.
    """

    model: Model
    data: ChoiceData
    specification: Specification
    encoding: Encoding
    design: Design
    fixed: Float[np.ndarray, " P"]
    space: Space
    start: Float[np.ndarray, " T"]
    automatic_start: Float[np.ndarray, " T"]
    separated: Bool[np.ndarray, " K"]
    spread: Float[np.ndarray, " K"]
    panel: Int[np.ndarray, " N"] | None
    order: Int[np.ndarray, " N"]
    moments: int

    @property
    def subject(self) -> dict[str, Any]:
        """The arguments of `Result` that say what was fitted."""
        names = ("model", "specification", "encoding", "data")
        return {name: getattr(self, name) for name in names} | {"fixed": ~np.isnan(self.fixed)}

    def check_identified(self) -> None:
        if self.specification.random:
            layout, design = self.encoding.layout, self.design
            check_identified(
                self.specification, layout, design, self.panel, self.fixed, self.spread
            )

    def arranged(
        self, simulator: Simulator | None, pairs: Pairs | None = None
    ) -> tuple[engine.Engine, Units]:
        simulator = engine.choose(simulator, self.specification)
        width = max(1, int(self.design.available.sum(axis=1).max()) - 1)
        layout = self.encoding.layout
        return probabilities.arrange(
            self.specification, layout, simulator, width, self.order, self.panel, pairs
        )


def prepare(
    model: Model, data: ChoiceData, start: Params | None = None, fixed: Params | None = None
) -> Problem:
    """Check a model against its data, and find where to start."""
    specification, encoding = Specification.learn(model, data)
    design, panel = encoding.encode(data), specification.panel(data)
    held, given = specification.read(fixed, "fixed"), specification.read(start, "start")
    located, signs = specification.split(held)[0], specification.log_signs
    root = check_estimable(encoding, design, np.isnan(located))
    typical = np.where(signs == 0, located, signs * np.exp(np.abs(signs) * located))
    scale = 1.0 if specification.is_logit else _LOGISTIC_SCALE
    pilot = logit_pilot(design, encoding.layout, typical, root, scale)
    spread = _spread(specification, encoding, design)
    space = Space.build(specification, held, pilot.root, spread)

    # A size that the logit gives the wrong sign starts small instead.
    logs = np.log(np.maximum(signs * pilot.coefficients, 0.1 / spread))
    starts = [np.nan if p.pair else p.start for p in specification.parameters]
    automatic = np.concatenate(
        [
            np.where(signs == 0, pilot.coefficients, logs),
            np.full(len(specification.entries), np.nan),
            starts * specification.units(spread),
        ]
    )

    def theta(values: np.ndarray) -> np.ndarray:
        values = specification.complete(np.where(np.isnan(values), automatic, values), "start")
        return space.invert(specification, values)

    counted = design.weight > 0
    _, distinct = np.unique(fingerprint(design)[counted], return_index=True)
    moments = int((design.available[counted][distinct].sum(axis=1) - 1).sum())
    return Problem(
        model=model,
        data=data,
        specification=specification,
        encoding=encoding,
        design=design,
        fixed=held,
        space=space,
        start=theta(np.where(np.isnan(held), given, held)),
        automatic_start=theta(held),
        separated=pilot.separated,
        spread=spread,
        panel=panel,
        order=canonical_order(design, panel),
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
    specification: Specification, encoding: Encoding, design: Design
) -> Float[np.ndarray, " K"]:
    """Half the median range within a case of each random coefficient's column; 1 for others."""
    spread = np.ones(len(specification.coefficients))
    for k in (k for bound in specification.bound for k in bound.varied):
        ranges = column_range(k, specification, encoding.layout, design)
        if (ranges > 0).any():
            spread[k] = np.median(ranges[ranges > 0]) / 2
    return spread
