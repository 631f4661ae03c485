"""The models: U = Xβ + random terms + a kernel ε that is normal or Gumbel."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, InitVar, dataclass, field

from jaxmnp import validation
from jaxmnp.data import Formula
from jaxmnp.errors import ModelError
from jaxmnp.models.covariance import Covariance, Full
from jaxmnp.models.kernel import Gumbel, Kernel, Normal
from jaxmnp.models.nests.kernel import NestedGumbel, Nests
from jaxmnp.models.terms.base import RandomTerm


@dataclass(frozen=True)
class Model:
    """What `Probit` and `Logit` share."""

    formula: str
    _: KW_ONLY
    base: object = None
    random: Sequence[RandomTerm] = ()

    def __post_init__(self) -> None:
        Formula(self.formula)  # so that a bad formula fails on the line that has it
        terms = [self.random] if isinstance(self.random, RandomTerm) else self.random or ()
        if not isinstance(terms, list | tuple):
            raise ModelError(
                "random= takes a list of terms, such as [RandomCoefficients({'time': 'normal'})]."
            )
        for term in terms:
            validation.instance("random term", term, RandomTerm, "Heteroscedastic()")
        object.__setattr__(self, "random", tuple(terms))

    @property
    def _kernel(self) -> Kernel:
        return Gumbel()


@dataclass(frozen=True)
class Probit(Model):
    """The multinomial probit, with or without random terms.

    Each case chooses the available alternative of highest utility, where

        U = Xβ + random terms + ε,    ε ~ N(0, Ω).

    Choices reveal neither the level nor the scale of utility. So Ω is reported as Σ, the covariance
    of the errors' differences from the base, and the first of those differences has variance 1.

    Args:
        formula: "generic | case variables | alternative-specific". Constants are included unless
            the second part has a 0.
        base: The alternative that the others are measured from; by default the first.
        covariance: `Full()`, `Diagonal()`, `Independent()` or `Fixed(matrix)`.
        random: Random terms, such as `RandomCoefficients`.

    References:
        Train (1995), sections II and III. McCulloch, Polson and Rossi (2000) use the same
        normalization.
    """

    covariance: Covariance = field(default_factory=Full, kw_only=True)
    # Taken only to be refused with a remedy.
    nests: InitVar[object] = field(default=None, kw_only=True)

    def __post_init__(self, nests: object) -> None:  # type: ignore[override]
        super().__post_init__()
        if nests is not None:
            raise ModelError(
                "Only a Logit takes nests=. In a Probit, covariance=Full() allows any correlation, "
                "and ErrorComponents with covariance=Independent() gives that of nests."
            )
        validation.instance("covariance", self.covariance, Covariance, "Full() or Fixed(matrix)")

    @property
    def _kernel(self) -> Kernel:
        return Normal(self.covariance)


@dataclass(frozen=True, repr=False)
class Logit(Model):
    """The multinomial logit, and with random terms the mixed logit, or logit kernel model.

    Utilities are U = Xβ + Fη + ε, with random terms Fη and independent standard Gumbel errors ε.
    Alternative i is chosen with probability

        P_i = E[ exp(X_i β + F_i η) / Σ_j exp(X_j β + F_j η) ],

    where the sum is over the available alternatives. With no random term it needs no simulation.

    Args:
        formula: "generic | case variables | alternative-specific". Constants are included unless
            the second part has a 0.
        base: The alternative that the others are measured from; by default the first.
        random: Random terms, such as `RandomCoefficients`.
        nests: `Nests`, within which the errors are correlated.

    References:
        Ben-Akiva and Bolduc (1996), equations 8, 10 and 11.
    """

    nests: Nests | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.nests is not None:
            validation.instance("nests", self.nests, Nests, "Nests({'public': ['bus', 'train']})")

    def __repr__(self) -> str:
        # A checkpoint knows its fit by this text, which therefore leaves out absent nests.
        text = super().__repr__()
        return text if self.nests is None else f"{text[:-1]}, nests={self.nests!r})"

    @property
    def _kernel(self) -> Kernel:
        return Gumbel() if self.nests is None else NestedGumbel(self.nests)


@dataclass(frozen=True)
class KernelModel(Model):
    """A model with any `Kernel`, for trying out a new one."""

    kernel: Kernel = field(kw_only=True)

    @property
    def _kernel(self) -> Kernel:
        return self.kernel
