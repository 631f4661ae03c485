"""The work on one block of the reduced model: its log probabilities, scores and adaptation."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxmnp.engine.base import BlockScores, LogProbabilities, Shared, adapt
from jaxmnp.engine.packing import Adaptation, Block
from jaxmnp.models.reduced import Columns, with_offset
from jaxmnp.models.utility import Values, in_rows

T = TypeVar("T")


class Data(NamedTuple):
    """What Xβ and the sums of the scores need of n blocks."""

    columns: Columns
    chosen: Int[Any, "n B S"]
    weight: Float[Any, "n B"]
    draw_id: Int[Any, "n B"]


def whole_block(block: Block, offset: Float[Any, "B S J"]) -> Block:
    """The block with its offset as the first column."""
    return block._replace(design=with_offset(block.design, offset))


class Scores(NamedTuple):
    """Results by row. A decision maker's first row has their weight and whole score."""

    logs: Float[Any, " n"]
    scores: Float[Any, "n S"]
    effective_draws: Float[Any, " n"] | None
    weight: Float[Any, " n"]
    draw_id: Int[Any, " n"]


def scored(values: Values, known_covariance: bool) -> Values:
    """The values that have scores. A known Σ needs none, of which there would be J² a case."""
    return values.replaced(covariance=None) if known_covariance else values


def block_scores(shared: Shared, data: tuple[Block, Array]) -> BlockScores:
    """Each row gets its own copy of the values, so one backward pass gives all the scores."""
    engine, one_row, points, _ = shared
    assert points is not None
    block, offset = data
    size = len(block.draw_id)
    copies = in_rows(one_row, size)

    def logs_at(values: Values, offset: Array) -> LogProbabilities:
        if engine.known_covariance:
            values = values.replaced(covariance=copies.covariance)
        return engine.log_probabilities(values, whole_block(block, offset), points)

    values = scored(copies, engine.known_covariance)
    logs, pullback, effective_draws = jax.vjp(logs_at, values, offset, has_aux=True)
    of_values, of_offset = pullback((block.weight > 0).astype(logs.dtype))
    flat = jnp.concatenate([part.reshape(size, -1) for part in jax.tree.leaves(of_values)], axis=1)
    return BlockScores(logs, flat, of_offset, effective_draws)


def block_adaptation(shared: Shared, data: tuple[Block, Array]) -> Adaptation:
    return adapt(shared, whole_block(*data))


def summary(
    summarize: Callable[[Scores, PyTree], T],
    spans_rows: bool,
    data: Data,
    results: BlockScores,
    given: PyTree,
) -> T:
    """`summarize(scores, given)` for some blocks. The arrays may be NumPy's or JAX's."""
    xp = data.weight.__array_namespace__()
    # The scores may be in float32, but their sums must not be.
    results = jax.tree.map(lambda x: x.astype(data.weight.dtype), results)
    scores = xp.concat([*data.columns.scores(results.offset), results.values], axis=-1)
    if spans_rows:
        same_person = data.draw_id[..., None] == data.draw_id[:, None]
        scores = same_person.astype(scores.dtype) @ scores
    by_block = Scores(results.logs, scores, results.effective_draws, data.weight, data.draw_id)
    return summarize(jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), by_block), given)
