"""The structures that a probit's error covariance can have.

Each structure describes Σ, the covariance of the errors' differences from the base, with
Σ[0, 0] = 1. A structure's parameters are entries of Σ.
"""

import abc
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, Float

from jaxmnp.errors import ModelError
from jaxmnp.models.saved import FORMS, SavedForm, saved
from jaxmnp.models.square import Square
from jaxmnp.models.transforms import (
    CholeskyTransform,
    ConstantTransform,
    CovarianceTransform,
    VarianceTransform,
)
from jaxmnp.numerics.normal_mixtures import GUMBEL_VARIANCE
from jaxmnp.simulators.base import differenced

# Steps in the search for a valid Σ around the entries that a user gave, before they are refused.
_COMPLETION_STEPS = 500
# This many first steps double the other variances, to at most 65,536 times their defaults.
_DOUBLING_STEPS = 16
# A user's matrix may be asymmetric or indefinite by this share of its largest entry, from rounding.
_INPUT_ROUNDING = 1e-6
# A matrix is singular if its least eigenvalue is below this share of its largest.
_SINGULAR = 1e-14

Matrix = Float[np.ndarray, "D D"]


class Covariance(abc.ABC):
    """A covariance structure. Its methods are for jaxmnp's own use."""

    def _entries(self, size: int) -> list[tuple[int, int]]:
        """The entries of Σ that are parameters."""
        return []

    def _default(self, alternatives: tuple[str, ...], base: int) -> Matrix:
        """Σ before any parameter is set."""
        return (1 + np.eye(len(alternatives) - 1)) / 2

    def _assemble(self, default: Matrix, values: Float[np.ndarray, " Q"]) -> Matrix:
        """Σ with its parameters set to `values`."""
        matrix = default.copy()
        for (i, j), value in zip(self._entries(len(matrix)), values, strict=True):
            matrix[i, j] = value
            matrix[j, i] = value
        return matrix

    def _fault(self, matrix: Matrix) -> str | None:
        """What keeps an assembled Σ from being valid, if anything."""
        return None if _is_definite(matrix) else "is not positive definite"

    def _complete(self, default: Matrix, given: Float[np.ndarray, " Q"], message: str) -> Matrix:
        """A valid Σ with the given parameters, and with neutral values for any that are NaN.

        If no Σ is valid, the error has the `message`, with the fault in place of its braces.
        """
        rows, columns = np.array(self._entries(len(default)), int).reshape(-1, 2).T
        values = np.where(np.isnan(given), default[rows, columns], given)
        for step in range(_COMPLETION_STEPS if np.isnan(given).any() else 1):
            matrix = self._assemble(default, values)
            fault = self._fault(matrix)
            if fault is None:
                return matrix
            if step < _DOUBLING_STEPS:
                # Larger variances and smaller covariances leave more room for what is given.
                proposed = values * np.where(rows == columns, 2, 0.5)
            else:
                # Alternating projections, for given entries that force others to be large.
                eigenvalues, vectors = np.linalg.eigh(matrix)
                proposed = (vectors * np.maximum(eigenvalues, 1 / step) @ vectors.T)[rows, columns]
            values = np.where(np.isnan(given), proposed, given)
        raise ModelError(message.format(fault))

    def _map(self, matrix: Matrix, free: np.ndarray) -> CovarianceTransform:
        """A map onto the Σ that agree with `matrix` in all but the `free` parameters."""
        return ConstantTransform(matrix)

    @abc.abstractmethod
    def _describe(self) -> str:
        """The structure's name in a summary."""


@saved()
@dataclass(frozen=True)
class Full(Covariance):
    """Any covariance of a probit's errors. It is the default of `Probit`.

    Σ is the covariance of the errors' differences from the base, ε_j − ε_base. Its first entry is
    1, which fixes the scale of utility. The other J(J − 1)/2 − 1 distinct entries, for J
    alternatives, are the parameters `cov.<alternative>.<alternative>`.

    Example:
        >>> model = jm.Probit("gcost | 0", covariance=jm.Full())
        >>> jm.likelihood(model, data).names[1:]
        ('cov.train.bus', 'cov.train.car', 'cov.bus.bus', 'cov.bus.car', 'cov.car.car')

    References:
        McCulloch, Polson and Rossi (2000) use the same normalization.
    """

    def _entries(self, size: int) -> list[tuple[int, int]]:
        return [(i, j) for i in range(size) for j in range(i, size)][1:]

    def _map(self, matrix: Matrix, free: np.ndarray) -> CovarianceTransform:
        return CholeskyTransform.build(matrix, np.array(self._entries(len(matrix)))[free])

    def _describe(self) -> str:
        return "full"


