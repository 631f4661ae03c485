"""The arrays that the models see."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmnp.numerics.named import Named
from jaxmnp.runtime.hosts import ALONE, Hosts

# Bytes in a block of the dense design, which bounds the memory that a pass over it takes.
_BLOCK_BYTES = 2**24
# Cases to work on at a time in a pass of several steps, so that they stay in the processor's cache.
_CACHED_CASES = 2048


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

    @property
    def coefficient_count(self) -> int:
        """K, the number of coefficients."""
        # Alternatives may share a coefficient. The largest position is K, which is none.
        of_case = len(set(self.case.flat)) - (self.case.size > 0)
        return self.generic.size + of_case + int((self.specific >= 0).sum())

    def column(self, k: int, design: "Design") -> Float[np.ndarray, "*N J"]:
        """The variable of coefficient k, for each alternative."""
        if k in self.generic:
            return design.generic[..., self.generic.tolist().index(k)]
        column = np.zeros(design.available.shape)
        for alternative, variable in np.argwhere(self.case == k):
            column[..., alternative] = design.case[..., variable]
        for alternative, variable in np.argwhere(self.specific == k):
            column[..., alternative] = design.specific[..., alternative, variable]
        return column


class Design(NamedTuple):
    """The columns of the three parts. `generic` and `specific` are 0 where unavailable.

    Attributes:
        chosen: The position of the choice, or of one that is ranked first; -1 without choices.
        ranks: In a ranking: 0 for the best, and 1 more for each step down. Tied alternatives have
            the same number, and unavailable ones -1.
        added: The case variables of each part of the model that has a formula of its own.
        columns: The variables that a user's code reads. An unavailable alternative repeats the
            values of an available one.
    """

    generic: Float[np.ndarray, "N J G"]
    case: Float[np.ndarray, "N C"]
    specific: Float[np.ndarray, "N J S"]
    available: Bool[np.ndarray, "N J"]
    chosen: Int[np.ndarray, " N"]
    weight: Float[np.ndarray, " N"]
    ranks: Int[np.ndarray, "N J"] | None = None
    added: Named[Float[np.ndarray, "N _"]] = Named()
    columns: Float[np.ndarray, "N J U"] | None = None

    def take(self, cases: np.ndarray | slice) -> "Design":
        return jax.tree.map(lambda part: part[cases], self)

    @property
    def arrays(self) -> list[np.ndarray]:
        return jax.tree.leaves(self)

    @property
    def variables(self) -> list[np.ndarray]:
        """The arrays that the formulas fill."""
        return jax.tree.leaves((self.generic, self.case, self.specific, self.added, self.columns))

    def mean_products(
        self, columns: Float[np.ndarray, "N Q"], hosts: Hosts
    ) -> Float[np.ndarray, "Q Q"]:
        """The weighted mean of each product of two columns, over all hosts' cases."""
        products, total = hosts.total(columns.T * self.weight @ columns, self.weight.sum())
        return products / total

    @property
    def observed(self) -> Int[np.ndarray, "N *J"]:
        """The rankings, or else the choices."""
        return self.chosen if self.ranks is None else self.ranks

    def without_outcome(self) -> "Design":
        return self._replace(chosen=np.zeros_like(self.chosen), ranks=None)


