"""Whether the data can identify the coefficients of a design."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxmnp.data.design import Design, Layout, dense_blocks
from jaxmnp.data.formula.encoding import Encoding
from jaxmnp.data.moments import Covariance, by_coefficient, cases_last
from jaxmnp.errors import DataError, ModelError, listing
from jaxmnp.runtime.hosts import ALONE, Hosts

# A column's values are trusted to this share of its variation within cases. Data are rarely
# recorded with more digits.
_VARIATION_NOISE = 1e-9
# A column's values are trusted to this share of its size. Centring exposes that much rounding.
_SIZE_NOISE = 1e-14
# Rows to factor at a time. The QR of a tall matrix is several times faster in pieces that fit the
# processor's cache.
_QR_ROWS = 2048
# R is taken from X'X down to this `Covariance.smallest_eigenvalue`, where it keeps twelve digits.
_SMALLEST_EIGENVALUE = 1e-4


class Collinear(ModelError):
    """Some columns of a design are combinations of others."""


def check_estimable(
    encoding: Encoding, design: Design, free: Bool[np.ndarray, " K"], hosts: Hosts = ALONE
) -> Float[np.ndarray, "F F"]:
    """Refuse choices from which the free coefficients cannot be estimated; give `column_factor`."""
    free = np.asarray(free, dtype=bool)
    informative = informative_cases(design, hosts)
    counts = np.bincount(design.chosen[informative], minlength=len(encoding.alternatives))
    check_constants(encoding, hosts.total(counts) > 0, free, "chose {} over")
    return column_factor(encoding, design, informative, free, hosts)


def informative_cases(design: Design, hosts: Hosts) -> Bool[np.ndarray, " N"]:
    """The cases of positive weight that have two or more alternatives. Refuse data with none."""
    if hosts.total((design.chosen < 0).sum()):
        raise DataError("The data have no choices to fit. Name their column with choice=.")
    set_sizes = np.einsum("nj->n", design.available, dtype=np.intp)
    informative = (design.weight > 0) & (set_sizes > 1)
    if not hosts.total(informative.sum()):
        raise DataError(
            "No case has both a positive weight and two or more available alternatives, so there "
            "is nothing to learn from. Check case=, available= and weight=."
        )
    return informative


def column_factor(
    encoding: Encoding,
    design: Design,
    informative: Bool[np.ndarray, " N"],
    free: Bool[np.ndarray, " K"],
    hosts: Hosts,
) -> Float[np.ndarray, "F F"]:
    """Refuse free columns that do not vary, or are collinear, in the informative cases.

    Returns:
        Upper-triangular R with a positive diagonal. R'R is the weighted mean over cases of the
        mean over available alternatives of xx', for the free columns x centred within the case.
    """
    if not free.any():
        return np.zeros((0, 0))
    r_factor, size = _moments(encoding, design, informative, free, hosts)
    variation = np.hypot.reduce(r_factor, axis=0)
    positions = np.flatnonzero(free)
    flat = variation <= 10 * _SIZE_NOISE * size
    _check_variation(encoding, zero=positions[size == 0], flat=positions[flat])
    involved = _collinear(r_factor / (_VARIATION_NOISE * variation + _SIZE_NOISE * size))
    if involved.any():
        raise Collinear(
            f"The columns of {_named(encoding, positions[involved], 30)} are collinear: in the "
            "differences between alternatives, one is a combination of the others. Remove a term "
            "from the formula, or hold a coefficient with fixed=."
        )
    return r_factor * np.sign(np.diag(r_factor))[:, None]


def _named(encoding: Encoding, positions: np.ndarray, limit: int = 8) -> str:
    return listing((repr(encoding.names[k]) for k in positions), limit)


def check_constants(
    encoding: Encoding, seen: Bool[np.ndarray, " J"], free: Bool[np.ndarray, " K"], event: str
) -> None:
    """Refuse a free constant of an alternative for which the `event` has never been `seen`.

    The constant runs off to minus infinity if its alternative is never chosen, or never ranked
    above another, and to plus infinity if the alternative is never ranked below another.
    """
    if not encoding.formula.constants:
        return
    is_free = np.append(free, False)[encoding.layout.case[:, 0]]
    unbounded = ~seen & is_free
    # Against a base that nobody chose, the others rise together unless one of them is fixed.
    unbounded[encoding.base] = is_free[seen].all()
    if unbounded.any():
        names = listing(repr(encoding.alternatives[j]) for j in np.flatnonzero(unbounded))
        raise ModelError(
            f"Nobody {event.format(names)} another alternative, so the constants have no finite "
            "estimate. Remove the alternative from the data, drop the constants with a 0 in the "
            "formula's second part, or hold a constant with fixed=."
        )


# R of the centred columns, and the norm of each column's means within cases.
_Moments = tuple[Float[np.ndarray, "F F"], Float[np.ndarray, " F"]]


def _moments(
    encoding: Encoding,
    design: Design,
    informative: Bool[np.ndarray, " N"],
    free: Bool[np.ndarray, " K"],
    hosts: Hosts,
) -> tuple[Float[np.ndarray, "F F"], Float[np.ndarray, " F"]]:
    """The R of `column_factor` over all hosts, and the columns' sizes before they are centred."""
    weight = np.where(informative, design.weight, 0.0)
    weight /= hosts.largest(weight.max())
    weight /= hosts.total(weight.sum())
    arguments = (design, encoding.layout, weight, free)
    r_factor, mean_norm = _by_cholesky(*arguments) or _by_qr(*arguments)
    r_factor = np.asarray(np.linalg.qr(hosts.gathered(r_factor), mode="r"))
    return r_factor, np.hypot.reduce([*hosts.each(mean_norm), *r_factor], axis=0)


