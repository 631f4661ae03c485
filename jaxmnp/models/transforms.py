"""Smooth maps from unconstrained numbers onto the covariances that a structure allows.

A variance is FLOOR² + θ², not exp(θ). A maximum on the boundary is then an ordinary stationary
point at θ = 0, which an optimizer reaches at once, and the floor keeps GHK smooth there.
"""

import abc

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmnp.numerics.arrays import namespace

# The least standard deviation, on the scale on which the first utility difference has variance 1.
FLOOR = 0.01
# The least θ² of a starting value. At θ = 0 the gradient vanishes, and a search could not leave.
_LEAST_SQUARE = 1e-8


def sqrt_off_zero(excess: np.ndarray) -> np.ndarray:
    """The θ with θ² = excess, kept off zero, where its gradient would vanish."""
    return np.sqrt(np.maximum(excess, _LEAST_SQUARE))


def nearest_extreme(angle: np.ndarray) -> np.ndarray:
    """The nearest angle whose sine is 1 or -1."""
    return (namespace(angle).floor(angle / np.pi) + 0.5) * np.pi


class CovarianceTransform(eqx.Module):
    """θ to Σ, and back. `distance` and `boundary` take NumPy's arrays, or traced ones."""

    @abc.abstractmethod
    def __call__(self, theta: Float[Array, " Q"]) -> Float[Array, "D D"]: ...

    @abc.abstractmethod
    def invert(self, matrix: Float[np.ndarray, "D D"]) -> Float[np.ndarray, " Q"]: ...

    def distance(self, theta: Float[np.ndarray, " Q"]) -> Float[np.ndarray, " Q"]:
        """How far each element of θ is from putting a variance at its floor."""
        return np.full(len(theta), np.inf)

    def boundary(self, theta: Float[np.ndarray, " Q"]) -> Float[np.ndarray, " Q"]:
        """The nearest value of each element at which its `distance` can be zero."""
        return np.zeros(len(theta))


class ConstantTransform(CovarianceTransform):
    """No free parameter."""

    matrix: Float[Array | np.ndarray, "D D"]

    def __call__(self, theta: Float[Array, " Q"]) -> Float[Array, "D D"]:
        return jnp.asarray(self.matrix, theta.dtype)

    def invert(self, matrix: Float[np.ndarray, "D D"]) -> Float[np.ndarray, " Q"]:
        return np.zeros(0)


class CholeskyTransform(CovarianceTransform):
    """Σ = LL'. θ holds the entries of L that match free entries of Σ; the others are solved for.

    In a row whose variance is fixed, θ holds angles instead, which keep the row within that length.
    Where fixed entries leave no solution, the result is NaN, from which a line search retreats.
    """

    fixed: Float[Array | np.ndarray, "D D"]
    # The position in θ of each entry of L, or -1.
    source: Int[Array | np.ndarray, "D D"]
    only_scale_fixed: bool = eqx.field(static=True)

    @classmethod
    def build(cls, matrix: np.ndarray, free: Int[np.ndarray, "Q 2"]) -> "CholeskyTransform":
        source = np.full(matrix.shape, -1, np.int32)
        source[free[:, 1], free[:, 0]] = np.arange(len(free))
        distinct_entries = len(matrix) * (len(matrix) + 1) // 2
        return cls(matrix, source, only_scale_fixed=len(free) == distinct_entries - 1)

    def __call__(self, theta: Float[Array, " Q"]) -> Float[Array, "D D"]:
        free = jnp.asarray(self.source >= 0)
        fixed = jnp.asarray(self.fixed)
        factor = jnp.where(free, theta[self.source], 0)
        factor = jnp.where(jnp.eye(len(free), dtype=bool), jnp.sqrt(FLOOR**2 + factor**2), factor)

        def solve_column(j: Array, factor: Array) -> Array:
            """Column j of L: from θ where Σ is free, and by Cholesky's recursion where not."""
            positions = jnp.arange(len(free))
            done = factor * (positions < j)
            rest = fixed[:, j] - done @ factor[j]
            pivot = jnp.sqrt(jnp.where(free[j, j], factor[j, j] ** 2, rest[j]))
            solved = jnp.where(positions < j, 0, rest / pivot)
            is_angle = free[:, j] & ~jnp.diag(free)
            variance_left = jnp.where(
                is_angle, (1 - FLOOR**2) * jnp.diag(fixed) - (done**2).sum(1), 1
            )
            given = jnp.where(
                is_angle, jnp.sqrt(variance_left) * jnp.sin(factor[:, j]), factor[:, j]
            )
            return factor.at[:, j].set(jnp.where(free[:, j], given, solved))

        if self.only_scale_fixed:
            factor = factor.at[0, 0].set(1)
        else:
            factor = lax.fori_loop(0, len(free), solve_column, factor)
        # The product with zero passes a NaN in L on to the fixed entries too.
        return jnp.where(free | free.T, factor @ factor.T, fixed + 0 * factor.sum())

    def invert(self, matrix: Float[np.ndarray, "D D"]) -> Float[np.ndarray, " Q"]:
        factor = np.linalg.cholesky(matrix)
        count = int((np.asarray(self.source) >= 0).sum())
        variance_left = (1 - FLOOR**2) * np.diag(matrix)[:, None] - np.cumsum(factor**2, axis=1)
        angles = np.arctan2(factor, sqrt_off_zero(variance_left))
        np.fill_diagonal(factor, sqrt_off_zero(np.diag(factor) ** 2 - FLOOR**2))
        return self._in_order(np.where(np.diag(self.source)[:, None] < 0, angles, factor), count)

    def distance(self, theta: Float[np.ndarray, " Q"]) -> Float[np.ndarray, " Q"]:
        # Below a zero pivot, an entry of L acts on Σ through its square, just as a pivot does.
        xp = namespace(theta)
        source = xp.asarray(self.source)
        sizes = xp.where(source >= 0, abs(theta[source]), np.inf)
        sizes = xp.maximum(sizes, xp.diag(sizes))
        angles = abs(xp.cos(theta[source]))
        return self._in_order(xp.where(xp.diag(source)[:, None] < 0, angles, sizes), len(theta))

    def boundary(self, theta: Float[np.ndarray, " Q"]) -> Float[np.ndarray, " Q"]:
        xp = namespace(theta)
        source = xp.asarray(self.source)
        is_angle = xp.diag(source)[:, None] < 0
        return self._in_order(xp.where(is_angle, nearest_extreme(theta[source]), 0), len(theta))

    def _in_order(self, factor: Float[np.ndarray, "D D"], count: int) -> Float[np.ndarray, " Q"]:
        """The `count` free entries of a matrix that is laid out as L, in the order of θ."""
        positions = namespace(factor).asarray(self.source).ravel().argsort()
        return factor.ravel()[positions[len(positions) - count :]]


