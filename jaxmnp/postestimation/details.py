"""The record of how a fit was made, and the totals of its data."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxmnp.data import ChoiceData
from jaxmnp.data.choice_data import sizes
from jaxmnp.data.ranks import log_equal_shares
from jaxmnp.postestimation.inference import ROBUST

# The fact that a fit records if its standard errors call for the Hessian, but do not have it. Saved
# fits hold the label, so the label must not change.
STAND_IN = ("Hessian", "BHHH's matrix stands in, so the standard errors may be too small")


class Totals(NamedTuple):
    """Sums over the data. Each sum adds up across hosts.

    Attributes:
        counted: The number of choices that have a positive weight.
        weight: The sum of the weights.
        llnull: The log-likelihood if all available choices, or all orders, were equally likely.
        people: The number of people in a panel, and otherwise 0.
    """

    counted: float
    weight: float
    llnull: float
    people: float

    @classmethod
    def of(cls, data: ChoiceData) -> "Totals":
        weights = sizes(data)
        if weights is None:
            weights = np.ones(len(data))
        counted = weights > 0 if data.counts is None else data.counts[weights > 0]
        return cls(
            counted=float(counted.sum()),
            weight=float(weights.sum()),
            llnull=float(weights @ log_equal_shares(data.available, data.ranks)),
            people=0.0 if data.panel is None else float(data.panel.max() + 1),
        )


@dataclass(frozen=True)
class Details:
    """How a fit was made. A saved fit holds every field but `kind`, under the field's name.

    Attributes:
        kind: "likelihood", "macml", "mcem" or "gibbs". Code tests `kind`, and never `method`.
        method: The method's title, for display.
        simulator: The simulator's description, for display.
        boundary: For each parameter that ended on a boundary, a label such as "at zero".
        by_person: Whether the likelihood has one term for each person, and not for each case.
        errors: The kind of standard errors.
        clusters: The number of clusters, if the standard errors are clustered.
        starts: The log-likelihood that each starting point reached.
        facts: Further labelled lines for the head of the summary.
        penalty: The effective number of parameters of a composite likelihood.
        approximation: MACML's error in the log-likelihood, and in the estimates.
        totals: The `Totals` over all hosts, if there were several.
    """

    kind: str
    method: str
    simulator: str
    boundary: dict[str, str]
    by_person: bool
    errors: str
    clusters: int | None
    starts: tuple[float, ...] = ()
    facts: tuple[tuple[str, str], ...] = ()
    penalty: float | None = None
    approximation: tuple[float, float] = (0.0, 0.0)
    totals: tuple[float, ...] | None = None

    @property
    def frequencies(self) -> bool:
        """Whether weights count repeated cases, rather than correct for sampling."""
        return self.errors not in ROBUST

    @property
    def stand_in(self) -> bool:
        """Whether BHHH's matrix took the Hessian's place in the standard errors."""
        return STAND_IN[0] in dict(self.facts)
