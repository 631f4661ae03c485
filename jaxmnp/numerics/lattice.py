"""An embedded rank-one lattice (Cools, Kuo and Nuyens 2006), for smooth periodic integrands.

Point k is the fractional part of the generating vector times k's binary digits in reverse. The
first 2^m points are then a lattice for every m. A case shifts the points by addition modulo 1.
"""

import numpy as np
from jaxtyping import UInt32

# From tools/lattice_vector.py.
_VECTOR = (
    1, 3535, 693, 1241, 1079, 4335, 3307, 8105, 3917, 5191, 1953, 3685, 6169, 2825, 3441, 7875,
)  # fmt: skip
MOST_DIMENSIONS = len(_VECTOR)


def table(draws: int, dimension: int) -> UInt32[np.ndarray, "draws dimension"]:
    """The first points, as 32-bit fractions."""
    numbers = np.arange(draws, dtype=np.uint32)
    reversed_digits = np.zeros(draws, np.uint32)
    for digit in range(draws.bit_length()):
        reversed_digits |= (numbers >> digit & 1) << (31 - digit)
    return reversed_digits[:, None] * np.array(_VECTOR[:dimension], np.uint32)
