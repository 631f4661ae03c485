"""Fit the rational approximations in jaxmnp/numerics/normal.py, and print their coefficients.

Run with `python tools/fit_normal.py`; it needs mpmath.
"""

import mpmath as mp

# Decimal digits of working precision. The normal equations are badly conditioned.
mp.mp.dps = 60
# Passes of each fit.
PASSES = 20
# The passes that Q gets to settle in, before the errors begin to change the weights.
SETTLING_PASSES = 8


def fit_rational(xs: list, ys: list, scales: list, p_degree: int, q_degree: int) -> tuple:
    """Near-minimax P(x) / Q(x) with Q(0) = 1, for errors measured in units of `scales`.

    Each pass solves the linearized problem P - yQ = 0, weighted by the last pass's Q
    (Sanathanan and Koerner) and, once that has settled, by its errors (Lawson).
    """
    weights = [mp.mpf(1)] * len(xs)
    denominators = [mp.mpf(1)] * len(xs)
    for step in range(PASSES):
        factors = [
            mp.sqrt(w) / (s * q) for w, s, q in zip(weights, scales, denominators, strict=True)
        ]
        rows = [
            [f * x**k for k in range(p_degree + 1)]
            + [-f * y * x**k for k in range(1, q_degree + 1)]
            for x, y, f in zip(xs, ys, factors, strict=True)
        ]
        a = mp.matrix(rows)
        b = mp.matrix([f * y for f, y in zip(factors, ys, strict=True)])
        solution = list(mp.lu_solve(a.T * a, a.T * b))
        p = solution[: p_degree + 1]
        q = [mp.mpf(1), *solution[p_degree + 1 :]]
        denominators = [mp.fsum(c * x**k for k, c in enumerate(q)) for x in xs]
        numerators = [mp.fsum(c * x**k for k, c in enumerate(p)) for x in xs]
        errors = [
            abs(n / d - y) / s
            for n, d, y, s in zip(numerators, denominators, ys, scales, strict=True)
        ]
        if step >= SETTLING_PASSES:
            weights = [w * e / max(errors) for w, e in zip(weights, errors, strict=True)]
    return p, q, max(errors)


def nodes(count: int) -> list:
    """Chebyshev nodes in (0, 1)."""
    return [(1 - mp.cos(mp.pi * (k + 0.5) / count)) / 2 for k in range(count)]


def tail_ratio(degree: int) -> tuple:
    """Φ(-x) exp(x² / 2) = t R(t), where t = 1 / (1 + x)."""
    ts = nodes(120)
    ys = [mp.ncdf(1 - 1 / t) * mp.exp((1 / t - 1) ** 2 / 2) / t for t in ts]
    return fit_rational(ts, ys, ys, degree, degree + 1)


def quantile(degree: int) -> tuple:
    """-Φ⁻¹(p) = s - t R(t), where s = sqrt(-2 log p), t = 1 / s and p <= 1/2."""
    ts = [node**2 / mp.sqrt(2 * mp.log(2)) for node in nodes(160)]
    ts = [t for t in ts if t > 2e-3]
    quantiles = [
        mp.findroot(lambda z, t=t: mp.log(mp.ncdf(-z)) * t * t + 0.5, 1 / t - t, verify=False)
        for t in ts
    ]
    ys = [(1 / t - z) / t for t, z in zip(ts, quantiles, strict=True)]
    # The error in z may grow past s = 40, where p is below the smallest float.
    return fit_rational(ts, ys, [max(1, 1 / (40 * t)) ** 2 / t for t in ts], degree, degree)


if __name__ == "__main__":
    fits = [
        ("TAIL", tail_ratio, 8),
        ("QUANTILE", quantile, 10),
        ("SHORT_TAIL", tail_ratio, 4),
        ("SHORT_QUANTILE", quantile, 6),
    ]
    for name, fit, degree in fits:
        p, q, error = fit(degree)
        print(f"# error {float(error):.1e}")
        # Reversed, they are polynomials in 1 / t. The scaling keeps them within float32's range.
        for letter, coefficients in [("P", p), ("Q", q)]:
            print(f"_{name}_{letter} = {tuple(float(c / q[-1]) for c in coefficients[::-1])}")