def _by_qr(
    design: Design, layout: Layout, weight: Float[np.ndarray, " N"], free: Bool[np.ndarray, " K"]
) -> _Moments:
    """The moments by QR, which keeps its digits for nearly collinear or extreme columns."""
    count = int(free.sum())
    r_factor = np.zeros((count, count))
    mean_norm = np.zeros(count)
    step = max(_QR_ROWS, 8 * count)
    for rows, block in dense_blocks(design, layout, cases_adjacent=True):
        x = block if free.all() else np.asfortranarray(block[:, :, free])
        available = np.asfortranarray(design.available[rows])
        share = available / available.sum(axis=1, keepdims=True)
        # Differences from one alternative are exactly zero for a column that does not vary.
        first = x[:, 0].copy(order="F")
        late = np.flatnonzero(~available[:, 0])
        first[late] = x[late, available[late].argmax(axis=1)]
        x -= first[:, None]
        mean = np.einsum("nj,njf->nf", share, x)
        x -= mean[:, None]
        x *= np.sqrt(share * weight[rows, None])[:, :, None]
        means = (first + mean) * np.sqrt(weight[rows, None])
        mean_norm = np.hypot(mean_norm, np.hypot.reduce(means, axis=0))
        centred = x.reshape(-1, count, order="F")
        for start in range(0, len(centred), step):
            stacked = np.vstack([r_factor, centred[start : start + step]])
            r_factor = np.asarray(np.linalg.qr(stacked, mode="r"))
    return r_factor, mean_norm


@np.errstate(all="ignore")
def _by_cholesky(
    design: Design, layout: Layout, weight: Float[np.ndarray, " N"], free: Bool[np.ndarray, " K"]
) -> _Moments | None:
    """The moments from X'X, which is quick; None where squaring the columns would lose digits."""
    covariance = Covariance(layout)
    mean_squares: Any = 0.0
    for rows, cases in cases_last(design):
        shares = cases.available / cases.available.sum(axis=0)
        mean_squares += cases.means(shares) ** 2 @ weight[rows]
        # Differences from one alternative are exactly zero for a column that does not vary.
        cases = cases.measured_from(cases.available.argmax(axis=0))
        covariance.add(cases, shares, cases.means(shares), weight[rows])
    mean_squares = by_coefficient(layout, mean_squares)[free]
    if (
        not np.isfinite(mean_squares).all()
        or covariance.smallest_eigenvalue(free) < _SMALLEST_EIGENVALUE
    ):
        return None
    r_factor = np.linalg.cholesky(covariance.total()[np.ix_(free, free)]).T
    return r_factor, np.sqrt(mean_squares)


def _check_variation(encoding: Encoding, zero: np.ndarray, flat: np.ndarray) -> None:
    """Refuse the columns at these positions, which are zero or do not vary within cases."""
    if len(zero):
        opt_out = ""
        if encoding.outside is not None:
            opt_out = (
                f" The first part is zero for the opt-out {encoding.outside!r}. So a variable of "
                "the person, put there by itself, moves all the products against it."
            )
        raise ModelError(
            f"The column of {_named(encoding, zero)} is zero wherever there is a choice to make, "
            "so the data say nothing about its coefficient. Check the variable, remove the term, "
            f"or hold the coefficient with fixed={{{encoding.names[zero[0]]!r}: 0}}.{opt_out}"
        )
    if len(flat):
        raise ModelError(
            f"{_named(encoding, flat)} is the same for every alternative of a case, so a generic "
            "coefficient on it cancels out. Move it to the second part of the formula, as in "
            "'cost | income', or interact it with a variable that differs by alternative."
        )


def _collinear(r_factor: Float[np.ndarray, "F F"]) -> Bool[np.ndarray, " F"]:
    """The columns that take part in a dependence, given R in units of each column's noise."""
    _, values, vectors = np.linalg.svd(r_factor)
    null = values < 1
    # Noise alone could give a column this much of the null space.
    noise_share = ((vectors[~null] / values[~null, None]) ** 2).sum(axis=0)
    return (vectors[null] ** 2).sum(axis=0) > noise_share
