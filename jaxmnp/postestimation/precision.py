"""Simulated results to a stated precision.

A result is computed on a few independent sets of draws, whose scatter gives its simulation error.
The draws rise until that error is small beside each estimate and standard error. If the error
stays large, a warning says so.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmnp.errors import warn
from jaxmnp.numerics import blas
from jaxmnp.postestimation.fitted import FittedModel
from jaxmnp.postestimation.uncertainty import Delta, Evaluated, Sample

# The relative simulation error at which to stop. Three times this is about 2%.
TOLERANCE = 0.007
# The relative simulation error above which the user is warned.
HARMFUL = 0.01
# The fewest draws for each case. So few suit a mean over many cases, whose noise averages out.
_FEWEST_DRAWS = 32
# The most draws for each case in a first attempt.
_FIRST_DRAWS = 256
# The most draws for each case. Tables of points have this size, so the code compiles once.
MOST_DRAWS = 16_384
# Independent sets of draws: the fewest whose scatter says much about the error.
_SETS = 4
# The first attempt's work, in probabilities times draws. Small problems start with more draws.
_FIRST_WORK = 2**22
# The most work for one attempt, in probabilities times draws, which bounds the time.
_MOST_WORK = 2**32
# An entry under this share of its table's typical size is judged as if it were that large.
_SMALL_ENTRY = 0.05
# Likewise a standard error under this share of its estimate. Such an error is what is left when
# slopes cancel, as in a calibrated share, or in the share of an unlabelled alternative.
_SMALL_ERROR = 0.01
# A table's error is this quantile of its entries' errors, since the largest is mostly noise.
_ERROR_QUANTILE = 0.95
# An expensive function is first evaluated at this many of a posterior's draws.
_FIRST_POSTERIOR_DRAWS = 400
# Large models get this many draws for each parameter, as the control variate has a slope for each.
_POSTERIOR_DRAWS_PER_PARAMETER = 10


class Request(NamedTuple):
    """Where and how to compute a result.

    Attributes:
        draws: The number of draws for each case.
        draw_set: Selects one of the independent sets of draws: for all rows, or for each.
        linear: Whether the rows are so near the first that a first-order expansion is exact.
    """

    rows: Float[np.ndarray, "S P"]
    draws: int
    draw_set: int | Int[np.ndarray, " S"] = 0
    linear: bool = False


# Gives a result for each row of parameters.
Statistic = Callable[[Request], Float[np.ndarray, "S *shape"]]


class Attempt(NamedTuple):
    """A simulated result, its draws for each case, and its relative simulation error."""

    values: np.ndarray
    draws: int
    error: float


def relative_error(errors: np.ndarray, sizes: np.ndarray) -> float:
    """The relative error of a table's entries, leaving out those that are not finite."""
    finite = np.isfinite(errors) & np.isfinite(sizes)
    errors = errors[finite]
    sizes = np.abs(sizes[finite])
    if not sizes.any():
        return 0.0
    least = _SMALL_ENTRY * np.sqrt(np.mean(sizes**2))
    return float(np.quantile(errors / np.maximum(sizes, least), _ERROR_QUANTILE, method="higher"))


def until_precise(compute: Callable[[int], Attempt], draws: int, work_per_draw: int) -> Attempt:
    """Raise the draws until the error is within the tolerance, or the work is too great."""
    while True:
        attempt = compute(draws)
        # Twice the draws divide the error by √2 or more.
        draws *= 2 if attempt.error < np.sqrt(2) * TOLERANCE or 4 * draws > MOST_DRAWS else 4
        if attempt.error <= TOLERANCE or draws > MOST_DRAWS or draws * work_per_draw > _MOST_WORK:
            return attempt


def warn_of_noise(error: float) -> None:
    if error > HARMFUL:
        warn(
            f"Simulation leaves some of these numbers uncertain by about {2 * error:.0%}, even on "
            "the most draws. Rare choices and very wide random terms cause that. Trust only their "
            "first digits, or ask for a mean over more cases."
        )


def on_draws(statistic: Statistic, draws: int) -> Callable[[np.ndarray], np.ndarray]:
    """The statistic as a function of rows of parameters alone."""
    return lambda rows: statistic(Request(rows, draws))


@blas.one_thread()
def evaluate(fit: FittedModel, function: Callable[[np.ndarray], np.ndarray]) -> Evaluated:
    """A function of rows of parameters: around the estimate, or at enough posterior draws."""

    def at(rows: np.ndarray) -> np.ndarray:
        return function(rows).reshape(len(rows), -1)

    with np.errstate(all="ignore"):
        if fit.posterior is None:
            delta = Delta.of(fit)
            return Evaluated(delta, at(delta.rows))
        count = max(_FIRST_POSTERIOR_DRAWS, _POSTERIOR_DRAWS_PER_PARAMETER * fit.free_parameters)
        while True:
            rows = np.vstack([fit.params, fit.predictive_rows(count)])
            sample = Sample(rows, fit.posterior.pooled)
            values = at(rows)
            if sample.share == 1:
                return Evaluated(sample, values)
            deviations = values[1:].std(axis=0)
            if relative_error(sample.error(values[1:]) * deviations, deviations) <= HARMFUL:
                return Evaluated(sample, values)
            count *= 4


