"""Where each decision maker's rows are, and random samples of decision makers."""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jaxmnp.engine.block_likelihood import BlockLikelihood
from jaxmnp.engine.packing import Packing, first_rows


class _Places(NamedTuple):
    """How a sample's people are packed. The plan is made before anyone is drawn.

    Attributes:
        first_rows: The first row of each person of the sample.
        owner: For each row of the sample, the person for whom the row is kept.
        position: Each row's position among its owner's rows.
    """

    first_rows: Int[np.ndarray, " n"]
    owner: Int[np.ndarray, "blocks B"]
    position: Int[np.ndarray, "blocks B"]

    @classmethod
    def of(cls, room: Int[np.ndarray, " n"], block_size: int) -> "_Places":
        """The places of people who each need `room` rows."""
        people = np.arange(len(room))
        first = people if room.max() == 1 else first_rows(room, people, block_size)
        used = (first + room).max()
        rows = np.arange(used + -used % block_size).reshape(-1, block_size)
        in_order = np.argsort(first)
        owner = in_order[np.searchsorted(first[in_order], rows, side="right") - 1]
        return cls(first, owner, rows - first[owner])


class People(eqx.Module):
    """The decision makers of a likelihood. Rows are numbered through all the blocks.

    Attributes:
        first_rows, row_counts: Each decision maker's first row and number of rows, as reported.
        longest_first: The decision makers, by falling number of rows, and then as they are packed.
        room: Along `longest_first`: a number of rows, and how many decision makers get that room.
        cases_each: The number of cases that every decision maker has, if all have the same.
    """

    first_rows: Int[Any, " N"]
    row_counts: Int[Any, " N"]
    longest_first: Int[Any, " N"]
    room: tuple[tuple[int, int], ...] = eqx.field(static=True)
    cases_each: int | None = eqx.field(static=True)

    @classmethod
    def of(cls, packing: Packing, panel: Int[np.ndarray, " cases"] | None) -> "People":
        rows = np.flatnonzero(packing.is_first)
        cases = packing.first_cases.ravel()[rows]
        rows = rows[np.argsort(cases if panel is None else panel[cases])]
        occasions = np.ones(len(rows), int) if panel is None else np.bincount(panel)
        counts = -(-occasions // packing.cases.shape[-1])
        cases_each = int(occasions[0]) if (occasions == occasions[0]).all() else None
        return cls(rows, counts, np.lexsort((rows, -counts)), _runs(counts), cases_each)

    def __len__(self) -> int:
        return len(self.first_rows)

    def sample(
        self, likelihood: BlockLikelihood, key: PRNGKeyArray, size: int
    ) -> tuple["People", BlockLikelihood]:
        """One random decision maker from each of `size` strata, weighted by the stratum's size.

        Strata are runs of `longest_first`. So nobody is drawn twice, the work does not grow with
        the whole, and the sample's shape is the same for every key.
        """
        edges = np.arange(size + 1) * len(self) // size
        lengths = np.diff(edges)
        most_rows, counts = np.array(self.room).T
        room = most_rows[np.searchsorted(counts.cumsum(), edges[:-1], side="right")]
        places = _Places.of(room, likelihood.blocks.weight.shape[1])

        drawn = self.longest_first[edges[:-1] + jax.random.randint(key, (size,), 0, lengths)]
        row_counts = self.row_counts[drawn]
        is_used = places.position < row_counts[places.owner]
        rows = self.first_rows[drawn][places.owner] + jnp.where(is_used, places.position, 0)
        sample = _weighted(likelihood.of_rows(rows), is_used, lengths[places.owner])
        first = jnp.asarray(places.first_rows)
        return People(first, row_counts, jnp.arange(size), _runs(room), self.cases_each), sample


def _runs(row_counts: Int[np.ndarray, " N"]) -> tuple[tuple[int, int], ...]:
    """Each distinct number of rows, from the largest, with how many decision makers have it."""
    values, counts = np.unique_counts(row_counts)
    return tuple(sorted(zip(values.tolist(), counts.tolist(), strict=True), reverse=True))


def _weighted(
    sample: BlockLikelihood, is_used: Bool[Array, "blocks B"], factor: Int[np.ndarray, "blocks B"]
) -> BlockLikelihood:
    """A row that is not used becomes a decision maker of its own, with no weight."""
    blocks = sample.blocks
    spare_ids = -1 - np.arange(factor.size, dtype=np.int32).reshape(factor.shape)
    blocks = blocks._replace(
        weight=jnp.where(is_used, blocks.weight * factor.astype(blocks.weight.dtype), 0),
        draw_id=jnp.where(is_used, blocks.draw_id, spare_ids),
    )
    return replace(sample, blocks=blocks)
