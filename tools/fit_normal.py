"""Fit the rational approximations in jaxmnp/numerics/normal.py, and print their coefficients.

Run with `python tools/fit_normal.py`; it needs mpmath.
"""

import mpmath as mp

mp.mp.dps = 60


def fit_rational(xs: list, ys: list, scales: list, top: int, bottom: int) -> tuple:
    """Near-minimax P(x) / Q(x) with Q(0) = 1, for errors measured in units of `scales`.

    Each pass solves the linearized problem P - yQ = 0, weighted by the last pass's Q
    (Sanathanan and Koerner) and, once that has settled, by its errors (Lawson).
    """
    weights, denominators = [mp.mpf(1)] * len(xs), [mp.mpf(1)] * len(xs)
    for step in range(20):
        factors = [
            mp.sqrt(w) / (s * q) for w, s, q in zip(weights, scales, denominators, strict=True)
        ]
        rows = [
            [f * x**k for k in range(top + 1)] + [-f * y * x**k for k in range(1, bottom + 1)]
            for x, y, f in zip(xs, ys, factors, strict=True)
        ]
        a, b = mp.matrix(rows), mp.matrix([f * y for f, y in zip(factors, ys, strict=True)])
        solution = list(mp.lu_solve(a.T * a, a.T * b))
        p, q = solution[: top + 1], [mp.mpf(1), *solution[top + 1 :]]
        denominators = [mp.fsum(c * x**k for k, c in enumerate(q)) for x in xs]
        numerators = [mp.fsum(c * x**k for k, c in enumerate(p)) for x in xs]
        errors = [
            abs(n / d - y) / s
            for n, d, y, s in zip(numerators, denominators, ys, scales, strict=True)
        ]
        if step >= 8:
            weights = [w * e / max(errors) for w, e in zip(weights, errors, strict=True)]
    return p, q, max(errors)


def nodes(count: int) -> list:
    """Chebyshev nodes in (0, 1)."""
    return [(1 - mp.cos(mp.pi * (k + 0.5) / count)) / 2 for k in range(count)]


def tail_ratio() -> tuple:
    """Φ(-x) exp(x² / 2) = t R(t), where t = 1 / (1 + x)."""
    ts = nodes(120)
    ys = [mp.ncdf(1 - 1 / t) * mp.exp((1 / t - 1) ** 2 / 2) / t for t in ts]
    return fit_rational(ts, ys, ys, 8, 9)


def quantile() -> tuple:
    """-Φ⁻¹(p) = s - t R(t), where s = sqrt(-2 log p), t = 1 / s and p <= 1/2."""
    ts = [node**2 / mp.sqrt(2 * mp.log(2)) for node in nodes(160)]
    ts = [t for t in ts if t > 2e-3]
    roots = [
        mp.findroot(lambda z, t=t: mp.log(mp.ncdf(-z)) * t * t + 0.5, 1 / t - t, verify=False)
        for t in ts
    ]
    ys = [(1 / t - z) / t for t, z in zip(ts, roots, strict=True)]
    # The error in z may grow past s = 40, where p is below the smallest float.
    return fit_rational(ts, ys, [max(1, 1 / (40 * t)) ** 2 / t for t in ts], 10, 10)


if __name__ == "__main__":
    for name, fit in [("TAIL", tail_ratio), ("QUANTILE", quantile)]:
        p, q, error = fit()
        print(f"# error {float(error):.1e}")
        # Reversed, they are polynomials in 1 / t. The scaling keeps them within float32's range.
        for letter, coefficients in [("P", p), ("Q", q)]:
            print(f"_{name}_{letter} = {tuple(float(c / q[-1]) for c in coefficients[::-1])}")
