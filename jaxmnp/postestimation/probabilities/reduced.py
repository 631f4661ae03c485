"""A fit's reduced model at many rows of parameters. Its compiled code serves any formula."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxmnp.data import Design
from jaxmnp.models.reduced import Columns, Reduction, Slopes, with_offset
from jaxmnp.models.utility import Values
from jaxmnp.postestimation.fitted import FittedModel

# What people's own tastes add to the utilities. The arguments are the design of some cases, their
# positions, the number of rows of parameters, and whether the design is a tangent.
Tastes = Callable[[Design, slice, int, bool], Float[np.ndarray, "n J S"]]


class Reduced(NamedTuple):
    """The arrays of the `values` lead with the S rows, and those of the `slopes` end with them."""

    reduction: Reduction
    values: Values
    slopes: Slopes
    tastes: Tastes | None

    @classmethod
    def at(
        cls, fit: FittedModel, rows: Float[np.ndarray, "S P"], tastes: Tastes | None = None
    ) -> "Reduced":
        reduction = Reduction.of(fit.specification, fit.encoding.layout)
        whole = fit.specification.values_by_row(rows)
        ones = np.ones((len(rows), 1))
        coefficients = np.hstack([ones, whole.coefficients[:, reduction.kept], 0 * ones])
        slopes = reduction.slopes(whole.coefficients.T)
        return cls(reduction, whole.replaced(coefficients=coefficients), slopes, tastes)

    @property
    def row_count(self) -> int:
        return len(self.values.coefficients)

    def numbers_per_case(self, design: Design) -> int:
        """The size of one case's reduced design and values, under one row."""
        of_values = sum(part[0].size for part in jax.tree.leaves(self.values))
        others = jax.tree.leaves((design.added, design.columns))
        of_design = design.available.shape[1] * (2 + len(self.reduction.columns))
        return of_values + of_design + sum(part[0].size for part in others)

    def offsets(
        self, design: Design, cases: slice, is_tangent: bool = False
    ) -> Float[np.ndarray, "n J S"]:
        """The part of some cases' utilities that the reduced model takes as given."""
        some = design.take(cases)
        offsets = Columns.of(some).along(self.slopes)
        if self.tastes is not None:
            offsets += self.tastes(some, cases, self.row_count, is_tangent)
        return offsets

    def designs(self, design: Design, cases: slice, is_tangent: bool = False) -> Design:
        """The reduced design of some cases under each row. Its arrays lead with S × n."""
        reduced = self.reduction.design(design.take(cases)._replace(ranks=None))
        by_row = jax.tree.map(lambda x: np.broadcast_to(x, (self.row_count, *x.shape)), reduced)
        return with_offset(by_row, np.moveaxis(self.offsets(design, cases, is_tangent), 2, 0))