def case_blocks(cases: int, width: int, cached: bool = True) -> Iterator[slice]:
    """Blocks of cases that have `width` numbers each. If `cached`, a block fits the cache."""
    step = max(1, _BLOCK_BYTES // (8 * max(width, 1)))
    if cached:
        step = min(step, _CACHED_CASES)
    return (slice(start, min(start + step, cases)) for start in range(0, cases, step))


def dense_blocks(
    design: Design, layout: Layout, *, cases_adjacent: bool = False
) -> Iterator[tuple[slice, Float[np.ndarray, "n J K"]]]:
    """The design with one column for each coefficient and 0 where unavailable, in blocks.

    With `cases_adjacent`, the blocks are small and in Fortran order. Arithmetic over alternatives
    then runs along the cases, which is several times faster.
    """
    cases, alternatives = design.available.shape
    has_coefficient = layout.specific >= 0
    count = layout.coefficient_count
    alternative, variable = np.nonzero(layout.case < count)
    for rows in case_blocks(cases, alternatives * max(count, 1), cases_adjacent):
        shape = (rows.stop - rows.start, alternatives, count)
        block = np.zeros(shape, order="F" if cases_adjacent else "C")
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
    for part in (design.available, *design.variables):
        columns = part.reshape(len(key), -1)
        sizes = hosts.largest(_largest_magnitudes(columns))
        factors = [rng.random() / (size or 1.0) for size in sizes]
        # A matrix product would round differently from row to row, and so part equal cases.
        for start in range(0, len(key), _CACHED_CASES):
            rows = slice(start, start + _CACHED_CASES)
            total = key[rows]
            for column, factor in zip(columns[rows].T, factors, strict=True):
                total += column * factor
    return key


def _largest_magnitudes(columns: Float[np.ndarray, "N C"]) -> Float[np.ndarray, " C"]:
    """`abs(columns).max(axis=0)`, by whole blocks, since NumPy is slow to reduce narrow rows."""
    cases, count = columns.shape
    step = max(1, min(cases, _CACHED_CASES, _BLOCK_BYTES // (8 * max(count, 1))))
    largest = np.zeros((step, count))
    for start in range(0, cases, step):
        block = np.abs(columns[start : start + step])
        np.maximum(largest[: len(block)], block, out=largest[: len(block)])
    return largest.max(axis=0)


def canonical_ranks(
    design: Design, panel: Int[np.ndarray, " N"] | None, key: np.ndarray, hosts: Hosts = ALONE
) -> Int[np.ndarray, " N"]:
    """Each case's rank among the cases of all hosts, which the order of the rows does not affect.

    Cases are sorted by what they and their person's other cases contain. `key` is each case's
    `fingerprint`.
    """
    outcome: np.ndarray = design.chosen
    if design.ranks is not None:
        factors = np.random.default_rng(0).random(design.ranks.shape[1])
        outcome = ((design.ranks + 1) * factors).sum(axis=1)
    keys = [design.weight, outcome, key]
    if panel is not None:
        order = _lexsort(keys)
        person = np.bincount(panel[order], (key + np.sqrt(2 + outcome))[order] ** 2)
        keys = [outcome, key, design.weight, person[panel]]
    order = _lexsort([hosts.gathered(x) for x in keys])
    return hosts.local_part(_inverse(order), len(key))


def canonical_order(design: Design, panel: Int[np.ndarray, " N"] | None) -> Int[np.ndarray, " N"]:
    """The cases, in the order of their `canonical_ranks`."""
    return _inverse(canonical_ranks(design, panel, fingerprint(design)))


def _lexsort(keys: list[np.ndarray]) -> Int[np.ndarray, " N"]:
    """`np.lexsort(keys)`, made quicker by reading the other keys only where the last has ties."""
    order = np.argsort(keys[-1])
    values = keys[-1][order]
    rises = values[1:] > values[:-1]
    tied = ~(np.append(True, rises) & np.append(rises, True))
    cases = np.sort(order[tied])
    order[tied] = cases[np.lexsort([key[cases] for key in keys])]
    return order


def _inverse(permutation: Int[np.ndarray, " N"]) -> Int[np.ndarray, " N"]:
    inverse = np.empty_like(permutation)
    inverse[permutation] = np.arange(len(permutation))
    return inverse


def differs_within(panel: Int[np.ndarray, " N"], values: np.ndarray) -> Bool[np.ndarray, " N"]:
    """The cases of the people whose values are not all the same."""
    of_person = values[np.unique(panel, return_index=True)[1]]
    return np.isin(panel, panel[values != of_person[panel]])
