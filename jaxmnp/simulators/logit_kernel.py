"""The logit kernel simulator (Ben-Akiva and Bolduc, 1996, eq. 12)."""

import math
from functools import reduce
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmnp.numerics import elementary
from jaxmnp.simulators.base import IMPOSSIBLE, Simulator

# XLA vectorizes so few slices better than a reduction over them.
_FEW = 8


class LogitKernel(Simulator):
    """The logit probability, averaged over draws of the random terms: unbiased and smooth."""

    _kernels: ClassVar[tuple[str, ...]] = ("Gumbel", "closed form")
    _integrates_normal_terms: ClassVar[bool] = False


def log_logit(gap: Float[Array, "D R"], active: Bool[Array, " D"]) -> Float[Array, " R"]:
    """-log(1 + Σ exp(gap))."""
    return -_softplus(jnp.where(active[:, None], gap, IMPOSSIBLE))


def _largest(gap: Array) -> Array:
    """Over the rivals on the first axis, and the chosen alternative's zero."""
    largest = reduce(jnp.maximum, gap) if len(gap) <= _FEW else gap.max(0)
    return jax.lax.stop_gradient(jnp.maximum(largest, 0))


def _sum(terms: Array) -> Array:
    return reduce(jnp.add, terms) if len(terms) <= _FEW else terms.sum(0)


def _shares(gap: Float[Array, "D R"]) -> tuple[Float[Array, " R"], Float[Array, "D R"]]:
    top = _largest(gap)
    terms = jnp.exp(gap - top)
    total = elementary.exp(-top) + _sum(terms)
    return top + elementary.log(total), terms / total


@jax.custom_jvp
def _softplus(gap: Float[Array, "D R"]) -> Float[Array, " R"]:
    return _shares(gap)[0]


@_softplus.defjvp
def _softplus_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, shares = _shares(*primals)
    return value, (shares * tangents[0]).sum(0)


@jax.custom_vjp
def log_sequence(
    gap: Float[Array, "S D"], loadings: Float[Array, "S D M"], effects: Float[Array, "M R"]
) -> Float[Array, " R"]:
    """Σ_t log P(choice t | effects), for utility differences gap + loadings @ effects.

    The gradient is written out as two matrix products, which takes half the time of autodiff's.
    """
    return _sequence(gap, loadings, effects)[0]


def _sequence(gap: Array, loadings: Array, effects: Array) -> tuple[Array, tuple]:
    (occasions, rivals), draws = gap.shape, effects.shape[1]
    design = jnp.concatenate([loadings, gap[..., None]], axis=2).swapaxes(0, 1)
    design = design.reshape(rivals * occasions, -1)
    padded = jnp.concatenate([effects, jnp.ones((1, draws), effects.dtype)])
    differences = (design @ padded).reshape(rivals, occasions, draws)
    top = _largest(differences)
    terms = elementary.exp(differences - top)
    total = elementary.exp(-top) + _sum(terms)
    return -top.sum(0) - _sum_of_logs(total, rivals + 1), (design, padded, terms, total)


def _sum_of_logs(terms: Float[Array, "S R"], largest: int) -> Float[Array, " R"]:
    """Of terms from 1 to `largest`. One logarithm does, unless their product could overflow."""
    if len(terms) * math.log(largest) < math.log(jnp.finfo(terms.dtype).max) / 2:
        return elementary.log(terms.prod(0))
    return elementary.log(terms).sum(0)


def _sequence_gradient(kept: tuple, weight: Float[Array, " R"]) -> tuple[Array, Array, Array]:
    design, padded, terms, total = kept
    slopes = (terms * (-weight / total)).reshape(len(design), -1)
    of_design = (slopes @ padded.T).reshape(*terms.shape[:2], -1).swapaxes(0, 1)
    return of_design[..., -1], of_design[..., :-1], design[:, :-1].T @ slopes


log_sequence.defvjp(_sequence, _sequence_gradient)
