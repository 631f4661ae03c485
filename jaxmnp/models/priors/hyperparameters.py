"""The priors of Σ as the sampler takes them, once the number of alternatives is known.

Equations are those of McCulloch, Polson and Rossi (2000), whose Wishart W(ν, V) has mean νV⁻¹.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float


class NormalWishart(NamedTuple):
    """γ ~ N(γ̄, B⁻¹) and Φ⁻¹ ~ W(κ, C) (eqs. 6 and 7). The fields are γ̄, B, κ and C."""

    gamma_mean: Float[np.ndarray, " D-1"]
    gamma_precision: Float[np.ndarray, "D-1 D-1"]
    df: float
    scale: Float[np.ndarray, "D-1 D-1"]


class Wishart(NamedTuple):
    """Σ⁻¹ ~ W(ν, V), before Σ is divided by its first entry (eq. 4). The fields are ν and V."""

    df: float
    scale: Float[np.ndarray, "D D"]


class NormalizedWishart(NamedTuple):
    """The distribution of a `Wishart` Σ after it is divided by its first entry."""

    df: float
    scale: Float[np.ndarray, "D D"]


CovariancePrior: TypeAlias = NormalWishart | Wishart | NormalizedWishart
