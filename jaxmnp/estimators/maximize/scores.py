"""The compiled pieces of a gradient: from θ to the values, and each row's score for those."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxmnp.engine.base import LogProbabilities, Shared
from jaxmnp.engine.packing import Block
from jaxmnp.models.parameterization import Parameterization
from jaxmnp.models.utility import Values
from jaxmnp.numerics.devices import compiled


class Linearization(NamedTuple):
    """What θ stands for, and the derivatives of that.

    Attributes:
        chain: The Jacobian of the values that have scores. It turns those into scores for θ.
        params, jacobian: The named parameters, and their Jacobian.
    """

    values: Values
    chain: Float[Any, "S T"]
    params: Float[Any, " P"]
    jacobian: Float[Any, "P T"]


def _scored(values: Values, known_covariance: bool) -> Values:
    """A known Σ needs no scores, of which there would be J² for each case."""
    return values._replace(covariance=None) if known_covariance else values


def linearized(parameterization: Parameterization, theta: Array) -> Linearization:
    known_covariance = len(parameterization.covariance.entries) == 0

    def outputs(theta: Array) -> tuple[tuple[Array, Array], tuple[Values, Array]]:
        values = parameterization(theta)
        params = parameterization.reported(values)
        flat = ravel_pytree(_scored(values, known_covariance))[0]
        return (flat, params), (values, params)

    (chain, jacobian), (values, params) = jax.jacfwd(outputs, has_aux=True)(theta)
    return Linearization(values, chain, params, jacobian)


_linearized = compiled(linearized, "cold")


def linearize(parameterization: Parameterization, theta: Any) -> Linearization:
    """`linearized` for a caller on the host, as NumPy arrays."""
    return jax.device_get(_linearized(parameterization, theta))


class Scores(NamedTuple):
    """For each row. There are effective sample sizes only where random terms are drawn."""

    logs: Float[Any, " B"]
    scores: Float[Any, "B S"]
    effective_draws: Float[Any, " B"] | None


def score_block(shared: Shared, block: Block) -> Scores:
    """Each row gets its own copy of the values, so one backward pass gives all the scores."""
    engine, points = shared.engine, shared.points
    assert points is not None
    size = len(block.draw_id)
    copies = shared.values.rows(size)

    def logs_at(values: Values) -> LogProbabilities:
        if engine.known_covariance:
            values = values._replace(covariance=copies.covariance)
        return engine.log_probabilities(values, block, points)

    scored = _scored(copies, engine.known_covariance)
    logs, pullback, effective_draws = jax.vjp(logs_at, scored, has_aux=True)
    parts = jax.tree.leaves(pullback((block.weight > 0).astype(logs.dtype)))
    scores = jnp.concatenate([part.reshape(size, -1) for part in parts], axis=1)
    same_person = engine.same_person(block)
    return Scores(logs, scores if same_person is None else same_person @ scores, effective_draws)
