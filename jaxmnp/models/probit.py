"""The multinomial probit."""

from dataclasses import KW_ONLY, dataclass, field

from jaxmnp import options
from jaxmnp.data import Formula
from jaxmnp.models.covariance import Covariance, Full


@dataclass(frozen=True)
class Probit:
    """U = Xβ + ε with normal ε; the alternative of highest utility is chosen.

    ε is reported in differences from the base, with the first other alternative's difference at
    variance 1.

    Args:
        formula: "generic | case variables | alternative-specific". Constants are included unless
            the second part has a 0.
        base: The alternative that the others are measured from; by default the first.
        covariance: `Full()`, `Diagonal()`, `Independent()` or `Fixed(matrix)`.
    """

    formula: str
    _: KW_ONLY
    base: object = None
    covariance: Covariance = field(default_factory=Full)

    def __post_init__(self) -> None:
        Formula(self.formula)  # so that a bad formula fails on the line that has it
        options.instance("covariance", self.covariance, Covariance, "Full() or Fixed(matrix)")