class VarianceTransform(CovarianceTransform):
    """Σ = c 11' + diag(v): the base's variance c = ceiling·sin²θ, and one v for each other."""

    # c, and then the diagonal of Σ after its leading 1.
    fixed: Float[Array | np.ndarray, " D"]
    # The position in θ of each entry of `fixed`, or -1.
    source: Int[Array | np.ndarray, " D"]
    # The least fixed diagonal entry, which c must stay below.
    ceiling: Float[Array | np.ndarray, ""]

    @classmethod
    def build(cls, matrix: np.ndarray, free: Bool[np.ndarray, " D"]) -> "VarianceTransform":
        fixed = np.append(matrix[0, 1], np.diag(matrix)[1:])
        source = np.where(free, np.cumsum(free) - 1, -1).astype(np.int32)
        return cls(fixed, source, np.asarray(fixed[1:][~free[1:]].min(initial=1.0)))

    def __call__(self, theta: Float[Array, " Q"]) -> Float[Array, "D D"]:
        free = jnp.asarray(self.source >= 0)
        theta = theta[self.source]
        share = FLOOR**2 + (1 - 2 * FLOOR**2) * jnp.sin(theta[0]) ** 2
        common = jnp.where(free[0], self.ceiling * share, self.fixed[0])
        diagonal = jnp.where(free, common + FLOOR**2 + theta**2, self.fixed).at[0].set(1)
        return jnp.where(jnp.eye(len(free), dtype=bool), diagonal, common)

    def invert(self, matrix: Float[np.ndarray, "D D"]) -> Float[np.ndarray, " Q"]:
        theta = sqrt_off_zero(np.diag(matrix) - matrix[0, 1] - FLOOR**2)
        share = (matrix[0, 1] / float(self.ceiling) - FLOOR**2) / (1 - 2 * FLOOR**2)
        theta[0] = np.arctan2(sqrt_off_zero(share), sqrt_off_zero(1 - share))
        return theta[np.asarray(self.source) >= 0]

    def distance(self, theta: Float[np.ndarray, " Q"]) -> Float[np.ndarray, " Q"]:
        xp = namespace(theta)
        is_common = np.arange(len(theta)) == xp.asarray(self.source)[0]
        return abs(xp.where(is_common, xp.sin(2 * theta) / 2, theta))

    def boundary(self, theta: Float[np.ndarray, " Q"]) -> Float[np.ndarray, " Q"]:
        xp = namespace(theta)
        is_common = np.arange(len(theta)) == xp.asarray(self.source)[0]
        return xp.where(is_common, xp.round(theta / (np.pi / 2)) * (np.pi / 2), 0)


def covariance_theta(matrix: Float[Array, "D D"]) -> Float[Array, " Q"]:
    """`CholeskyTransform.invert` for JAX to trace, where only the first variance is fixed."""
    factor = jnp.linalg.cholesky(matrix)
    pivots = jnp.sqrt(jnp.maximum(jnp.diag(factor) ** 2 - FLOOR**2, _LEAST_SQUARE))
    return jnp.fill_diagonal(factor, pivots, inplace=False).T[np.triu_indices(len(matrix))][1:]


def correlation_theta(correlations: Float[Array, " Q"]) -> Float[Array, " Q"]:
    """`CholeskyTransform.invert` for JAX to trace, from the correlations in row order."""
    size = round((1 + (1 + 8 * len(correlations)) ** 0.5) / 2)
    upper = jnp.zeros((size, size)).at[np.triu_indices(size, 1)].set(correlations)
    factor = jnp.linalg.cholesky(upper + upper.T + jnp.eye(size))
    variance_left = jnp.maximum(1 - FLOOR**2 - jnp.cumsum(factor**2, axis=1), _LEAST_SQUARE)
    return jnp.arctan2(factor, jnp.sqrt(variance_left)).T[np.triu_indices(size, 1)]
