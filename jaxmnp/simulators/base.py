"""What a simulator is: a way to estimate one choice's probability, given any terms drawn for it."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, UInt32

from jaxmnp import validation
from jaxmnp.numerics.qmc import BATCH, KINDS, QMCDraws

_MOST_DRAWS = 2**24
# The log of a probability of zero, kept finite so that sums and products of it are not NaN.
IMPOSSIBLE = -1e30


class Occasion(NamedTuple):
    """One choice under R draws of the random terms.

    Attributes:
        gap: Each rival's mean utility, less the chosen alternative's.
        covariance: Of the errors that are left: the chosen alternative's, and then the rivals'.
        active: Which of the D places hold a rival. Those come first.
    """

    gap: Float[Array, "D R"]
    covariance: Float[Array, "D+1 D+1"]
    active: Bool[Array, " D"]

    def differenced(self) -> Float[Array, "D D"]:
        """The covariance of the rivals' errors less the chosen one's; independent if inactive."""
        s = self.covariance
        s = s[1:, 1:] - s[:1, 1:] - s[1:, :1] + s[0, 0]
        return jnp.where(
            self.active[:, None] & self.active, s, jnp.eye(len(s)) * (1 + jnp.trace(s))
        )


class Draws(NamedTuple):
    """Randomness for one occasion: uniforms, or a small net and a key to shift it for each draw."""

    uniform: Float[Array, "dimension R"]
    net: QMCDraws
    key: UInt32[Array, " R"]


class ConditionalProbability(NamedTuple):
    """A simulator's formula.

    Attributes:
        dimension: How many uniforms it needs, for D rivals.
        levels: From the padded Σ to the covariance of the errors that it works with.
        smooth: Its second derivative exists everywhere.
        own_net: It averages over `Draws.net` by itself.
    """

    log_probability: Callable[[Occasion, Draws], Float[Array, " R"]]
    dimension: Callable[[int], int]
    levels: Callable[[Float[Array, "J J"]], Float[Array, "J J"]] = jnp.asarray
    smooth: bool = True
    own_net: bool = False


class Simulator(eqx.Module):
    """The options that all simulators share.

    Args:
        draws: Draws for each case, or in a panel for each person; Sobol points do best at a power
            of two. By default `fit` raises them until the simulation error is negligible, and other
            functions state their own.
        points: "sobol" (scrambled), "halton" (scrambled), "antithetic" or "random".
        centring: In a panel, centre each person's draws on the posterior of their random terms.
        inner_draws: In a panel, how many draws of what varies by occasion to average for each draw
            of what does not: at most 16. By default it suits the length of the panel.
    """

    draws: int | None = eqx.field(static=True)
    points: str = eqx.field(static=True)
    centring: bool = eqx.field(static=True)
    inner_draws: int | None = eqx.field(static=True)

    # Whether it serves the logit kernel, the probit's or (None) both, and whether it adds normal
    # terms to the kernel's covariance instead of drawing them.
    _for_logit: ClassVar[bool | None] = False
    _folds: ClassVar[bool] = True

    def __init__(
        self,
        *,
        draws: int | None = None,
        points: str = "sobol",
        centring: bool = True,
        inner_draws: int | None = None,
    ) -> None:
        self.draws = (
            None if draws is None else validation.whole_number("draws", draws, 1, _MOST_DRAWS)
        )
        self.points = validation.one_of("points", points, KINDS)
        self.centring = bool(centring)
        self.inner_draws = (
            None
            if inner_draws is None
            else validation.whole_number("inner_draws", inner_draws, 1, BATCH)
        )

    @abc.abstractmethod
    def _rule(self, independent: bool) -> ConditionalProbability:
        """The formula, for a kernel whose errors are independent or not."""
