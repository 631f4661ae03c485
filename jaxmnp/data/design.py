"""The arrays that the models see."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmnp.runtime.hosts import ALONE, Hosts

# Bytes in a block of the dense design, which bounds the memory that a pass over it takes.
_BLOCK_BYTES = 2**24


class Layout(NamedTuple):
    """Which of the K coefficients multiplies each column of a design, for each alternative.

    The base has no `case` coefficients, which is written as the position K. An opt-out has no
    `specific` ones, which is written as -1.

    With `b = append(beta, 0)`, the utilities of case n are

        generic[n] @ b[layout.generic] + b[layout.case] @ case[n]
            + (specific[n] * b[layout.specific]).sum(-1)
    """

    generic: Int[np.ndarray, " G"]
    case: Int[np.ndarray, "J C"]
    specific: Int[np.ndarray, "J S"]


class Design(NamedTuple):
    """The columns of the three parts. `generic` and `specific` are 0 where unavailable.

    `chosen` is -1 in data without choices.
    """

    generic: Float[np.ndarray, "N J G"]
    case: Float[np.ndarray, "N C"]
    specific: Float[np.ndarray, "N J S"]
    available: Bool[np.ndarray, "N J"]
    chosen: Int[np.ndarray, " N"]
    weight: Float[np.ndarray, " N"]


def dense_blocks(
    design: Design, layout: Layout
) -> Iterator[tuple[slice, Float[np.ndarray, "n J K"]]]:
    """The design with one column for each coefficient and 0 where unavailable, in blocks."""
    cases, alternatives = design.available.shape
    has_coefficient = layout.specific >= 0
    count = (
        layout.generic.size + (alternatives - 1) * layout.case.shape[1] + int(has_coefficient.sum())
    )
    step = max(1, _BLOCK_BYTES // (8 * alternatives * max(count, 1)))
    alternative, variable = np.nonzero(layout.case < count)
    for start in range(0, cases, step):
        rows = slice(start, min(start + step, cases))
        block = np.zeros((rows.stop - start, alternatives, count))
        block[:, :, layout.generic] = design.generic[rows]
        block[:, alternative, layout.case[alternative, variable]] = (
            design.case[rows][:, variable] * design.available[rows][:, alternative]
        )
        block[:, np.nonzero(has_coefficient)[0], layout.specific[has_coefficient]] = (
            design.specific[rows][:, has_coefficient]
        )
        yield rows, block


def fingerprint(design: Design, hosts: Hosts = ALONE) -> Float[np.ndarray, " N"]:
    """One number for each case: equal for equal cases, and blind to the units of the columns."""
    rng = np.random.default_rng(0)
    key = np.zeros(len(design.chosen))
    for part in (design.available, design.generic, design.case, design.specific):
        columns = part.reshape(len(key), -1)
        sizes = np.maximum(columns.max(axis=0), -1.0 * columns.min(axis=0))
        for column, size in zip(columns.T, hosts.largest(sizes), strict=True):
            key += column * (rng.random() / (size or 1.0))
    return key


def canonical_ranks(
    design: Design, panel: Int[np.ndarray, " N"] | None, key: np.ndarray, hosts: Hosts = ALONE
) -> Int[np.ndarray, " N"]:
    """Each case's rank among the cases of all hosts, in an order that the rows' does not affect.

    Cases are sorted by what they and their person's other cases contain. `key` is their
    `fingerprint`.
    """
    keys = [design.weight, design.chosen, key]
    if panel is not None:
        order = np.lexsort(keys)
        person = np.bincount(panel[order], (key + np.sqrt(2 + design.chosen))[order] ** 2)
        keys = [design.chosen, key, design.weight, person[panel]]
    return hosts.mine(np.argsort(np.lexsort([hosts.gathered(x) for x in keys])), len(key))


def canonical_order(design: Design, panel: Int[np.ndarray, " N"] | None) -> Int[np.ndarray, " N"]:
    """The cases, in the order of their `canonical_ranks`."""
    return np.argsort(canonical_ranks(design, panel, fingerprint(design)))


def differs_within(panel: Int[np.ndarray, " N"], values: np.ndarray) -> Bool[np.ndarray, " N"]:
    """The cases of the people whose values are not all the same."""
    one = values[np.unique(panel, return_index=True)[1]]
    return np.isin(panel, panel[values != one[panel]])