@saved()
@dataclass(frozen=True)
class Diagonal(Covariance):
    """Independent errors, each alternative with its own variance: J - 1 parameters if J > 2.

    With variances v_j, the errors' differences from the base have covariance

        Σ = v_base 11' + diag(v_j),

    scaled so that its first entry is 1. The parameters `cov.<alternative>.<alternative>` are the
    first off-diagonal entry, which is v_base, and the diagonal entries after the first.

    Subtract v_base from a diagonal entry to get that alternative's own variance.

    Example:
        >>> model = jm.Probit("gcost | 0", covariance=jm.Diagonal())
        >>> jm.likelihood(model, data).names[1:]
        ('cov.train.bus', 'cov.bus.bus', 'cov.car.car')
    """

    def _entries(self, size: int) -> list[tuple[int, int]]:
        return [(0, 1), *((j, j) for j in range(1, size))] if size > 1 else []

    def _assemble(self, default: Matrix, values: Float[np.ndarray, " Q"]) -> Matrix:
        matrix = np.full(default.shape, values[0] if len(values) else 1.0)
        np.fill_diagonal(matrix, [1, *values[1:]])
        return matrix

    def _fault(self, matrix: Matrix) -> str | None:
        if not 0 <= matrix[0, -1] <= np.diag(matrix).min():
            return "gives an alternative a negative variance"
        return super()._fault(matrix)

    def _map(self, matrix: Matrix, free: np.ndarray) -> CovarianceTransform:
        return VarianceTransform.build(matrix, free)

    def _describe(self) -> str:
        return "diagonal (independent errors, unequal variances)"


@saved()
@dataclass(frozen=True)
class Independent(Covariance):
    """Independent errors of equal variance, which leave no parameter to estimate.

    The errors' differences from the base have covariance Σ = (I + 11') / 2. So each error has
    variance 1/2, and any two differences have correlation 1/2.

    Example:
        >>> probit = jm.fit(jm.Probit("gcost + wait", covariance=jm.Independent()), data)
        >>> probit.error_covariance
               train  bus  car
        train    1.0  0.5  0.5
        bus      0.5  1.0  0.5
        car      0.5  0.5  1.0
    """

    def _describe(self) -> str:
        return "independent (equal variances)"


@dataclass(frozen=True, init=False)
class Fixed(Covariance):
    """A known covariance, up to scale: it is rescaled so that the first difference has variance 1.

    If M is the covariance of the errors' differences from the base, as given or implied, then Σ = M
    / M_11. No parameter is left to estimate.

    Args:
        matrix: J × J, for the errors themselves, or (J - 1) × (J - 1), for their differences from
            the base. A frame labelled with alternatives is matched by label; anything else is
            taken in the order of the alternatives.

    Example:
        >>> known = jm.Fixed(np.diag([3.0, 1.0, 1.0, 1.0]))
        >>> jm.fit(jm.Probit("gcost + wait", covariance=known), data).error_covariance
               train   bus   car
        train   1.00  0.75  0.75
        bus     0.75  1.00  0.75
        car     0.75  0.75  1.00
    """

    matrix: tuple[tuple[float, ...], ...]
    _labels: tuple[str, ...] | None

    def __init__(self, matrix: Float[ArrayLike, "M M"] | pd.DataFrame) -> None:
        rows, labels = Square.read(matrix, "Fixed()")
        array = np.array(rows)
        slack = _INPUT_ROUNDING * np.abs(array).max()
        if np.abs(array - array.T).max() > slack or np.linalg.eigvalsh(array)[0] < -slack:
            raise ModelError(
                "Give Fixed() a covariance matrix: this one is not symmetric and positive definite."
            )
        object.__setattr__(self, "matrix", tuple(map(tuple, ((array + array.T) / 2).tolist())))
        object.__setattr__(self, "_labels", labels)

    def _default(self, alternatives: tuple[str, ...], base: int) -> Matrix:
        size = len(self.matrix)
        count = len(alternatives)
        if size not in (count, count - 1):
            raise ModelError(
                f"Fixed() has a {size} × {size} matrix, but there are {count} alternatives. Give "
                f"{count} × {count} for the errors, or {count - 1} × {count - 1} for their "
                "differences from the base."
            )
        wanted = alternatives if size == count else alternatives[:base] + alternatives[base + 1 :]
        matrix = _labelled_matrix(self).ordered(wanted, "Fixed()")
        if size == count:
            base_first = np.append(base, np.delete(np.arange(count), base))
            matrix = differenced(matrix[np.ix_(base_first, base_first)], count - 1)  # type: ignore
        if not _is_definite(matrix):
            raise ModelError(
                "Fixed() has a matrix under which some difference between errors has no variance. "
                "Give one that is positive definite."
            )
        return matrix / matrix[0, 0]

    def _describe(self) -> str:
        return "fixed"


def _labelled_matrix(covariance: Fixed) -> Square:
    """The matrix that the user gave, with any labels."""
    return Square(covariance.matrix, covariance._labels)


FORMS["Fixed"] = SavedForm(
    Fixed, lambda fixed: {"matrix": _labelled_matrix(fixed)}, lambda values, _: Fixed(**values)
)


@dataclass(frozen=True)
class GumbelCovariance(Covariance):
    """The covariance of independent standard Gumbel errors, each of variance π²/6."""

    def _default(self, alternatives: tuple[str, ...], base: int) -> Matrix:
        return (1 + np.eye(len(alternatives) - 1)) * GUMBEL_VARIANCE

    def _describe(self) -> str:
        return "independent Gumbel"


def _is_definite(matrix: Matrix) -> bool:
    values = np.linalg.eigvalsh(matrix)
    return bool(values[0] > _SINGULAR * values[-1])
