"""Whether the data can identify the coefficients of a design."""

import numpy as np
from jaxtyping import Bool, Float

from jaxmnp.data.design import Design, dense_blocks
from jaxmnp.data.formula.encoding import Encoding
from jaxmnp.errors import DataError, ModelError, listing
from jaxmnp.runtime.hosts import ALONE, Hosts

# A column's values are trusted to this share of its variation within cases. Data are rarely
# recorded with more digits.
_VARIATION_NOISE = 1e-9
# They are trusted to this share of the column's size. Centring exposes that much rounding.
_SIZE_NOISE = 1e-14
# Rows to factor at a time. The QR of a tall matrix is several times faster in pieces that fit the
# processor's cache.
_QR_ROWS = 2048


class Collinear(ModelError):
    """Some columns of a design are combinations of others."""


def check_estimable(
    encoding: Encoding, design: Design, free: Bool[np.ndarray, " K"], hosts: Hosts = ALONE
) -> Float[np.ndarray, "F F"]:
    """Raise for whatever stops the free coefficients from being estimated.

    Only informative cases count: those of positive weight with two or more alternatives.

    Returns:
        Upper-triangular R with a positive diagonal. R'R is the weighted mean over cases of the
        mean over available alternatives of xx', for the free columns x centred within the case.
    """
    free = np.asarray(free, dtype=bool)
    if hosts.total((design.chosen < 0).sum()):
        raise DataError("The data have no choices to fit. Name their column with choice=.")
    informative = (design.weight > 0) & (design.available.sum(axis=1) > 1)
    if not hosts.total(informative.sum()):
        raise DataError(
            "No case has both a positive weight and two or more available alternatives, so there "
            "is nothing to learn from. Check case=, available= and weight=."
        )
    counts = np.bincount(design.chosen[informative], minlength=len(encoding.alternatives))
    _check_chosen(encoding, hosts.total(counts) > 0, free)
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


def _check_chosen(encoding: Encoding, was_chosen: np.ndarray, free: Bool[np.ndarray, " K"]) -> None:
    """The constant of an alternative that nobody chose runs off to minus infinity."""
    if not encoding.formula.constants:
        return
    is_free = np.append(free, False)[encoding.layout.case[:, 0]]
    unbounded = ~was_chosen & is_free
    # Against a base that nobody chose, the others rise together unless one of them is fixed.
    unbounded[encoding.base] = is_free[was_chosen].all()
    if unbounded.any():
        names = listing(repr(encoding.alternatives[j]) for j in np.flatnonzero(unbounded))
        raise ModelError(
            f"Nobody chose {names} over another alternative, so the constants have no finite "
            "estimate. Remove the alternative from the data, drop the constants with a 0 in the "
            "formula's second part, or hold a constant with fixed=."
        )


def _moments(
    encoding: Encoding,
    design: Design,
    informative: Bool[np.ndarray, " N"],
    free: Bool[np.ndarray, " K"],
    hosts: Hosts,
) -> tuple[Float[np.ndarray, "F F"], Float[np.ndarray, " F"]]:
    """R, by QR because forming R'R would lose half the digits, and the size of the raw columns."""
    weight = np.where(informative, design.weight, 0.0)
    weight /= hosts.largest(weight.max())
    weight /= hosts.total(weight.sum())
    count = int(free.sum())
    r_factor = np.zeros((count, count))
    level = np.zeros(count)
    step = max(_QR_ROWS, 8 * count)
    for rows, block in dense_blocks(design, encoding.layout):
        x = block if free.all() else block[:, :, free]
        available = design.available[rows]
        share = available / available.sum(axis=1, keepdims=True)
        # Differences from one alternative are exactly zero for a column that does not vary.
        first = x[np.arange(len(x)), available.argmax(axis=1)]
        x -= first[:, None]
        mean = share[:, None] @ x
        x -= mean
        x *= np.sqrt(share * weight[rows, None])[:, :, None]
        levels = (first + mean[:, 0]) * np.sqrt(weight[rows, None])
        level = np.hypot(level, np.hypot.reduce(levels, axis=0))
        x = x.reshape(-1, count)
        for start in range(0, len(x), step):
            r_factor = np.asarray(
                np.linalg.qr(np.vstack([r_factor, x[start : start + step]]), mode="r")
            )
    r_factor = np.asarray(np.linalg.qr(hosts.gathered(r_factor), mode="r"))
    return r_factor, np.hypot.reduce([*hosts.each(level), *r_factor], axis=0)


def _check_variation(encoding: Encoding, zero: np.ndarray, flat: np.ndarray) -> None:
    """Refuse the columns at these positions, which are zero or do not vary within cases."""
    if len(zero):
        raise ModelError(
            f"The column of {_named(encoding, zero)} is zero wherever there is a choice to make, "
            "so the data say nothing about its coefficient. Check the variable, remove the term, "
            f"or hold the coefficient with fixed={{{encoding.names[zero[0]]!r}: 0}}."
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
