"""The kernel: the distribution of the errors ε in U = Xβ + random terms + ε."""

import abc
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmnp.errors import ModelError
from jaxmnp.models.covariance import Covariance, GumbelCovariance
from jaxmnp.models.parameter_blocks import ParameterBlock
from jaxmnp.models.term_block import ScalarBlock
from jaxmnp.models.terms.base import Context, Parameter
from jaxmnp.numerics.arrays import largest
from jaxmnp.numerics.elementary import exp, stored
from jaxmnp.simulators import logit_kernel
from jaxmnp.simulators.base import IMPOSSIBLE, ConditionalProbability, Occasion, Simulator
from jaxmnp.simulators.error_partition import ErrorPartition
from jaxmnp.simulators.ghk import GHK

# GHK's work grows with the square of the number of alternatives or faster, and ErrorPartition's
# in proportion to it. So ErrorPartition is the default past this many alternatives.
_MOST_ALTERNATIVES_FOR_GHK = 50
# ErrorPartition's error grows with the dimension of the random terms, which may be at most this.
_MOST_TERMS_FOR_PARTITION = 10


class Errors(NamedTuple):
    """A kernel's parameters at given values. The arrays may be NumPy's or JAX's.

    Attributes:
        cholesky: The Cholesky factor of Σ, with a row of zeros for the base.
        parameters: The values of the kernel's other `parameters`.
    """

    cholesky: Float[Any, "J D"]
    parameters: Float[Any, " Q"]


class Size(NamedTuple):
    """What decides which simulator is quickest."""

    alternatives: int
    term_dimension: int
    independent_errors: bool


class Kernel(abc.ABC):
    """A distribution of the errors. A subclass is a frozen dataclass.

    Attributes:
        name: The word for models with this kernel, such as "probit".
        family: Says which simulators and methods suit: "normal", "Gumbel" or "closed form".
        logit_scale: A plain logit's coefficients are about this many times the model's.
        groups_alternatives: Whether the kernel goes by the alternatives' labels.
        has_one_error: Whether all the differences from the base are one and the same error.
        has_all_probabilities: Whether the kernel has the method `probabilities`.
        notes: What a summary says of the kernel's own parameters.
        covariance: The structure of Σ, the covariance of the errors' differences from the base.
    """

    name: ClassVar[str]
    family: ClassVar[str]
    logit_scale: ClassVar[float] = 1.0
    groups_alternatives: ClassVar[bool] = False
    has_one_error: ClassVar[bool] = False
    has_all_probabilities: ClassVar[bool] = False
    notes: ClassVar[tuple[str, ...]] = ()
    covariance: Covariance

    def __init_subclass__(cls) -> None:
        # A kernel holds no arrays, so compiled functions take it as a constant.
        jax.tree_util.register_static(cls)

    @property
    def is_normal(self) -> bool:
        return self.family == "normal"

    def parameters(self, context: Context) -> tuple[Parameter, ...]:
        """The kernel's parameters, other than the entries of Σ."""
        return ()

    def among(self, alternatives: tuple[str, ...]) -> "Kernel":
        """The kernel for these alternatives, if the kernel needs their labels."""
        return self

    def block(self, context: Context) -> ParameterBlock:
        """The block of `parameters`. A kernel whose parameters restrict each other has its own."""
        return ScalarBlock(self.parameters(context))

    def correlation(self, params: Float[np.ndarray, " L"]) -> Float[np.ndarray, "J J"] | None:
        """The correlation of Gumbel errors, if the parameters set it; NaN if it has no formula."""
        return None

    def has_distribution(self, params: Float[np.ndarray, " L"]) -> bool:
        """Whether some distribution of errors gives the kernel's probabilities at these values."""
        return True

    def why_not_identified(
        self, fixed: Float[np.ndarray, " L"], available: Bool[np.ndarray, "N J"], scale_is_set: bool
    ) -> str | None:
        """The cause and the remedy, if these choice sets cannot identify the free parameters."""
        return None

    def cautions(self, params: Float[np.ndarray, " L"]) -> tuple[str, ...]:
        """Warnings about these values of the kernel's parameters."""
        return ()

    @abc.abstractmethod
    def default_simulator(self, size: Size) -> Simulator: ...

    @abc.abstractmethod
    def conditional_probability(
        self, simulator: Simulator, independent_errors: bool
    ) -> ConditionalProbability:
        """The formula for the probability of a choice, given the random terms."""

    def probabilities(
        self, params: Float[Array, " L"], utility: Float[Array, "J R"], available: Bool[Array, " J"]
    ) -> Float[Array, "J R"]:
        """All the alternatives' probabilities at once, which makes predictions quicker."""
        raise NotImplementedError

    def draw_errors(
        self, errors: Errors, cases: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "N J"]:
        """Draws of ε, up to a shift that a case's alternatives share."""
        raise ModelError(f"Choices cannot be simulated from a {self.name}: it has no draw_errors.")

    def before_errors(
        self, errors: Errors, utility: Float[np.ndarray, "N J"], available: Bool[np.ndarray, "N J"]
    ) -> Float[np.ndarray, "N J"]:
        """What `draw_errors` are added to, so that the highest sum is the choice."""
        return utility

    def normals_needed(self, alternatives: int) -> int:
        """How many standard normals `expected_maximum` takes for each draw."""
        return 0

    def expected_maximum(
        self, errors: Errors, utility: Float[Array, "J R"], normals: Float[Array, "D R"]
    ) -> Float[Array, " R"]:
        """An unbiased estimate of E max(utility + ε), up to a constant."""
        raise ModelError(f"A {self.name} has no consumer surplus: it has no expected_maximum.")

    def title(self, mixed: bool) -> str:
        """The heading of a summary. The model is `mixed` if it has random terms."""
        return f"Mixed {self.name}" if mixed else self.name.capitalize()

    def describe(self) -> str:
        """The errors' covariance, for a summary."""
        return self.covariance._describe()

    @abc.abstractmethod
    def normalization(self, first: str, base: str) -> str:
        """What fixes the scale of utility, as a clause. `first` is the first other alternative."""


