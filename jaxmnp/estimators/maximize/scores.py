"""The compiled pieces of a gradient: from θ to the values, and each slot's score for those."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxmnp.engine.evaluator import Shared, with_effective_draws
from jaxmnp.engine.mixed import link
from jaxmnp.engine.packing import Block
from jaxmnp.models.parameterization import Parameterization
from jaxmnp.models.utility import Values
from jaxmnp.numerics.devices import compiled


def linearized(
    parameterization: Parameterization, theta: Array
) -> tuple[Values, Array, Array, Array]:
    def outputs(theta: Array) -> tuple[tuple[Array, Array], tuple[Values, Array]]:
        values = parameterization(theta)
        reported = parameterization.reported(values)
        return (
            ravel_pytree(values if len(parameterization.entries) else values[::2])[0],
            reported,
        ), (
            jax.tree.map(lambda x: x[None], values),
            reported,
        )

    (of_values, of_reported), (values, reported) = jax.jacfwd(outputs, has_aux=True)(theta)
    return values, of_values, reported, of_reported


# For a caller on the host.
linearize = compiled(linearized, "cold")


class Scores(NamedTuple):
    """For each slot. There are effective sample sizes only where random terms are drawn."""

    logs: Float[Any, " B"]
    scores: Float[Any, "B S"]
    effective_draws: Float[Any, " B"] | None


def score_block(shared: Shared, block: Block) -> Scores:
    """Each case gets its own copy of the values, so one backward pass gives all the scores."""
    size = len(block.place)
    copies = shared.values.rows(size)
    # A known Σ needs no scores, of which there would be J² for each case.
    known = shared.engine.known

    def logs_at(moving: tuple) -> tuple[Array, Array | None]:
        values = Values(moving[0], copies.covariance, moving[1]) if known else Values(*moving)
        return with_effective_draws(shared._replace(values=values), block)

    logs, pull, effective = jax.vjp(logs_at, copies[::2] if known else copies[:], has_aux=True)
    parts = jax.tree.leaves(pull((block.weight > 0).astype(logs.dtype)))
    scores = jnp.concatenate([part.reshape(size, -1) for part in parts], axis=1)
    joined = link(shared.engine, block)
    return Scores(logs, scores if joined is None else joined @ scores, effective)
