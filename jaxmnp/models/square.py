"""A user's square matrix over alternatives, matched by label or by position."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmnp.data.labels import label, matches
from jaxmnp.errors import ModelError, listing


class Square(NamedTuple):
    """A matrix as tuples, so that a model that holds one can be hashed and compared."""

    rows: tuple[tuple[float, ...], ...]
    labels: tuple[str, ...] | None

    @classmethod
    def read(cls, matrix: object, owner: str) -> "Square":
        """Read an array or a frame. `owner` names the class that was given it, for messages."""
        if isinstance(matrix, Square):
            return matrix
        labels = None
        if isinstance(matrix, pd.DataFrame) and not isinstance(matrix.columns, pd.RangeIndex):
            labels = tuple(map(label, matrix.columns))
            if not isinstance(matrix.index, pd.RangeIndex):
                rows = matches(map(label, matrix.index), labels)
                if sorted(rows) != list(range(len(labels))):
                    raise ModelError(
                        f"Give {owner} a frame whose rows and columns have one set of labels."
                    )
                matrix = matrix.iloc[np.argsort(rows)]
        elif isinstance(matrix, pd.DataFrame) and not isinstance(matrix.index, pd.RangeIndex):
            labels = tuple(map(label, matrix.index))
        try:
            array = np.array(matrix, dtype=float)
        except (TypeError, ValueError):
            array = np.empty(0)
        if array.ndim != 2 or not 0 < len(array) == array.shape[1] or not np.isfinite(array).all():
            raise ModelError(f"Give {owner} a square matrix of finite numbers.")
        return cls(tuple(map(tuple, array.tolist())), labels)

    def ordered(self, wanted: tuple[str, ...], owner: str) -> Float[np.ndarray, "M M"]:
        """The matrix for the wanted alternatives, in their order."""
        positions = matches(self.labels or wanted, wanted)
        if len(self.rows) != len(wanted) or sorted(positions) != list(range(len(wanted))):
            given = listing(self.labels) if self.labels else f"{len(self.rows)} alternatives"
            raise ModelError(
                f"{owner} has a matrix for {given}, but it must be for {listing(wanted)}. Change "
                "its size or its labels."
            )
        order = np.argsort(positions)
        return np.array(self.rows)[np.ix_(order, order)]
