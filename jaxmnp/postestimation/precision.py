"""Simulated results to a stated precision.

A result is computed on a few independent sets of draws, whose spread is its simulation error. The
draws rise until that is small beside each estimate and standard error, or else a warning says not.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxmnp.errors import warn_of
from jaxmnp.postestimation.uncertainty import Delta, Evaluated, Sample

if TYPE_CHECKING:
    from jaxmnp.results.result import Result

# From rows of parameters, a number of draws and which set of them, to a result for each row.
Statistic = Callable[[Float[np.ndarray, "S P"], int, int], Float[np.ndarray, "S *shape"]]

# Relative simulation errors: the aim, of which three make 2%, and what is warned of.
AIM, HARMFUL = 0.007, 0.01
# Draws for each case in each set: the least for standard errors and for estimates, and the most.
_LEAST_DRAWS, _ESTIMATE_DRAWS, MOST_DRAWS = 32, 256, 16_384
_SETS = 4
# Probabilities times draws, over all rows and sets: the work to start with, and the most.
_FIRST_WORK, _MOST_WORK = 2**25, 2**32
# An entry under this share of its table's typical size is judged as if it were that large.
_SMALL = 0.05
# Among many entries, the largest of their measured errors is mostly the noise of measuring.
_QUANTILE = 0.95


def relative_error(errors: np.ndarray, sizes: np.ndarray) -> float:
    """Of a table's entries, leaving out those that are not finite."""
    known = np.isfinite(errors) & np.isfinite(sizes)
    errors, sizes = errors[known], np.abs(sizes[known])
    if not sizes.any():
        return 0.0
    least = _SMALL * np.sqrt(np.mean(sizes**2))
    return float(np.quantile(errors / np.maximum(sizes, least), _QUANTILE, method="higher"))


def until_precise(
    compute: Callable[[int], tuple[np.ndarray, float]], draws: int, work_each: int
) -> tuple[np.ndarray, int, float]:
    """A result, its draws and its relative error. Each draw takes `work_each` probabilities."""
    while True:
        result, error = compute(draws)
        if error <= AIM or 4 * draws > MOST_DRAWS or 4 * draws * work_each > _MOST_WORK:
            return result, draws, error
        draws *= 4


def warn_of_noise(error: float, stacklevel: int) -> None:
    if error > HARMFUL:
        message = (
            f"Simulation leaves some of these numbers uncertain by about {2 * error:.0%}, even on "
            "the most draws. Rare choices and very wide random terms cause that. Trust only their "
            "first digits, or ask for a mean over more cases."
        )
        warn_of([message], stacklevel + 1)


def over_draws(fit: "Result", function: Callable[[np.ndarray], np.ndarray]) -> Evaluated:
    """An exact function of rows of parameters, at as many of a posterior's draws as it needs."""
    for spread in fit._spreads():
        with np.errstate(all="ignore"):
            values = function(spread.rows).reshape(len(spread.rows), -1)
            if not isinstance(spread, Sample) or spread.share == 1:
                break
            sizes = values[1:].std(axis=0)
            if relative_error(spread.error(values[1:]) * sizes, sizes) <= HARMFUL:
                break
    return Evaluated(spread, values)


@np.errstate(all="ignore")
def simulated(fit: "Result", statistic: Statistic, cells: int) -> tuple[Evaluated, int]:
    """The statistic at the estimate and around it, and the draws that it needs.

    Args:
        cells: How many probabilities it simulates for one row; 0 if it needs no draws.
    """
    if not cells:
        return over_draws(fit, lambda rows: statistic(rows, _LEAST_DRAWS, 0)), _LEAST_DRAWS
    delta = Delta.around(fit._params, fit._covariance)

    def standard_errors(values: np.ndarray) -> np.ndarray:
        return np.linalg.norm(delta.spread(values[1:] - values[0])[0], axis=0)

    def around(draws: int) -> tuple[np.ndarray, float]:
        total, each = np.zeros(1), []
        for k in range(_SETS):
            values = statistic(delta.rows, draws, k).reshape(len(delta.rows), -1)
            total = total + values / _SETS
            each.append(standard_errors(values))
        pooled = standard_errors(total)
        # Noise in the slopes lengthens them, and does so the less the more draws there are.
        bias = (np.mean(each, axis=0) - pooled) / (_SETS - 1)
        return total, relative_error(np.hypot(_standard_error(each), bias), pooled)

    def at_estimate(draws: int) -> tuple[np.ndarray, float]:
        each = [statistic(delta.rows[:1], draws, k).ravel() for k in range(_SETS)]
        mean = np.mean(each, axis=0)
        sizes = np.maximum(np.abs(mean), standard_errors(values))
        return mean, relative_error(_standard_error(each), sizes)

    work = _SETS * cells * len(delta.rows)
    first = int(
        np.clip(2 ** (_FIRST_WORK // work).bit_length() // 2, _LEAST_DRAWS, _ESTIMATE_DRAWS)
    )
    values, draws, error = until_precise(around, first, work)
    estimate, _, own_error = until_precise(at_estimate, max(draws, _ESTIMATE_DRAWS), _SETS * cells)
    warn_of_noise(max(error, own_error), stacklevel=4)
    # Many rows follow. Halving the draws at most doubles the error, so take as few as meet the aim.
    needed = _SETS * draws * min(1, error / AIM)
    draws = int(np.clip(2 ** np.ceil(np.log2(max(needed, 1))), _LEAST_DRAWS, MOST_DRAWS))
    if isinstance(next(fit._spreads()), Delta):
        return Evaluated(delta, values, estimate), draws
    found = over_draws(fit, lambda rows: statistic(rows, draws, 0))
    return found._replace(estimate=estimate), draws


def _standard_error(each: list[np.ndarray]) -> np.ndarray:
    return np.std(each, axis=0, ddof=1) / np.sqrt(len(each))
