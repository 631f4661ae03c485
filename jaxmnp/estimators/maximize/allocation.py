"""More draws for the decision makers whose draws' weights vary the most."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmnp.runtime.hosts import Hosts

# The largest multiple of the draws that one person gets.
MOST_MULTIPLE = 16
# The draws on which the weights are measured.
PILOT_DRAWS = 128
# The relative variance of the importance weights that a good proposal leaves in a few dimensions.
_GOOD_VARIANCE = 0.4


def multiples(
    effective_share: Float[np.ndarray, "blocks B"],
    is_first: Bool[np.ndarray, "blocks B"],
    hosts: Hosts,
) -> Int[np.ndarray, "blocks B"]:
    """Each row's multiple of the draws: its weights' relative variance over a typical person's.

    The multiple is a power of two, which suits Sobol points.
    """
    variance = 1 / np.fmax(effective_share, 1e-9) - 1
    typical = max(np.median(hosts.gathered(variance[is_first])), _GOOD_VARIANCE)
    return (2 ** np.round(np.log2(np.clip(variance / typical, 1, MOST_MULTIPLE)))).astype(np.int32)


def grouped(
    multiples: Int[np.ndarray, "blocks B"],
    draw_id: Int[np.ndarray, "blocks B"],
    is_first: Bool[np.ndarray, "blocks B"],
) -> Int[np.ndarray, "blocks B"]:
    """An order of the rows in which a block's people need about as many draws as each other.

    A block takes as long as its neediest person. People who fill equally many rows swap places,
    and then the blocks are shuffled, so that every core gets its share of the slow ones.
    """
    starts = np.flatnonzero(is_first)
    order = np.arange(draw_id.size)
    _, owner, counts = np.unique(draw_id.ravel(), return_inverse=True, return_counts=True)
    lengths = counts[owner[starts]]
    for length in np.unique(lengths):
        rows = starts[lengths == length, None] + np.arange(length)
        order[rows] = rows[np.argsort(multiples.ravel()[rows[:, 0]], kind="stable")]
    # Multiples of the golden ratio spread neighbours as far apart as any sequence can.
    golden = np.arange(len(draw_id)) * (np.sqrt(5) - 1) / 2 % 1
    return order.reshape(draw_id.shape)[np.argsort(golden)]
