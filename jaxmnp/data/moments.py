"""Means and covariances of a design's columns over each case's alternatives.

A constant, or any coefficient of one alternative, has a column that is zero for all the others.
These sums never write the zeros out, so a case costs the square of its alternatives, not the cube.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmnp.data.design import Design, Layout, case_blocks
from jaxmnp.numerics.arrays import namespace

# Far below this norm, a column's squares underflow.
_SMALLEST_NORM = 1e-100


class Cases(NamedTuple):
    """Some cases of a design, laid along the last axis, where NumPy is quickest.

    Attributes:
        specific: The variables that have a separate coefficient for each alternative: the
            formula's second part, and then its third.
    """

    generic: Float[np.ndarray, "G J n"]
    specific: Float[np.ndarray, "J A n"]
    available: Bool[np.ndarray, "J n"]

    @classmethod
    def of(cls, design: Design) -> "Cases":
        """All the cases of a design, whose arrays may be NumPy's or JAX's."""
        xp = namespace(design.generic)
        case = xp.broadcast_to(design.case.T, (design.available.shape[1], *design.case.T.shape))
        specific = xp.concatenate([case, design.specific.transpose(1, 2, 0)], axis=1)
        return cls(design.generic.T, specific, design.available.T)

    def measured_from(self, alternative: Int[np.ndarray, " n"]) -> "Cases":
        """These cases, with the generic columns measured from one alternative of each case."""
        level = self.generic[:, alternative, np.arange(len(alternative))]
        return self._replace(generic=self.generic - level[:, None])

    def utility(self, layout: Layout, beta: Float[np.ndarray, " K"]) -> Float[np.ndarray, "J n"]:
        """The systematic utility Xβ of each alternative and case."""
        xp = namespace(self.generic)
        of_specific = xp.append(beta, 0)[_specific_positions(layout)]
        total = xp.einsum("jan,ja->jn", self.specific, of_specific)
        return total + xp.tensordot(beta[layout.generic], self.generic, 1)

    def means(self, shares: Float[np.ndarray, "J n"]) -> Float[np.ndarray, "G+J*A n"]:
        """Each case's mean of every column, if its alternatives have these shares."""
        xp = namespace(self.generic)
        of_generic = xp.einsum("gjn,jn->gn", self.generic, shares)
        of_specific = (self.specific * shares[:, None]).reshape(-1, shares.shape[1])
        return xp.concatenate([of_generic, of_specific])

    @property
    def columns(self) -> Float[np.ndarray, "J G+A n"]:
        """Each alternative's generic columns, and then its own."""
        parts = [self.generic.swapaxes(0, 1), self.specific]
        return namespace(self.generic).concatenate(parts, axis=1)


def cases_last(design: Design) -> Iterator[tuple[slice, Cases]]:
    """The design, in blocks that fit a processor's cache."""
    alternatives = design.available.shape[1]
    width = design.generic.shape[2] + design.case.shape[1] + design.specific.shape[2]
    for rows in case_blocks(len(design.available), alternatives * width):
        yield rows, Cases(*map(np.ascontiguousarray, Cases.of(design.take(rows))))


class Covariance:
    """Σ_n w_n Σ_j p_nj (x_nj − m_n)(x_nj − m_n)', for weights w, shares p and case means m.

    The sum is taken block by block, as a difference of squares. So it loses digits if columns are
    nearly collinear, or if one share is nearly 1. `smallest_eigenvalue` measures the loss.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        alternatives, width = _specific_positions(layout).shape
        generic = len(layout.generic)
        self._within = np.zeros((alternatives, generic + width, generic + width))
        self._of_means = np.zeros((generic + alternatives * width,) * 2)

    def add(
        self,
        cases: Cases,
        shares: Float[np.ndarray, "J n"],
        means: Float[np.ndarray, "G+J*A n"],
        weight: Float[np.ndarray, " n"],
    ) -> None:
        """Add a block of cases to the sum. `means` must be `cases.means(shares)`."""
        columns = cases.columns
        within = (columns * (shares * weight)[:, None]) @ columns.swapaxes(1, 2)
        self.add_products(within, (means * weight) @ means.T)

    def add_products(
        self, within: Float[np.ndarray, "J G+A G+A"], of_means: Float[np.ndarray, "G+J*A G+J*A"]
    ) -> None:
        """Add some cases' Σ w p xx' for each alternative's `columns`, and their Σ w mm'."""
        self._within += within
        self._of_means += of_means

    def _squares(self) -> Float[np.ndarray, "K K"]:
        """The uncentred sum Σ w p xx', in the order of the coefficients."""
        layout = self._layout
        total = np.zeros((layout.coefficient_count + 1,) * 2)
        for specific, products in zip(_specific_positions(layout), self._within, strict=True):
            positions = np.append(layout.generic, specific)
            total[np.ix_(positions, positions)] += products
        return total[:-1, :-1]

    def total(self) -> Float[np.ndarray, "K K"]:
        """The covariance matrix, in the order of the coefficients."""
        of_means = by_coefficient(self._layout, by_coefficient(self._layout, self._of_means).T)
        return self._squares() - of_means

    def smallest_eigenvalue(self, free: Bool[np.ndarray, " K"]) -> float:
        """The least eigenvalue of `total` for the free columns, scaled so their squares sum to 1.

        The total's relative error, in its worst direction, is rounding error over this eigenvalue.
        """
        norms = np.sqrt(np.diag(self._squares()))[free]
        if not (np.isfinite(norms).all() and norms.min(initial=np.inf) > _SMALLEST_NORM):
            return 0.0
        scaled = self.total()[np.ix_(free, free)] / norms / norms[:, None]
        return float(np.linalg.eigvalsh(scaled).min(initial=1))


def by_coefficient(
    layout: Layout, by_column: Float[np.ndarray, "G+J*A *_"]
) -> Float[np.ndarray, "K *_"]:
    """Rows in the order of `Cases.means`, added up in the order of the coefficients."""
    ordered = np.zeros((layout.coefficient_count + 1, *by_column.shape[1:]))
    np.add.at(ordered, np.append(layout.generic, _specific_positions(layout)), by_column)
    return ordered[:-1]


def _specific_positions(layout: Layout) -> Int[np.ndarray, "J A"]:
    """The position in β of each `Cases.specific` column. K stands for no coefficient."""
    return namespace(layout.case).concatenate([layout.case, layout.specific], axis=1)
