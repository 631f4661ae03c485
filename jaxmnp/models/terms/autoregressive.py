"""Errors that depend on their neighbours' (Ben-Akiva and Bolduc, eqs. 20 and 21)."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmnp.errors import ModelError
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

_RHO_LIMIT = 0.999


class _Process(Effect):
    """The parameters are ρ, the decays, and then the standard deviations."""

    weights: Float[Array | np.ndarray, "J J"]
    distances: Float[Array | np.ndarray, "J J H"]
    sd_source: Int[Array | np.ndarray, " J"]

    @property
    def size(self) -> int:
        return len(self.weights)

    def loadings(self, p: Float[Array, " Q"], case: Case) -> Float[Array, "J J"]:
        linked = case.available[:, None] & case.available & (self.weights > 0)
        exponent = jnp.where(linked, -self.distances @ p[1 : 1 + self.distances.shape[2]], -1e30)
        top = lax.stop_gradient(exponent.max(1, keepdims=True))
        raw = jnp.where(linked, self.weights * jnp.exp(exponent - top), 0)
        # An alternative with no available neighbour keeps a row of zeros.
        weights = raw / jnp.where(linked.any(1), raw.sum(1), 1)[:, None]
        return linalg.inverse(jnp.eye(self.size) - p[0] * weights) * p[self.sd_source]


@dataclass(frozen=True)
class Autoregressive(RandomTerm):
    """ξ = ρWξ + Tη, with parameters `rho` and `sd.autoregressive`.

    W has a zero diagonal, and each of its rows is scaled to sum to 1 over the alternatives that
    the case has.

    Args:
        weights: A J × J matrix that is not negative, such as 1 for neighbours and 0 for others. A
            frame is matched by label. By default every pair has weight 1.
        distances: Names mapped to J × J matrices. Each multiplies the weights by exp(-θ distance),
            with θ the parameter `decay.<name>`. Logarithms of distances give a power law.
        heteroscedastic: Give each alternative its own `sd.autoregressive.<alternative>`.
    """

    weights: Any = None
    _: KW_ONLY
    distances: Any = None
    heteroscedastic: bool = False

    def __post_init__(self) -> None:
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
        labels, count = context.alternatives, len(context.alternatives)
        weights = 1 if self.weights is None else self.weights.ordered(labels, "Autoregressive()")
        weights = weights * (1 - np.eye(count))
        if not weights.any():
            raise ModelError("Autoregressive() links no two alternatives. Check its weights.")
        distances: Mapping[str, np.ndarray] = {
            name: matrix.ordered(labels, "Autoregressive()")
            for name, matrix in self.distances or ()
        }
        parameters = [Parameter("rho", 0.4, limit=_RHO_LIMIT, two_sided=True)]
        for name, matrix in distances.items():
            unit = 1 / (float(matrix[weights > 0].std()) or 1.0)
            parameters.append(Parameter(f"decay.{name}", 0.5, scale=unit))
        first = len(parameters)
        names = [f".{name}" for name in labels] if self.heteroscedastic else [""]
        parameters += [deviation(f"autoregressive{n}", first + k) for k, n in enumerate(names)]
        source = (first + np.arange(count) * self.heteroscedastic).astype(np.int32)
        stacked = np.reshape(list(distances.values()), (-1, count, count)).transpose(1, 2, 0)
        return BoundTerm(tuple(parameters), _Process(weights, stacked, source))

    def _describe(self) -> str:
        return "autoregressive errors"
