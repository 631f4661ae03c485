"""The logit formula, P_i = exp(V_i) / Σ_j exp(V_j): once for JAX, and once for NumPy.

The alternatives lie along the first axis, since both libraries are slow along a short last axis.
The largest utility is subtracted first, which prevents overflow.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmnp.numerics import elementary

# Up to this number of slices, XLA vectorizes their sum better than a reduction.
_FEW_SLICES = 8


class Denominator(NamedTuple):
    """Σ_j exp(V_j) = exp(largest) total, where `terms` has each exp(V_j − largest)."""

    largest: Float[Array, "*S"]
    terms: Float[Array, "J *S"]
    total: Float[Array, "*S"]

    @property
    def log(self) -> Float[Array, "*S"]:
        return self.largest + elementary.log(self.total)

    @property
    def shares(self) -> Float[Array, "J *S"]:
        """The probabilities, which are also the slopes of `log`."""
        return self.terms / self.total


def denominator(
    utilities: Float[Array, "J *S"],
    *,
    and_zero: bool = False,
    over_draws: bool = False,
    exp: Callable = jnp.exp,
) -> Denominator:
    """The logit's denominator, in JAX. An unavailable alternative needs a very low, finite utility.

    Args:
        and_zero: There is one more alternative, of utility 0: the chosen one, if the utilities are
            the other alternatives' differences from the chosen one.
        over_draws: The last axis is a batch of draws. A few alternatives are then added slice by
            slice, which is quicker there, and slower for a long axis of cases.
        exp: `elementary.exp` is quicker where XLA computes each term only once.
    """
    by_slices = over_draws and len(utilities) <= _FEW_SLICES
    largest = reduce(jnp.maximum, utilities) if by_slices else utilities.max(0)
    largest = jax.lax.stop_gradient(jnp.maximum(largest, 0) if and_zero else largest)
    terms = exp(utilities - largest)
    total = reduce(jnp.add, terms) if by_slices else terms.sum(0)
    return Denominator(largest, terms, elementary.exp(-largest) + total if and_zero else total)


def probabilities(
    utilities: Float[np.ndarray, "J *S"],
    available: Bool[np.ndarray, "J *#S"],
    chosen: Int[np.ndarray, "*#S"],
) -> tuple[Float[np.ndarray, "*S"], Float[np.ndarray, "J *S"]]:
    """In NumPy: the log probability of each choice, and the probability of every alternative."""
    utilities = np.ascontiguousarray(np.where(available, utilities, -np.inf))
    utilities -= utilities.max(axis=0)
    terms = np.exp(utilities)
    total = terms.sum(axis=0)
    of_chosen = utilities[chosen, *np.indices(total.shape, sparse=True)]
    return of_chosen - np.log(total), terms / total
