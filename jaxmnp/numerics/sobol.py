"""Sobol points under a random linear scramble and a digital shift.

SciPy gives the same points, but importing `scipy.stats` takes a sixth of a small model's first fit.
So SciPy is asked only beyond the dimensions that are listed here.
"""

from functools import cache

import numpy as np
from jaxtyping import UInt32

_BITS = 32
# Joe and Kuo's (2008) choices from the second dimension on: the coefficients of a primitive
# polynomial as binary digits, and the first direction numbers.
_DIMENSIONS = (
    (3, (1,)),
    (7, (1, 3)),
    (11, (1, 3, 1)),
    (13, (1, 1, 1)),
    (19, (1, 1, 3, 3)),
    (25, (1, 3, 5, 13)),
    (37, (1, 1, 5, 5, 17)),
    (41, (1, 1, 5, 5, 5)),
    (47, (1, 1, 7, 11, 19)),
    (55, (1, 1, 5, 1, 1)),
    (59, (1, 1, 1, 3, 11)),
    (61, (1, 3, 5, 5, 31)),
)
_POWERS = 2 ** np.arange(_BITS, dtype=np.uint32)


def table(draws: int, dimension: int, rng: np.random.Generator) -> UInt32[np.ndarray, "n D"]:
    """Points as 32-bit fractions. Their number is the least power of two that covers `draws`."""
    doublings = (draws - 1).bit_length()
    if dimension > 1 + len(_DIMENSIONS):
        from scipy.stats import qmc

        unit = qmc.Sobol(dimension, bits=_BITS, rng=rng).random_base2(doublings)
        return (unit * 2.0**_BITS).astype(np.uint32)
    child = rng.spawn(1)[0]
    shift = child.integers(2, size=(dimension, _BITS), dtype=np.uint32) @ _POWERS
    random = child.integers(2, size=(dimension, _BITS, _BITS), dtype=np.uint32)
    scrambles = np.tril(random, -1) + np.eye(_BITS, dtype=np.uint32)
    digits = _direction_digits()[:dimension, :doublings] @ scrambles.mT % 2
    points = shift[None]
    # In the order of a Gray code, each doubling mirrors the points so far.
    for direction in (digits @ _POWERS[::-1]).T:
        points = np.concatenate([points, points[::-1] ^ direction])
    return points


@cache
def _direction_digits() -> UInt32[np.ndarray, "D directions digits"]:
    """The binary digits of each direction number, with the most significant first."""
    rows = [[1] * _BITS]
    for polynomial, first in _DIMENSIONS:
        degree = len(first)
        numbers: list[int] = list(first)
        while len(numbers) < _BITS:
            following = numbers[-degree]
            for lag in range(1, degree + 1):
                coefficient = polynomial >> (degree - lag) & 1
                following ^= coefficient * numbers[-lag] << lag
            numbers.append(following)
        rows.append(numbers)
    fractions = np.array(rows, np.uint32) * _POWERS[::-1]
    return fractions[..., None] // _POWERS[::-1] % 2