@dataclass(frozen=True)
class Normal(Kernel):
    """The probit's kernel: normal errors, whose differences from the base have covariance Σ."""

    covariance: Covariance

    name = "probit"
    family = "normal"
    # The logistic distribution is closest to a normal with this standard deviation.
    logit_scale = 1.7

    def default_simulator(self, size: Size) -> Simulator:
        if (
            size.alternatives > _MOST_ALTERNATIVES_FOR_GHK
            and size.term_dimension <= _MOST_TERMS_FOR_PARTITION
            and size.independent_errors
        ):
            return ErrorPartition(tilting=True)
        return GHK()

    def conditional_probability(
        self, simulator: Simulator, independent_errors: bool
    ) -> ConditionalProbability:
        return simulator._conditional_probability(independent_errors)

    def draw_errors(
        self, errors: Errors, cases: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "N J"]:
        return rng.standard_normal((cases, errors.cholesky.shape[1])) @ errors.cholesky.T

    def normals_needed(self, alternatives: int) -> int:
        return alternatives - 1

    def expected_maximum(
        self, errors: Errors, utility: Float[Array, "J R"], normals: Float[Array, "D R"]
    ) -> Float[Array, " R"]:
        return largest(utility + errors.cholesky @ normals, axis=0)

    def title(self, mixed: bool) -> str:
        return "Multinomial probit"

    def normalization(self, first: str, base: str) -> str:
        return f"the error of {first} less that of {base} has variance 1"


class ClosedForm(Kernel):
    """A kernel of Gumbel errors, perhaps dependent, whose choice probability has a formula.

    Only the random terms are simulated, by `LogitKernel`.
    """

    family = "closed form"
    covariance = GumbelCovariance()

    @abc.abstractmethod
    def log_probability(self, occasion: Occasion) -> Float[Array, " R"]:
        """The log probability of the observed choice, under each draw of the random terms."""

    def default_simulator(self, size: Size) -> Simulator:
        return logit_kernel.LogitKernel()  # type: ignore[call-arg]

    def conditional_probability(
        self, simulator: Simulator, independent_errors: bool
    ) -> ConditionalProbability:
        return _formula_of(self)

    def normalization(self, first: str, base: str) -> str:
        return "each error is a standard Gumbel"


@cache
def _formula_of(kernel: ClosedForm) -> ConditionalProbability:
    """The kernel's formula. Equal kernels share one formula, and so their compiled code."""
    return ConditionalProbability(
        log_probability=lambda occasion, draws: kernel.log_probability(occasion),
        dimension=lambda contrasts: 0,
    )


@dataclass(frozen=True)
class Gumbel(ClosedForm):
    """The logit's kernel: independent standard Gumbel errors."""

    name = "logit"
    family = "Gumbel"
    has_all_probabilities = True

    def probabilities(
        self, params: Float[Array, " L"], utility: Float[Array, "J R"], available: Bool[Array, " J"]
    ) -> Float[Array, "J R"]:
        utility = stored(jnp.where(available[:, None], utility, IMPOSSIBLE))
        largest = stored(jax.lax.stop_gradient(utility.max(0)))
        exponentials = stored(jnp.where(available[:, None], exp(utility - largest), 0))
        return exponentials * stored(1 / exponentials.sum(0))

    def log_probability(self, occasion: Occasion) -> Float[Array, " R"]:
        return logit_kernel.log_logit(occasion.differences, occasion.active)

    def conditional_probability(
        self, simulator: Simulator, independent_errors: bool
    ) -> ConditionalProbability:
        return _formula_of(self)._replace(log_sequence=logit_kernel.log_sequence)

    def draw_errors(
        self, errors: Errors, cases: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "N J"]:
        return rng.gumbel(size=(cases, len(errors.cholesky)))

    def expected_maximum(
        self, errors: Errors, utility: Float[Array, "J R"], normals: Float[Array, "D R"]
    ) -> Float[Array, " R"]:
        return jax.nn.logsumexp(utility, axis=0)

    def title(self, mixed: bool) -> str:
        return "Mixed logit (logit kernel)" if mixed else "Multinomial logit"
