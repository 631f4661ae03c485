"""The logit kernel simulator (Ben-Akiva and Bolduc, 1996, eq. 12)."""

from functools import reduce
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmnp.numerics import elementary
from jaxmnp.simulators.base import IMPOSSIBLE, Rule, Simulator


class LogitKernel(Simulator):
    """The logit probability, averaged over draws of the random terms: unbiased and smooth."""

    _for_logit: ClassVar[bool | None] = True
    _folds: ClassVar[bool] = False

    def _rule(self, independent: bool) -> Rule:
        return _RULE


def log_logit(gap: Float[Array, "D R"], active: Bool[Array, " D"]) -> Float[Array, " R"]:
    """-log(1 + Σ exp(gap))."""
    return -_softplus(jnp.where(active[:, None], gap, IMPOSSIBLE))


def _shares(gap: Float[Array, "D R"]) -> tuple[Float[Array, " R"], Float[Array, "D R"]]:
    # XLA vectorizes a few slices better than a reduction over them.
    few = len(gap) <= 8
    top = jnp.maximum(reduce(jnp.maximum, gap) if few else gap.max(0), 0)
    top = jax.lax.stop_gradient(top)
    terms = jnp.exp(gap - top)
    total = elementary.exp(-top) + (sum(terms) if few else terms.sum(0))
    return top + elementary.log(total), terms / total


@jax.custom_jvp
def _softplus(gap: Float[Array, "D R"]) -> Float[Array, " R"]:
    return _shares(gap)[0]


@_softplus.defjvp
def _softplus_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, shares = _shares(*primals)
    return value, (shares * tangents[0]).sum(0)


_RULE = Rule(lambda occasion, _: log_logit(occasion.gap, occasion.active), lambda rivals: 0)
