"""The general autoregressive process (Ben-Akiva and Bolduc, 1996, §4.3)."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmnp.errors import ModelError
from jaxmnp.models.saved import saved
from jaxmnp.models.square import Square
from jaxmnp.models.terms.base import (
    BoundTerm,
    Case,
    Context,
    Effect,
    Parameter,
    RandomTerm,
    deviation,
    named_pairs,
)
from jaxmnp.numerics import linalg

# The process is stable for |ρ| < 1. This limit keeps I − ρW invertible.
_RHO_LIMIT = 0.999
# The size of ρ at the start, well away from both 0 and the limit. A fit tries each sign.
_RHO_START = 0.4
# A decay starts at this much for each standard deviation of its distances.
_DECAY_START = 0.5
# The log of a weight of zero, kept finite so that differences of it are not NaN.
_LOG_ZERO = -1e30


class _Process(Effect):
    """The parameters are ρ, the H decays θ, and then the standard deviations.

    Attributes:
        sd_source: For each alternative, the position of its standard deviation.
    """

    weights: Float[Array | np.ndarray, "J J"]
    distances: Float[Array | np.ndarray, "J J H"]
    sd_source: Int[Array | np.ndarray, " J"]

    @property
    def size(self) -> int:
        return len(self.weights)

    def loadings(self, p: Float[Array, " Q"], case: Case) -> Float[Array, "J J"]:
        """Eq. 20: F = (I − ρW)⁻¹ T."""
        w = self._normalized_weights(p[1 : 1 + self.distances.shape[2]], case)
        rho = p[0]
        return linalg.inverse(jnp.eye(self.size) - rho * w) * p[self.sd_source]

    def _normalized_weights(self, decays: Float[Array, " H"], case: Case) -> Float[Array, "J J"]:
        """Eq. 21: w_ij = w*_ij / Σ_k w*_ik, with w* = weights · exp(−Σ_h θ_h distance_h)."""
        neighbours = case.available[:, None] & case.available & (self.weights > 0)
        exponent = jnp.where(neighbours, -self.distances @ decays, _LOG_ZERO)
        # A row's largest exponent cancels in the ratio, and taking it out prevents overflow.
        largest = lax.stop_gradient(exponent.max(1, keepdims=True))
        w_star = jnp.where(neighbours, self.weights * jnp.exp(exponent - largest), 0)
        # An alternative with no available neighbour keeps a row of zeros.
        return w_star / jnp.where(neighbours.any(1), w_star.sum(1), 1)[:, None]


@saved()
@dataclass(frozen=True)
class Autoregressive(RandomTerm):
    """Normal errors that depend on those of neighbouring alternatives.

    With η standard normal and T a diagonal matrix of standard deviations, the errors are

        ξ = ρWξ + Tη,    so that    ξ = (I − ρW)⁻¹ Tη.

    The parameters are `rho` and `sd.autoregressive`. W has a zero diagonal, and each of its rows is
    scaled to sum to 1 over the alternatives that the case has.

    Args:
        weights: A J × J matrix that is not negative, such as 1 for neighbours and 0 for others. It
            is the same for all cases, and a frame is matched by label. By default every pair has
            weight 1.
        per_occasion: In a panel, draw the term anew for each case, not once for a person.
        distances: Names mapped to J × J matrices. Each multiplies the weights by exp(-θ distance),
            with θ the parameter `decay.<name>`. Logarithms of distances give a power law.
        heteroscedastic: Give each alternative its own `sd.autoregressive.<alternative>`.

    Example:
        >>> in_a_row = np.eye(4, k=1) + np.eye(4, k=-1)
        >>> model = jm.Logit("gcost + wait", random=[jm.Autoregressive(in_a_row)])
        >>> jm.likelihood(model, data).names[-2:]
        ('rho', 'sd.autoregressive')

    References:
        Ben-Akiva and Bolduc (1996), section 4.3, equations 20 and 21.
    """

    weights: Any = None
    _: KW_ONLY
    distances: Any = None
    heteroscedastic: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.weights is None and self.distances is None:
            raise ModelError("Autoregressive needs a matrix of weights, or distances=.")
        if self.weights is not None:
            object.__setattr__(self, "weights", Square.read(self.weights, "Autoregressive()"))
            if np.min(self.weights.rows) < 0:
                raise ModelError("Autoregressive() has a negative weight. Use 0 for no link.")
        if self.distances is not None:
            pairs = named_pairs(self.distances, "Autoregressive(distances=)", "{'km': matrix}")
            read = tuple((str(name), Square.read(m, "Autoregressive()")) for name, m in pairs)
            object.__setattr__(self, "distances", read)

    def _bind(self, context: Context) -> BoundTerm:
        labels = context.alternatives
        count = len(labels)
        weights = 1 if self.weights is None else self.weights.ordered(labels, "Autoregressive()")
        weights = weights * (1 - np.eye(count))
        if not weights.any():
            raise ModelError("Autoregressive() links no two alternatives. Check its weights.")
        distances: Mapping[str, np.ndarray] = {
            name: matrix.ordered(labels, "Autoregressive()")
            for name, matrix in self.distances or ()
        }
        parameters = [Parameter("rho", _RHO_START, limit=_RHO_LIMIT, two_sided=True)]
        for name, matrix in distances.items():
            scale = 1 / (float(matrix[weights > 0].std()) or 1.0)
            parameters.append(Parameter(f"decay.{name}", _DECAY_START, scale=scale))
        first = len(parameters)
        if self.heteroscedastic:
            names = [f"autoregressive.{name}" for name in labels]
            source = np.arange(first, first + count, dtype=np.int32)
        else:
            names = ["autoregressive"]
            source = np.full(count, first, np.int32)
        parameters += [deviation(name, first + k) for k, name in enumerate(names)]
        stacked = np.reshape(list(distances.values()), (-1, count, count)).transpose(1, 2, 0)
        return BoundTerm(tuple(parameters), _Process(weights, stacked, source))

    def _describe(self) -> str:
        return "autoregressive errors"
