"""Find the generating vector of `jaxmnp.numerics.lattice`: `python tools/lattice_vector.py`.

Its components are chosen one at a time. Each minimizes the worst-case error for smooth periodic
integrands, relative to the least that is possible, at whichever number of points that is largest.
"""

import numpy as np

SIZES = 2 ** np.arange(6, 15)
DIMENSIONS = 16
# How much an interaction of one more coordinate counts. The result hardly depends on it.
WEIGHT = 0.1


def factors(component: int) -> np.ndarray:
    """A coordinate's factor in the squared error, at each point of the largest lattice."""
    x = component * np.arange(SIZES[-1]) % SIZES[-1] / SIZES[-1]
    return 1 + WEIGHT * 2 * np.pi**2 * (x * x - x + 1 / 6)


def squared_errors(products: np.ndarray) -> list[float]:
    """Each smaller lattice is every second point of the next."""
    return [products[:: SIZES[-1] // size].mean() - 1 for size in SIZES]


def main() -> None:
    vector = [1]
    products = factors(1)
    candidates = range(1, SIZES[-1] // 2, 2)
    while len(vector) < DIMENSIONS:
        errors = np.array([squared_errors(products * factors(each)) for each in candidates])
        vector.append(candidates[(errors / errors.min(axis=0)).max(axis=1).argmin()])
        products *= factors(vector[-1])
    print(tuple(vector))


if __name__ == "__main__":
    main()
