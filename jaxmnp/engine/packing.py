"""Cases, or people, laid out in blocks of equal shape.

A block has B slots of S occasions. In a cross-section S is 1. In a panel a person takes as many
slots of one block as their occasions need, so little is wasted when people's numbers differ.
"""

from collections import deque
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmnp.data import Design
from jaxmnp.engine.importance_sampling import Proposal
from jaxmnp.runtime.blocks import BLOCK

# A slot costs about this many occasions over those that it holds.
_SLOT_COST, _LONGEST_SLOT, _LEAST_SLOTS = 2, 24, 16
# For one person. Summing over a block's slots costs their square.
_MOST_SLOTS = 256


class Plan(NamedTuple):
    """Where each slot's draws go. While it is held, the probability is smooth in the parameters.

    Attributes:
        rivals: The available alternatives that were not chosen, in the order to take them. The
            chosen one fills any places left.
        tilt: GHK's means for its draws.
        proposal: Where a person's η is drawn, if it is importance-sampled.
        effort: In a fit that chooses the draws, each slot's multiple of them.
    """

    rivals: Int[Array, "B S D"]
    tilt: Float[Array, "B _"]
    proposal: Proposal | None = None
    effort: Int[Any, " B"] | None = None


class Block(NamedTuple):
    """The arrays of the design lead with B × S. An empty occasion has no rivals.

    Attributes:
        weight: A unit's weight in its first slot, and 0 in any other.
        place: The number that selects a unit's draws, the same in all its slots.
        row: A number for each occasion, likewise.
    """

    design: Design
    plan: Plan
    weight: Float[Array, " B"]
    place: Int[Array, " B"]
    row: Int[Array, "B S"]


class Packing(NamedTuple):
    """`cases` has the case in each occasion, or -1. `first` marks each unit's first slot."""

    cases: Int[np.ndarray, "blocks B S"]
    place: Int[np.ndarray, "blocks B"]
    first: Bool[np.ndarray, "blocks B"]
    # For a composite likelihood: pairs of slots, and their weights.
    pairs: tuple[Int[np.ndarray, "blocks 2 P"], Float[np.ndarray, "blocks P"]] | None = None
    # Numbers for the occasions, if not their positions.
    row: Int[np.ndarray, "blocks B S"] | None = None

    def numbered(self, of_unit: Int[np.ndarray, " N"], of_case: Int[np.ndarray, " N"]) -> "Packing":
        """With numbers, and so draws, that do not depend on the layout or on other hosts' rows."""
        owner, spare = self.cases[..., 0], -1 - np.arange(self.place.size).reshape(self.place.shape)
        return self._replace(
            place=np.where(owner >= 0, of_unit[owner], spare), row=of_case[self.cases]
        )

    @property
    def split(self) -> bool:
        """Whether some person takes more than one slot."""
        return bool(((self.cases[..., 0] >= 0) & ~self.first).any())


def single_cases(order: Int[np.ndarray, " N"], size: int = BLOCK) -> Packing:
    """Each case as a unit, in the given order."""
    positions = np.pad(order, (0, -len(order) % size)).reshape(-1, size)
    place = np.arange(positions.size).reshape(positions.shape)
    return Packing(
        np.where(place < len(order), positions, -1)[..., None], place, place < len(order)
    )


def people(order: Int[np.ndarray, " N"], panel: Int[np.ndarray, " N"], whole: bool) -> Packing:
    """Each person as a unit; in one slot if `whole`. Their order follows that of the cases."""
    grouped = order[np.argsort(panel[order], kind="stable")]
    counts = np.bincount(panel)
    starts, rank = np.cumsum(counts) - counts, np.argsort(order)
    shortest = counts.max() if whole else -(-counts.max() // _MOST_SLOTS)
    lengths = range(shortest, max(shortest, min(counts.max(), _LONGEST_SLOT)) + 1)
    length = min(lengths, key=lambda s: (-(-counts // s)).sum() * (s + _SLOT_COST))
    slots = -(-counts // length)
    size = min(slots.sum(), max(slots.max(), _LEAST_SLOTS, BLOCK // length))

    # A block takes the longest people that fit, and is then topped up with the shortest.
    waiting, slot_of, used = deque(np.lexsort((rank[grouped[starts]], -slots))), 0 * slots, 0
    while waiting:
        room = size - used % size
        if slots[waiting[-1]] > room:
            used += room
            continue
        person = waiting.popleft() if slots[waiting[0]] <= room else waiting.pop()
        slot_of[person], used = used, used + slots[person]

    total = used + -used % size
    cases, place, first = np.full(total * length, -1), np.arange(total), np.zeros(total, bool)
    position = np.repeat(slot_of * length - starts, counts) + np.arange(len(order))
    cases[position], place[position // length], first[slot_of] = (
        grouped,
        slot_of.repeat(counts),
        True,
    )
    return Packing(
        cases.reshape(-1, size, length), place.reshape(-1, size), first.reshape(-1, size)
    )


def list_rivals(
    available: Bool[np.ndarray, "N J"], chosen: Int[np.ndarray, " N"], width: int
) -> Int[np.ndarray, "N D"]:
    """`Plan.rivals`, in the order of the alternatives."""
    rival = available & (np.arange(available.shape[1]) != chosen[:, None])
    order = np.argsort(~rival, axis=1, kind="stable")[:, :width]
    return np.where(np.take_along_axis(rival, order, 1), order, chosen[:, None]).astype(np.int32)


def make_blocks(design: Design, units: Packing, width: int, tilts: int, centres: int) -> Block:
    """The blocks, with a plan that adapts nothing."""
    blocked = Design(*(part[units.cases] for part in design))
    # Only differences count, and a level that all alternatives share would cost float32 its digits.
    own = np.take_along_axis(blocked.generic, blocked.chosen[..., None, None], axis=3)
    np.subtract(blocked.generic, own, out=blocked.generic, where=blocked.available[..., None])
    rivals = list_rivals(design.available, design.chosen, width)[units.cases]
    rivals[units.cases < 0] = blocked.chosen[units.cases < 0][:, None]
    shape = units.place.shape
    proposal = Proposal.blank(rivals.shape, centres) if centres else None
    plan = (rivals, np.zeros((*shape, tilts)), proposal)
    row = np.arange(units.cases.size).reshape(units.cases.shape) if units.row is None else units.row
    numbers = (
        blocked.weight[..., 0] * units.first,
        units.place.astype(np.int32),
        row.astype(np.int32),
    )
    return Block(blocked, Plan(*plan), *numbers)  # type: ignore[arg-type]
