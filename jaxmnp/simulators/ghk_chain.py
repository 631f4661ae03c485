"""The chain rule from GHK's `Moments` to derivatives for the utilities' mean and covariance Σ.

The notation is that of `ghk_hessian.py`. Let L be the Cholesky factor of the contrasts' covariance,
and W the matrix that takes the utilities' errors to y. Let F be the lower triangle of W dΣ W', with
its diagonal halved. Then dL = L F, and d²L is −2 L times the same part of F F' (Murray, 2016). A
row of L, with its bounds, is divided by its scale to give φ, and ρ = diag(F) is the change in the
logs of those scales. Both curvatures are quadratic forms in dφ and ρ.

Nothing here is done for each draw. The functions take NumPy's arrays or JAX's.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmnp.simulators.ghk_hessian import Moments


class _Triangle(NamedTuple):
    """For each of φ's Q entries, its row and its column of C. The bounds a are on the diagonal.

    Attributes:
        position: The number of the entry in each row and column, as a symmetric matrix.
        in_squares, in_crossed: The place of two entries in a group's flattened table of `Moments`.
        in_case_squares, in_case_crossed: The place of a bound and an entry in a case's table.
    """

    rows: Int[np.ndarray, " Q"]
    columns: Int[np.ndarray, " Q"]
    position: Int[np.ndarray, "D D"]
    in_squares: Int[np.ndarray, "Q Q"]
    in_crossed: Int[np.ndarray, "Q Q"]
    in_case_squares: Int[np.ndarray, "D Q"]
    in_case_crossed: Int[np.ndarray, "D Q"]


@cache
def _triangle(size: int) -> _Triangle:
    rows, multipliers = np.tril_indices(size)
    count = len(rows)
    packed = np.zeros((size, size), int)
    packed[rows, multipliers] = packed[multipliers, rows] = np.arange(count)
    columns = np.where(multipliers == 0, rows, multipliers - 1)
    position = np.zeros((size, size), int)
    position[rows, columns] = position[columns, rows] = np.arange(count)
    in_squares = packed[rows[:, None], rows] * count + packed[multipliers[:, None], multipliers]
    # C_kj crosses the entries of row j and of earlier rows. The table's last row is zero.
    crosses = (columns < rows)[:, None] & (columns[:, None] >= rows)
    in_crossed = packed[columns[:, None], rows] * count + packed[rows[:, None], multipliers]
    in_crossed = np.where(crosses, in_crossed, count * count - 1)
    bounds = np.arange(size)[:, None]
    crosses_bound = crosses.T[position.diagonal()]
    triangle = _Triangle(
        rows=rows,
        columns=columns,
        position=position,
        in_squares=in_squares,
        in_crossed=np.minimum(in_crossed, in_crossed.T),
        in_case_squares=packed[bounds, rows] * size + multipliers,
        in_case_crossed=np.where(crosses_bound, packed[bounds, columns], count - 1) * size + rows,
    )
    # JAX would keep a cached array of 64 bits in the precision of its first use.
    return _Triangle(*(part.astype(np.int32) for part in triangle))


def free_entries(covariance: Float[Any, "*B J J"]) -> Float[Any, "*B E"]:
    """The lower triangle of the covariance of the utilities less the first utility."""
    rows, columns = np.tril_indices(covariance.shape[-1] - 1)
    less_first = covariance[..., 1:, :] - covariance[..., :1, :]
    return (less_first[..., 1:] - less_first[..., :1])[..., rows, columns]


def second_derivatives(
    moments: Moments,
    mean_slopes: Float[Any, "G n J P"],
    covariance_slopes: Float[Any, "G T E"] | None = None,
    upper_slopes: Float[Any, "G n D P"] | None = None,
    width_slopes: Float[Any, "G n D P"] | None = None,
) -> Float[Any, "G P+T P+T"]:
    """Each group's weighted sum of the probabilities' second derivatives over the probabilities.

    The derivatives are taken along P straight lines that move the mean and the `upper` and `width`
    of the `Choices`, and then along T lines that move the `free_entries` of Σ. By default the
    bounds stay still, and the T lines are the entries themselves.
    """
    xp = moments.score.__array_namespace__()
    triangle = _triangle(moments.upper.shape[-1])
    lines = mean_slopes.shape[-1]
    slopes = _bound_slopes(moments, mean_slopes, upper_slopes, width_slopes)
    of_bounds, with_entries, with_scales = _through_bounds(moments, slopes, triangle)
    inverse = xp.linalg.inv(moments.unit_lower + np.eye(len(triangle.position), dtype=np.float32))
    for_entries, mixed, for_scales = _through_entries(
        moments, inverse, with_scales[:, lines:], triangle
    )
    # A scale moves its bounds by −aρ and −wρ, which `_bound_slopes` has as the last lines.
    mixed += with_entries[:, lines:].mT
    for_scales += of_bounds[:, lines:, lines:] - 2 * with_scales[:, lines:]
    for_covariance = xp.block([[for_entries, mixed], [mixed.mT, for_scales]])
    for_both = xp.concat(
        [with_entries[:, :lines], of_bounds[:, :lines, lines:] - with_scales[:, :lines]], axis=2
    )
    chain = _slopes(moments, inverse, triangle)
    if covariance_slopes is not None:
        chain = covariance_slopes @ chain
    for_both = for_both @ chain.mT
    for_covariance = chain @ for_covariance @ chain.mT
    return xp.block([[of_bounds[:, :lines, :lines], for_both], [for_both.mT, for_covariance]])


def _bound_slopes(
    moments: Moments, mean_slopes: Any, upper_slopes: Any, width_slopes: Any
) -> Float[Any, "G n _ P+D"]:
    """The slopes of a, and then of any w: along the P lines, and then along one line for each ρ."""
    xp = moments.score.__array_namespace__()
    identity = np.eye(moments.upper.shape[-1], dtype=np.float32)

    def standardized(slopes: Any, mask: Any) -> Any:
        """The slopes over the scales, and zero wherever the `mask` is zero."""
        assert moments.inverse_scales is not None
        return xp.where(mask[..., None] > 0, slopes, 0) * moments.inverse_scales[..., None]

    falls = moments.loadings[:, None] @ mean_slopes
    if upper_slopes is not None:
        falls = falls - standardized(upper_slopes, moments.inverse_scales)
    of_upper = -xp.concat([falls, moments.upper[..., None] * identity], axis=3)
    if moments.widths is None:
        return of_upper
    width = moments.widths.width
    rises = standardized(xp.zeros_like(falls) if width_slopes is None else width_slopes, width)
    return xp.concat([of_upper, xp.concat([rises, -width[..., None] * identity], axis=3)], axis=2)


def _through_bounds(
    moments: Moments, slopes: Float[Any, "G n _ P+D"], triangle: _Triangle
) -> tuple[Float[Any, "G P+D P+D"], Float[Any, "G P+D Q"], Float[Any, "G P+D D"]]:
    """Sums for the lines of `_bound_slopes`, since the bounds differ within a group.

    The results are the second derivatives for two such lines; the second derivatives for a line
    and an entry of φ; and the part of a line's slope that is due to each variable's bounds.
    """
    xp = moments.score.__array_namespace__()
    groups, cases, size = moments.upper.shape
    bounds = triangle.position.diagonal()
    rows = _taken(moments.case_squares, triangle.in_case_squares)
    rows -= _taken(moments.case_crossed, triangle.in_case_crossed)
    among_bounds = rows[..., bounds]
    parts = slopes[:, :, :size] * moments.score[..., bounds, None]
    if moments.widths is not None:
        _, score, squares, with_entries = moments.widths
        mixed = with_entries[..., bounds]
        among_bounds = xp.block([[among_bounds, mixed.mT], [mixed, squares]])
        rows = xp.concat([rows, with_entries], axis=2)
        parts += slopes[:, :, size:] * score[..., None]

    def summed(right: Any) -> Any:
        length = cases * slopes.shape[2]
        return slopes.reshape(groups, length, -1).mT @ right.reshape(groups, length, -1)

    return summed(among_bounds @ slopes), summed(rows), parts.sum(1).mT


def _through_entries(
    moments: Moments,
    inverse: Float[Any, "G D D"],
    of_scales: Float[Any, "G D D"],
    triangle: _Triangle,
) -> tuple[Float[Any, "G Q Q"], Float[Any, "G Q D"], Float[Any, "G D D"]]:
    """The second derivatives for two of C's entries, an entry and ρ, and two ρ, at fixed bounds.

    `of_scales` is the diagonal matrix of the slopes that ρ has through the bounds.
    """
    rows, columns = triangle.rows, triangle.columns
    size = len(triangle.position)
    identity = np.eye(size, dtype=np.float32)
    unit = moments.unit_lower + identity
    score = moments.score.sum(1)
    of_unit = score[:, triangle.position] * np.tri(size, k=-1, dtype=np.float32)
    # Multiplying a row of I + C and its bounds alike leaves the event as it is.
    of_unit += of_scales - identity * (of_unit * unit).sum(2, keepdims=True)
    pulled = (unit.mT @ of_unit) * _halved(size)
    # d²L adds this quadratic form in each column of (I + C) F.
    bend = -inverse.mT @ (pulled + pulled.mT) @ inverse

    first, second = np.tril_indices(size)
    is_square_of_y = ((first == second) & (first > 0)).astype(np.float32)
    squares = moments.squares + bend[:, first, second, None] * is_square_of_y
    for_entries = _taken(squares, triangle.in_squares) - _taken(
        moments.crossed, triangle.in_crossed
    )
    mixed = bend[:, rows] * unit.mT[:, columns] - score[:, :, None] * identity[rows]
    return for_entries, mixed, bend * (unit @ unit.mT)


def _slopes(
    moments: Moments, inverse: Float[Any, "G D D"], triangle: _Triangle
) -> Float[Any, "G E Q+D"]:
    """For each of the `free_entries`: dC, with zeros in place of the bounds, and then ρ."""
    xp = inverse.__array_namespace__()
    rows, columns = triangle.rows, triangle.columns
    size = len(triangle.position)
    identity = np.eye(size, dtype=np.float32)
    w = (inverse @ moments.loadings[..., 1:]).mT
    # For entry (i, j) of Σ, (I + C) F is x_i y_j + x_j y_i, and dC is that less diag(ρ) C.
    halved = _halved(size)[:, columns] * (rows > columns)
    x = w @ ((moments.unit_lower + identity)[:, rows].mT * halved)
    y = w @ identity[:, columns]
    i, j = np.tril_indices(w.shape[1])
    of_scales = w[:, i] * w[:, j]
    of_entries = x[:, i] * y[:, j] + x[:, j] * y[:, i]
    of_entries -= of_scales @ (identity[:, rows] * moments.unit_lower[:, None, rows, columns])
    # An entry on the diagonal stands once in Σ, and the others twice.
    shares = (1 - (i == j) / 2).astype(np.float32)
    return xp.concat([of_entries, of_scales], axis=2) * shares[:, None]


def _halved(size: int) -> Float[np.ndarray, "D D"]:
    """The mask that takes a matrix's lower triangle, with the diagonal halved."""
    return (np.tri(size) - np.eye(size) / 2).astype(np.float32)


def _taken(tables: Any, positions: Int[np.ndarray, "_ Q"]) -> Any:
    """The entries at these positions of each table, whose last two axes are flattened."""
    xp = tables.__array_namespace__()
    return xp.take(tables.reshape(*tables.shape[:-2], -1), positions, axis=-1)
