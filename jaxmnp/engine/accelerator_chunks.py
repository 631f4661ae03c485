"""Which blocks an accelerator takes together in a pass, and how many draws at a time.

A chunk's blocks all take as many draws as its neediest person. So the blocks of the few people who
need a multiple of the draws go in small chunks of their own.

A chunk's program knows how many draws it takes, so the device never waits for the host to end a
loop. Each number of draws then needs a program, so the numbers are rounded up to a few.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxmnp.numerics.qmc import WIDENING, QMCDraws
from jaxmnp.runtime.chunks import Chunk, cut, room_for

# A small chunk has about this share of the usual room.
_SMALL_SHARE = 1 / 32
# This few blocks leave a device mostly idle. Parting them would add programs and save no time.
FEW_BLOCKS = 32


class Group(NamedTuple):
    """A chunk, the numbers of its blocks, and the largest multiple of the draws among them."""

    chunk: Chunk
    blocks: Int[np.ndarray, " n"]
    multiple: int


def small_room(room: int) -> int:
    """The room of a chunk for the few blocks of a pass that need other work than the rest."""
    return room if room <= FEW_BLOCKS else room_for(max(4, int(_SMALL_SHARE * room)))


def groups(multiples: Int[np.ndarray, " blocks"], room: int) -> list[Group]:
    """Chunks of at most `room` blocks, for blocks that need these `multiples` of the draws."""
    # The multiples are powers of two. Multiples of 2 and 4 go together, as do 8 and 16.
    kinds = np.ceil(np.log2(multiples) / 2) * (len(multiples) > FEW_BLOCKS)
    chunks = []
    for kind in np.unique(kinds):
        members = np.flatnonzero(kinds == kind)
        members = members[np.argsort(multiples[members], kind="stable")]
        is_few = len(members) < min(room / 4, len(multiples))
        for chunk in cut(len(members), small_room(room) if is_few else room):
            blocks = members[chunk.first : chunk.first + chunk.count]
            chunks.append(Group(chunk, blocks, int(multiples[blocks].max())))
    return chunks


def with_known_length(points: QMCDraws, draws: int, usual: int, spare: float) -> QMCDraws:
    """The points for a program that takes up to this number of `draws`.

    Args:
        usual: How many draws a CPU takes at a time.
        spare: How many times the chunk fits its memory, with batches of the least width.
    """
    least = WIDENING * usual
    multiple = -(-min(draws, points.capacity) // least)
    # A fit doubles its draws again and again, so one program serves two powers of two.
    if multiple.bit_count() == 1 and multiple.bit_length() % 2 == 0:
        multiple = min(2 * multiple, -(-points.capacity // least))
    widest = 2 ** (max(1, int(spare)).bit_length() - 1)
    return points.widened(WIDENING * min(multiple, widest), multiple * least)
