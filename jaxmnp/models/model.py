"""The models: U = Xβ + random terms + a kernel ε that is normal or Gumbel."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field

from jaxmnp import validation
from jaxmnp.data import Formula
from jaxmnp.errors import ModelError
from jaxmnp.models.covariance import Covariance, Full
from jaxmnp.models.kernel import Gumbel, Kernel, Normal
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
    """A normal kernel; the alternative of highest utility is chosen.

    ε is reported in differences from the base, with the first other alternative's difference at
    variance 1.

    Args:
        formula: "generic | case variables | alternative-specific". Constants are included unless
            the second part has a 0.
        base: The alternative that the others are measured from; by default the first.
        covariance: `Full()`, `Diagonal()`, `Independent()` or `Fixed(matrix)`.
        random: Random terms, such as `RandomCoefficients`.
    """

    covariance: Covariance = field(default_factory=Full, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        validation.instance("covariance", self.covariance, Covariance, "Full() or Fixed(matrix)")

    @property
    def _kernel(self) -> Kernel:
        return Normal(self.covariance)


@dataclass(frozen=True)
class Logit(Model):
    """A kernel of independent standard Gumbel errors (Ben-Akiva and Bolduc, 1996).

    With no random term it is the multinomial logit, which needs no simulation.

    Args:
        formula: As for `Probit`.
        base: The alternative that the others are measured from; by default the first.
        random: Random terms, such as `RandomCoefficients`.
    """


@dataclass(frozen=True)
class KernelModel(Model):
    """A model with any `Kernel`, for trying out a new one."""

    kernel: Kernel = field(kw_only=True)

    @property
    def _kernel(self) -> Kernel:
        return self.kernel
