"""The tastes that a Gibbs sampler drew for each person, beside the same sweeps' parameters."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxmnp.data import ChoiceData
from jaxmnp.data.alignment import locate
from jaxmnp.postestimation.fitted import FittedModel, PosteriorSample

# With fewer sweeps, a mean over them would be uncertain by over a tenth of a standard deviation.
_FEWEST_SWEEPS = 100


class PersonDraws(NamedTuple):
    """The sweeps at which people's tastes were kept.

    Attributes:
        rows: The parameters at each sweep. The first sweep stands twice, since `Sample` measures
            the results at its other rows from the result at its first.
        drawn: Each person's coefficients and effects at each sweep.
        coefficients: The position of each of the M effects' coefficient, or -1 if it has none.
    """

    rows: Float[np.ndarray, "1+sweeps P"]
    people: pd.Index
    drawn: Float[np.ndarray, "sweeps people M"]
    coefficients: tuple[int, ...]

    @classmethod
    def of(cls, fit: FittedModel) -> "PersonDraws | None":
        """The draws, if the fit kept enough of them."""
        posterior = fit.posterior
        if posterior is None or posterior.people is None:
            return None
        if fit.specification.drawn_per_occasion.any():
            return None
        index, drawn = posterior.people
        kept = _sweeps_with_effects(posterior)
        if kept is None or len(drawn) < _FEWEST_SWEEPS:
            return None
        coefficients: list[int] = []
        for term in fit.specification.bound_terms:
            coefficients += [*term.varied, *[-1] * (term.effect.size - len(term.varied))]
        size = len(coefficients)
        rows = posterior.chains[:, kept].reshape(len(drawn), -1)
        people = index.get_level_values(0)[::size]
        by_person = drawn.reshape(len(drawn), len(people), size)
        return cls(np.vstack([rows[:1], rows]), people, by_person, tuple(coefficients))

    def positions(self, data: ChoiceData) -> Int[np.ndarray, " N"]:
        """The position among `people` of each case's person, or -1 if that person has no draws."""
        if data.people is None:
            return np.full(len(data), -1)
        return locate(data.people, self.people)[data.panel]

    def effects(self, people: Int[np.ndarray, " n"], rows: int) -> Float[np.ndarray, "rows n M"]:
        """These people's draws under the first `rows` rows."""
        effects = np.empty((rows, len(people), self.drawn.shape[2]))
        effects[0] = self.drawn[0, people]
        effects[1:] = self.drawn[: rows - 1].take(people, axis=1)
        return effects


def _sweeps_with_effects(posterior: PosteriorSample) -> Int[np.ndarray, " n"] | None:
    """The positions in a chain of the draws whose effects were kept: one in a power of two."""
    assert posterior.people is not None
    chains, length, _ = posterior.chains.shape
    numbers = posterior.warmup // posterior.thin + 1 + np.arange(length)
    for power in range(length.bit_length()):
        kept = np.flatnonzero(numbers % 2**power == 0)
        if chains * len(kept) == len(posterior.people[1]):
            return kept
    return None
