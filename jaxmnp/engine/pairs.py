"""The pairs of a person's occasions that a composite likelihood sums over, and their blocks."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmnp.engine.packing import Packing, PairedRows

# By default an occasion is paired with this many others, which is all the others in a short panel.
PARTNERS = 12


class Pairs(NamedTuple):
    """Cases, two at a time and person by person. Someone's only case is paired with itself.

    The weights make each occasion count once on average: with all pairs each weight is 1 / (T - 1).
    """

    cases: Int[np.ndarray, "P 2"]
    weight: Float[np.ndarray, " P"]


def choose_pairs(
    order: Int[np.ndarray, " N"],
    panel: Int[np.ndarray, " N"],
    which: str | int | None,
    keys: Float[np.ndarray, " N"],
) -> Pairs:
    """`which` is "all", "adjacent", the most pairs for one person, or None for the default.

    Random `keys` shuffle each person's cases.
    """
    _, seen, person = np.unique(panel[order], return_index=True, return_inverse=True)
    person = np.argsort(np.argsort(seen))[person]
    grouped = order[np.argsort(person, kind="stable")]
    counts = np.bincount(person)
    starts = np.cumsum(counts) - counts
    pairs = []
    weights = []
    for count in np.unique(counts):
        cases = grouped[starts[counts == count, None] + np.arange(count)]
        cases = np.take_along_axis(
            cases, np.argsort(cases if which == "adjacent" else keys[cases]), 1
        )
        pattern = _pattern(count, which)
        pairs.append(cases[:, pattern].reshape(-1, 2))
        weights.append(np.full(len(pairs[-1]), max(count, 2) / 2 / len(pattern)))
    return Pairs(np.concatenate(pairs), np.concatenate(weights))


def _pattern(count: int, which: str | int | None) -> Int[np.ndarray, "P 2"]:
    """Pairs of positions on a ring, nearest first, so that all are used about equally often."""
    if count == 1:
        return np.zeros((1, 2), int)
    if which == "adjacent":
        return np.column_stack([np.arange(count - 1), np.arange(1, count)])
    most = count * (count - 1) // 2
    if which != "all":
        most = min(most, count * PARTNERS // 2 if which is None else int(which))
    lags, positions = np.divmod(np.arange(most), count)
    first = np.where(lags == 0, np.r_[0:count:2, 1:count:2][positions], positions)
    # Neighbours stay together, so that a block's pairs share their occasions.
    return np.column_stack([first, (first + lags + 1) % count])[np.argsort(first, kind="stable")]


def pack_pairs(pairs: Pairs, size: int) -> Packing:
    """Blocks of `size` occasions, with pairs among them. Each occasion is a row of its own."""
    occasions = len(np.unique(pairs.cases))
    size = min(size, occasions)
    pairs_per_block = min(len(pairs.cases), int(np.ceil(size * len(pairs.cases) / occasions)))
    # For each block, the row of each of its cases.
    blocks: list[dict[int, int]] = [{}]
    placed = []
    used = 0
    for pair in pairs.cases.tolist():
        if used == pairs_per_block or len(blocks[-1]) + len(set(pair) - blocks[-1].keys()) > size:
            blocks.append({})
            used = 0
        first, second = (blocks[-1].setdefault(case, len(blocks[-1])) for case in pair)
        placed.append((len(blocks) - 1, used, first, second))
        used += 1
    cases = np.array([[*block, *[-1] * (size - len(block))] for block in blocks])
    block, position, *both_rows = np.transpose(placed)
    rows = np.zeros((len(blocks), 2, pairs_per_block), np.int32)
    rows[block, :, position] = np.transpose(both_rows)
    weight = np.zeros((len(blocks), pairs_per_block))
    weight[block, position] = pairs.weight
    draw_id = np.arange(cases.size).reshape(cases.shape)
    return Packing(cases[..., None], draw_id, cases >= 0, PairedRows(rows, weight))
