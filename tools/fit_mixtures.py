"""Fit the normal mixtures in jaxmnp/numerics/normal_mixtures.py, and print their tables and errors.

Run with `python tools/fit_mixtures.py`. Each fit is near-minimax for errors divided by the square
root of the tail probability, a compromise between absolute and relative error.
"""

import textwrap
from collections.abc import Callable, Iterator

import numpy as np
from scipy.optimize import least_squares
from scipy.special import expit, ndtr, softmax

# The numbers of components to tabulate.
SIZES = range(2, 9)
# The utility differences at which a binary logit is matched: up to 36, and densest near zero.
DIFFERENCES = np.linspace(0, 6, 73)[1:] ** 2
# The values at which the Gumbel's CDF is matched. Its left tail is thin, and needs few.
LEVELS = np.r_[-DIFFERENCES[:30][::-1], 0, DIFFERENCES]
# The binary logit leaves the skew free, so the Gumbel's own CDF must count too.
CDF_WEIGHT = 0.3

# Rows of weights, means and variances, with a column for each component.
Mixture = np.ndarray


def survival(mixture: Mixture, x: np.ndarray) -> np.ndarray:
    weights, means, variances = mixture
    return ndtr((means - x[..., None]) / np.sqrt(variances)) @ weights


def difference(mixture: Mixture) -> Mixture:
    """The mixture for the difference of two independent draws."""
    pairs = zip([np.multiply, np.subtract, np.add], mixture, strict=True)
    return np.array([operation.outer(row, row).ravel() for operation, row in pairs])


def logistic_errors(mixture: Mixture) -> np.ndarray:
    return (survival(mixture, DIFFERENCES) - expit(-DIFFERENCES)) / np.sqrt(expit(-DIFFERENCES))


def gumbel_errors(mixture: Mixture) -> np.ndarray:
    """Errors in the CDF, and in the binary logit that the mixture implies."""
    # No normal matches the thin left tail, and a logit needs only its weight against exp(-x).
    of_cdf = (survival(mixture, LEVELS) + np.expm1(-np.exp(-LEVELS))) / np.sqrt(expit(-abs(LEVELS)))
    return np.r_[CDF_WEIGHT * of_cdf, logistic_errors(difference(mixture))]


def unpack(free: np.ndarray) -> Mixture:
    """From rows of log weights, log variances and, unless they are all zero, means."""
    means = free[2] if len(free) == 3 else np.zeros_like(free[0])
    return np.array([softmax(free[0]), means, np.exp(free[1])])


def fit(errors: Callable[[Mixture], np.ndarray], free: np.ndarray) -> np.ndarray:
    """Minimize ever higher norms of the errors, which approach their maximum."""
    shape = free.shape
    for norm in (2, 4, 8, 16):
        scale = abs(errors(unpack(free))).max()

        def residuals(x: np.ndarray, norm: int = norm, scale: float = scale) -> np.ndarray:
            rows = x.reshape(shape)
            scaled = errors(unpack(rows)) / scale
            # The last residual pins the level of the log weights.
            return np.r_[scaled * abs(scaled) ** (norm / 2 - 1), np.exp(rows[0]).sum() - 1]

        found = least_squares(residuals, free.ravel(), ftol=1e-5, max_nfev=400)
        free = found.x.reshape(shape)
    return free[:, np.argsort(free[1])]


def fits(errors: Callable[[Mixture], np.ndarray], free: np.ndarray) -> Iterator[Mixture]:
    """A mixture of each size, started from the one before it."""
    for size in SIZES:
        positions = np.linspace(0, free.shape[1] - 1, size)
        free = np.array([np.interp(positions, np.arange(len(row)), row) for row in free])
        free[0] = np.log(softmax(free[0]))
        free = fit(errors, free)
        yield np.vectorize(lambda x: float(f"{x:.7g}"))(unpack(free))


def logit_errors(mixture: Mixture, limit: float) -> tuple[float, float]:
    """The largest relative errors of logits of two and three, for differences within ±limit."""
    differences = np.linspace(-limit, limit, 81)
    x = np.arange(-12, 40, 0.1)
    weights, means, variances = mixture
    kernels = np.exp(-((x[:, None] - means) ** 2) / (2 * variances))
    mass = 0.1 * kernels @ (weights / np.sqrt(2 * np.pi * variances))
    is_lower = 1 - survival(mixture, x - differences[:, None])
    odds = np.exp(differences)
    two = is_lower @ mass * (1 + odds)
    three = (is_lower * mass) @ is_lower.T * (1 + odds + odds[:, None])
    return abs(two - 1).max(), abs(three - 1).max()


def report(name: str, mixture: Mixture) -> str:
    x = np.linspace(-10, 20, 6001)
    mixture = mixture / [[mixture[0].sum()], [1], [1]]
    if name == "GUMBEL":
        cdf = abs(1 - survival(mixture, x) - np.exp(-np.exp(-x))).max()
        relative = list(np.ravel([logit_errors(mixture, limit) for limit in (5, 10)], order="F"))
    else:
        cdf = abs(survival(mixture, x) - expit(-x)).max()
        relative = [abs(survival(mixture, x) / expit(-x) - 1)[x <= end].max() for end in (5, 10)]
    return f"# {mixture.shape[1]}: " + "  ".join(f"{error:.1e}" for error in [cdf, *relative])


if __name__ == "__main__":
    for name, errors, start, rows in [
        ("GUMBEL", gumbel_errors, [[0, -1], [-0.5, 1], [0, 1.5]], [0, 1, 2]),
        ("LOGISTIC", logistic_errors, [[0, -1], [0.7, 1.8]], [0, 2]),
    ]:
        mixtures = list(fits(errors, np.array(start)))
        print("# CDF error; relative error of binary, then three-way, logits, to 5 and 10 apart")
        print(*(report(name, mixture) for mixture in mixtures), f"_{name} = {{", sep="\n")
        for mixture in mixtures:
            print(f"    {mixture.shape[1]}: (")
            for row in mixture[rows]:
                text = f"{tuple(row.tolist())},"
                print(textwrap.fill(text, 100, initial_indent=" " * 8, subsequent_indent=" " * 9))
            print("    ),")
        print("}")
