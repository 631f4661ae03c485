"""A block's utilities at given values, as contrasts, before any random term is drawn."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmnp.data import Design
from jaxmnp.engine.base import Engine
from jaxmnp.engine.packing import Block
from jaxmnp.models.utility import Values, in_rows
from jaxmnp.simulators.base import Contrasts


class Row(NamedTuple):
    """S occasions of one decision maker. For a choice, a contrast is unchosen less chosen.

    Attributes:
        mean: The contrasts of Xβ.
        covariance: The errors' covariance for `Contrasts.alternatives`, with any terms added.
        person_loadings, occasion_loadings: The contrasts of F, for the terms of those roles.
        filtered_loadings: F itself, for `Contrasts.alternatives`.
        values: The parameters, but for Σ.
    """

    mean: Float[Array, "*B S D"]
    covariance: Float[Array, "*B S D+1 D+1"]
    person_loadings: Float[Array, "*B S D M"]
    occasion_loadings: Float[Array, "*B S D _"]
    filtered_loadings: Float[Array, "*B S D+1 _"]
    values: Values


def rows_of(engine: Engine, values: Values, block: Block) -> Row:
    """All the rows of a block, stacked."""
    values = in_rows(values, len(block.draw_id))
    return jax.vmap(_row, (None, 0, 0, 0))(engine, values, block.design, block.adaptation.contrasts)


def _row(engine: Engine, values: Values, design: Design, contrasts: Contrasts) -> Row:
    alternatives = contrasts.alternatives
    occasions = jnp.arange(len(alternatives))[:, None]
    higher = contrasts.higher.shape[-1]

    def loadings(terms: tuple[int, ...]) -> Float[Array, "S D+1 M"]:
        if not terms:
            return jnp.zeros((*alternatives.shape, 0), values.terms.dtype)
        return engine.utilities.loadings(values, design, terms)[occasions, alternatives]

    def contrasted(levels: Array) -> Array:
        return levels[:, higher:] - levels[:, :higher]

    errors = engine.conditional.error_covariance(values.covariance)
    added = loadings(engine.roles.in_covariance)
    covariance = errors[alternatives[:, :, None], alternatives[:, None]]
    return Row(
        mean=contrasted(engine.utilities.mean(values, design)[occasions, alternatives]),
        covariance=covariance + added @ added.swapaxes(1, 2),
        person_loadings=contrasted(loadings(engine.roles.per_person)),
        occasion_loadings=contrasted(loadings(engine.occasion_terms)),
        filtered_loadings=loadings(engine.roles.filtered),
        values=values.replaced(covariance=None),
    )
