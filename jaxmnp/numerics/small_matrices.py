"""Factorizations of one positive definite matrix, of which a Gibbs sweep takes dozens.

On an accelerator each call of a library is a launch of its own, which costs far more than a small
matrix's arithmetic. There the steps are written out, so that XLA can fuse them. A CPU calls LAPACK,
which compiles sooner.
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxmnp.numerics import devices

# The most rows that are written out. A larger matrix would take long to compile.
_LARGEST = 16

Matrix = Float[Array, "D D"]
Right = Float[Array | np.ndarray, "D *K"]


def _written_out(matrix: Matrix) -> bool:
    return 0 < len(matrix) <= _LARGEST and not devices.on_cpu()


def cholesky(matrix: Matrix) -> Matrix:
    """The lower factor L, which has NaN if the matrix is not positive definite."""
    if not _written_out(matrix):
        return jnp.linalg.cholesky(matrix)
    rest = (matrix + matrix.T) / 2
    columns = []
    for k in range(len(matrix)):
        column = jnp.where(jnp.arange(len(matrix)) >= k, rest[:, k], 0) / jnp.sqrt(rest[k, k])
        rest = rest - column[:, None] * column
        columns.append(column)
    return jnp.stack(columns, axis=1)


def solve_lower(factor: Matrix, right: Right) -> Float[Array, "D *K"]:
    """L⁻¹ right."""
    if not _written_out(factor):
        return solve_triangular(factor, right, lower=True)
    rows = []
    for k in range(len(factor)):
        rows.append(right[k] / factor[k, k])
        right = right - factor[:, k].reshape(-1, *[1] * (right.ndim - 1)) * rows[k]
    return jnp.stack(rows)


def solve_transposed(factor: Matrix, right: Right) -> Float[Array, "D *K"]:
    """L'⁻¹ right."""
    if not _written_out(factor):
        return solve_triangular(factor, right, lower=True, trans=1)
    # With its rows and columns reversed, an upper triangle is a lower one.
    return solve_lower(factor.T[::-1, ::-1], right[::-1])[::-1]


def solve(matrix: Matrix, right: Right) -> Float[Array, "D *K"]:
    if not _written_out(matrix):
        return jnp.linalg.solve(matrix, right)
    factor = cholesky(matrix)
    return solve_transposed(factor, solve_lower(factor, right))


def inverse(matrix: Matrix) -> Matrix:
    return solve(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))
