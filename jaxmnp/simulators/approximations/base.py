"""What an analytic approximation is: a formula for the probability of one choice or of two."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmnp import validation
from jaxmnp.numerics.normal_mixtures import COMPONENTS
from jaxmnp.simulators.base import ProbabilityMethod
from jaxmnp.simulators.orthant import Orthant


class Events(NamedTuple):
    """That no rival beats the chosen alternative, on each of O occasions.

    Each rival's utility less the chosen one's is -`upper`, plus a normal error, plus under the
    `logit` kernel a difference of Gumbels.

    Attributes:
        person_loadings: The loadings of the normal errors on what a person keeps between occasions.
        pairs: The occasions to take two at a time, if any. One that is paired with itself is alone.
    """

    upper: Float[Array, "D O"]
    covariance: Float[Array, "D D O"]
    active: Bool[Array, "D O"]
    person_loadings: Float[Array, "D M O"]
    pairs: Int[Array, "2 P"] | None
    logit: bool

    def stacked(self, values: Array) -> Array:
        """From D × O to one row for each event of a unit, which is a pair or else an occasion."""
        return (
            values
            if self.pairs is None
            else jnp.concatenate(list(values[:, self.pairs].swapaxes(0, 1)))
        )

    @property
    def couples(self) -> tuple[np.ndarray, ...]:
        """The rivals of one occasion, two at a time."""
        return np.triu_indices(len(self.upper), 1)

    def matrix(self, within: Float[Array, "C O"], across: Float[Array, "D D P"] | None) -> Array:
        """Each unit's symmetric matrix, from values for `couples`. Its diagonal is 1."""
        (i, j), count = self.couples, len(within)
        place = np.full((len(self.upper),) * 2, count)
        place[i, j] = place[j, i] = np.arange(count)
        square = jnp.concatenate([within, jnp.ones_like(self.upper[:1])])[place]
        return square if across is None else self.joined(square, across)

    def joined(self, within: Float[Array, "D D O"], across: Float[Array, "D D P"]) -> Array:
        """The matrix of each pair, from that of each occasion and the block between the two."""
        assert self.pairs is not None
        first, second = (within[..., side] for side in self.pairs)
        rows = ([first, across], [across.swapaxes(0, 1), second])
        return jnp.concatenate([jnp.concatenate(blocks, axis=1) for blocks in rows])

    @property
    def across(self) -> Float[Array, "D D P"]:
        """The covariance between a pair's occasions."""
        assert self.pairs is not None
        first, second = (self.person_loadings[..., side] for side in self.pairs)
        return (first[:, None] * second).sum(2)

    @property
    def counted(self) -> Bool[Array, "E units"]:
        """Which of a unit's events exist."""
        active = self.stacked(self.active)
        if self.pairs is None:
            return active
        return active & (
            (jnp.arange(len(active)) < len(self.active))[:, None] | (self.pairs[0] != self.pairs[1])
        )

    def orthant(self) -> Orthant:
        """Each unit's events, with any Gumbels taken as normal."""
        within = self.covariance
        if self.logit:
            within += jnp.pi**2 / 6 * (1 + jnp.eye(len(within)))[..., None]
        covariance = within if self.pairs is None else self.joined(within, self.across)
        return Orthant(self.stacked(self.upper), covariance).restricted(self.counted)


class Approximation(ProbabilityMethod):
    """A formula in place of draws, for models whose random terms are all normal.

    `MACML` fits with one. It also serves as the `simulator` of `predict` and of `likelihood`.

    Args:
        components: Of the normal mixtures that stand for the logit kernel's errors, from 2 to 8.
    """

    components: int = eqx.field(static=True)

    _kernels: ClassVar[tuple[str, ...]] = ("normal", "Gumbel")
    _analytic: ClassVar[bool] = True
    _any_distribution: ClassVar[bool] = False

    def __init__(self, components: int) -> None:
        # It draws nothing, so the options of a simulator stay at their defaults.
        self.draws = None
        self.points = "sobol"
        self.centring = True
        self.inner_draws = None
        self.components = validation.whole_number(
            "components", components, COMPONENTS[0], COMPONENTS[-1]
        )

    @property
    def _exact_events(self) -> int:
        """It is exact for the normal probability of up to so many events."""
        return 2

    @property
    def _orders(self) -> int:
        """How many orders of the events it needs chosen for it."""
        return 0

    def _order(self, events: Events) -> Int[Array, "orders E units"]:
        raise NotImplementedError

    @abc.abstractmethod
    def _log_probability(
        self, events: Events, order: Int[Array, "orders E units"]
    ) -> Float[Array, " units"]: ...

    @abc.abstractmethod
    def _describe(self, logit: bool) -> str:
        """A few words for the summary."""