@blas.one_thread()
def simulated(fit: FittedModel, statistic: Statistic, cells: int) -> tuple[Evaluated, int]:
    """The statistic with its uncertainty, and the draws that it needs at any further rows.

    Args:
        cells: The number of probabilities simulated for one row; 0 if no draws are needed.
    """
    if not cells and fit.is_posterior:
        return evaluate(fit, on_draws(statistic, _FEWEST_DRAWS)), _FEWEST_DRAWS
    delta = Delta.of(fit)
    # On a boundary, a gradient may be infinite across the steps.
    linear = not (delta.unidentified.any() or fit.details.boundary)

    @np.errstate(all="ignore")
    def at_steps(draws: int, draw_set: int) -> np.ndarray:
        return statistic(Request(delta.rows, draws, draw_set, linear)).reshape(len(delta.rows), -1)

    if not cells:
        return Evaluated(delta, at_steps(_FEWEST_DRAWS, 0)), _FEWEST_DRAWS
    # For each number of draws that has been tried, every set's value at the estimate.
    at_estimate_by_draws: dict[int, list[np.ndarray]] = {}

    def standard_errors(values: np.ndarray) -> np.ndarray:
        return delta.errors(values[1:] - values[0])

    def around_estimate(draws: int) -> Attempt:
        mean = np.zeros(1)
        errors_by_set = []
        at_estimate_by_draws[draws] = []
        for draw_set in range(_SETS):
            values = at_steps(draws, draw_set)
            mean = mean + values / _SETS
            errors_by_set.append(standard_errors(values))
            at_estimate_by_draws[draws].append(values[0].copy())
        pooled = standard_errors(mean)
        # Noise in the slopes inflates a standard error, and by less when the sets are pooled.
        bias = (np.mean(errors_by_set, axis=0) - pooled) / (_SETS - 1)
        error = np.hypot(_error_of_mean(errors_by_set), bias)
        sizes = np.maximum(pooled, _SMALL_ERROR * np.abs(mean[0]))
        return Attempt(mean, draws, relative_error(error, sizes))

    def at_estimate(draws: int) -> Attempt:
        by_set = at_estimate_by_draws.get(draws)
        if by_set is None:
            by_set = [statistic(Request(delta.rows[:1], draws, k)).ravel() for k in range(_SETS)]
        mean = np.mean(by_set, axis=0)
        sizes = np.maximum(np.abs(mean), standard_errors(around.values))
        return Attempt(mean, draws, relative_error(_error_of_mean(by_set), sizes))

    work_per_draw = _SETS * cells * len(delta.rows)
    with np.errstate(all="ignore"):
        around = until_precise(around_estimate, _first_draws(work_per_draw), work_per_draw)
        # Further digits are worth a second pass only if many more draws are cheap.
        affordable = _first_draws(_SETS * cells)
        first_draws = affordable if affordable >= 4 * around.draws else around.draws
        estimate = until_precise(at_estimate, first_draws, _SETS * cells)
    warn_of_noise(max(around.error, estimate.error))
    draws = _draws_for_one_set(around)
    if not fit.is_posterior:
        return Evaluated(delta, around.values, estimate.values), draws
    evaluated = evaluate(fit, on_draws(statistic, draws))
    return evaluated._replace(estimate=estimate.values), draws


@blas.one_thread()
@np.errstate(all="ignore")
def over_own_rows(rows: Float[np.ndarray, "S P"], statistic: Statistic, cells: int) -> Evaluated:
    """The statistic at every one of a posterior's draws, which are all the rows but the first."""

    def at_first_row(draws: int) -> Attempt:
        by_set = [statistic(Request(rows[:1], draws, k)).ravel() for k in range(_SETS)]
        mean = np.mean(by_set, axis=0)
        return Attempt(mean, draws, relative_error(np.std(by_set, axis=0, ddof=1), mean))

    draws = _FEWEST_DRAWS
    if cells:
        attempt = until_precise(at_first_row, draws, cells * len(rows))
        warn_of_noise(attempt.error)
        draws = attempt.draws
    values = statistic(Request(rows, draws)).reshape(len(rows), -1)
    return Evaluated(Sample(rows, rows[1:]), values)


def draws_for_each(total: int, cases: int) -> int:
    """The draws for each case, as a power of two, if all the cases share a `total`."""
    return int(np.clip(total >> (cases - 1).bit_length(), _FEWEST_DRAWS, MOST_DRAWS))


def _first_draws(work_per_draw: int) -> int:
    """The largest power of two that the first attempt can afford."""
    affordable = 2 ** (_FIRST_WORK // work_per_draw).bit_length() // 2
    return int(np.clip(affordable, _FEWEST_DRAWS, _FIRST_DRAWS))


def _draws_for_one_set(attempt: Attempt) -> int:
    """The fewest draws that meet the tolerance. Halving the draws at most doubles the error."""
    needed = _SETS * attempt.draws * min(1, attempt.error / TOLERANCE)
    return int(np.clip(2 ** np.ceil(np.log2(max(needed, 1))), _FEWEST_DRAWS, MOST_DRAWS))


def _error_of_mean(by_set: list[np.ndarray]) -> np.ndarray:
    return np.std(by_set, axis=0, ddof=1) / np.sqrt(len(by_set))
