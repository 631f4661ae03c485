"""What all measures in money share: checks of the marginal utility of money, and intervals."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import ndtri

from jaxmnp import validation
from jaxmnp.errors import ModelError, warn
from jaxmnp.postestimation import classes
from jaxmnp.postestimation.fitted import FittedModel
from jaxmnp.postestimation.individual import coefficient_draws
from jaxmnp.postestimation.ratios import antithetic_normals
from jaxmnp.postestimation.uncertainty import Delta, Evaluated

# For each kind of case, the slope of utility in the cost, as weights on the coefficients. The last
# column is the padding that `Layout` describes.
Slopes = Float[np.ndarray, "kinds K+1"]

INTERVALS = ("delta", "fieller", "krinsky-robb")
# A marginal utility within this many standard errors of zero makes a ratio to it far from normal.
WEAK = 3
# A mean value that is this many times the median comes from the tail that the model assumes.
_MEAN_OVER_MEDIAN = 10
# The share of Krinsky and Robb's draws that may fall outside the model without a warning.
_TOLERATED_OUTSIDE = 0.05
# A mean may be infinite if the most extreme person in each group of this size...
_ONE_PERSON_IN = 4096
# ...supplies more than this share of the mean. A lognormal of scale 1.5 stays well below.
_DECISIVE_SHARE = 0.1


def interval_kind(fit: FittedModel, interval: str) -> str:
    """The checked `interval=`. A posterior's interval is from its draws, whichever is asked for."""
    interval = "krinsky-robb" if interval == "simulated" else interval
    kind = validation.one_of("interval", interval, INTERVALS)
    if kind == "fieller":
        classes.refuse_fieller(fit)
    return "delta" if fit.is_posterior else kind


class _MarginalUtility:
    """The slope of utility in the cost over the population, for each kind of case.

    The slope is `constant + scale * direction @ draws`. Kinds with the same direction share one
    distribution, so a random cost times a continuous variable needs only one pass over the draws.
    """

    def __init__(self, fit: FittedModel, slopes: Slopes) -> None:
        used = np.flatnonzero(slopes.any(axis=0))
        draws = fit.specification.in_utility(coefficient_draws(fit)(fit.params))[used]
        slopes = slopes[:, used]
        varies = np.ptp(draws, axis=1) > 0
        self.draws = draws[varies]
        self.constant = slopes[:, ~varies] @ draws[~varies, 0]
        largest = np.abs(slopes[:, varies]).max(axis=1, initial=0)
        self.scale = np.where(largest > 0, largest, 1)
        self.directions, direction_of_kind = np.unique(
            slopes[:, varies] / self.scale[:, None], axis=0, return_inverse=True
        )
        self.direction_of_kind = direction_of_kind.ravel()

    def over_people(self, statistic: Callable[[np.ndarray], Any]) -> Float[np.ndarray, " kinds"]:
        """A statistic that moves with location and scale, such as the median or the maximum."""
        by_direction = np.array([statistic(weights @ self.draws) for weights in self.directions])
        return self.constant + self.scale * by_direction[self.direction_of_kind]

    def nearly_zero_for_some(self) -> bool:
        """Whether a few people decide the mean reciprocal of a slope that is negative for all.

        A gamma of shape 1 or less never reaches zero, and yet its reciprocal has no mean.
        """
        few = self.draws.shape[1] // _ONE_PERSON_IN
        if not few:
            return False
        # In each direction, the kind with the highest constant comes nearest to zero.
        shifts = np.full(len(self.directions), -np.inf)
        np.maximum.at(shifts, self.direction_of_kind, self.constant / self.scale)
        for direction, shift in zip(self.directions, shifts, strict=True):
            reciprocals = -1 / (shift + direction @ self.draws)
            if np.partition(reciprocals, -few)[-few:].sum() > _DECISIVE_SHARE * reciprocals.sum():
                return True
        return False


def check_money(
    fit: FittedModel, slopes: Slopes, cost: str, median: bool = False, remedy: str = ""
) -> None:
    """Refuse a cost that does not lower utility in every case.

    Args:
        median: Whether it is enough that the cost lowers the median person's utility.
        remedy: A further way out, for the end of a message.
    """
    marginal = _MarginalUtility(fit, slopes)
    if (marginal.over_people(np.max) < 0).all():
        if not median and marginal.nearly_zero_for_some():
            warn(
                f"The coefficient of {cost!r} comes so near zero for a few people that they decide "
                f"the mean of a ratio to it, which may be infinite. Make it fixed{remedy}."
            )
        return
    medians = marginal.over_people(np.median)
    if (medians >= 0).any():
        where = "" if (medians >= 0).all() else " for some of the cases"
        raise ModelError(
            f"Utility does not fall with {cost!r}{where} in this fit, so it cannot be put in "
            "money. Check that this is the price, and the model."
        )
    if not median:
        raise ModelError(
            f"The coefficient of {cost!r} is random and reaches zero, so a ratio to it has no "
            f"mean. Make it fixed or 'negative lognormal'{remedy}."
        )


def is_weak(fit: FittedModel, slopes: Slopes) -> bool:
    """Whether the marginal utility of money may be zero for some kind of case."""
    specification = fit.specification
    slopes = slopes[:, :-1]
    typical = specification.coefficient_block.typical(specification.split(fit.params).coefficients)
    marginal = slopes @ specification.in_utility(typical)
    # `in_utility` is at most quadratic, so central differences of any length are exact.
    steps = np.diag(np.where(typical == 0, 1, typical))
    above, below = (specification.in_utility(typical[:, None] + side * steps) for side in (1, -1))
    gradient = slopes @ (above - below) / (2 * np.diag(steps))
    # A coefficient whose parameter is its logarithm cannot be zero, so its error is left out.
    used = np.flatnonzero(gradient.any(axis=0) & (specification.log_signs == 0))
    gradient = gradient[:, used]
    with np.errstate(invalid="ignore"):
        variance = ((gradient @ fit.covariance[np.ix_(used, used)]) * gradient).sum(axis=1)
    return not (marginal**2 >= WEAK**2 * variance).all()


def warn_if_weak(fit: FittedModel, slopes: Slopes, cost: str, interval: str) -> None:
    """Warn if the marginal utility of money may be zero, unless the interval allows for that."""
    if interval == "fieller" or not is_weak(fit, slopes):
        return
    where = " for some cases" if len(slopes) > 1 else ""
    better = classes.interval_for_weak_cost(fit)
    remedy = "" if fit.is_posterior else f" interval={better!r} allows for that."
    warn(
        f"The coefficient of {cost!r} is within {WEAK} standard errors of zero{where}, so a ratio "
        f"to it is far from normal, and its standard error understates how large it may be.{remedy}"
    )


def has_long_tails(fit: FittedModel) -> bool:
    """Whether some coefficient is a lognormal or a gamma."""
    return bool(fit.specification.log_signs.any())


def warn_of_long_tail(attribute: str, mean: float, median: float) -> None:
    if abs(mean) >= _MEAN_OVER_MEDIAN * abs(median) > 0:
        warn(
            f"The mean value of {attribute!r} is {abs(mean / median):.0f} times its median of "
            f"{median:.3g}. A few people in the distribution's tail decide that mean, and the data "
            "say little about them. Report statistic='median' too, or try a bounded distribution."
        )


def fieller(
    fit: FittedModel, ratio: Evaluated, slopes: Float[np.ndarray, "n K+1"], alpha: float
) -> Float[np.ndarray, "2 n"]:
    """Fieller's interval: the t at which numerator - t × marginal utility is not significant.

    The ends solve a t² - 2 b t + c = 0, and are infinite if the marginal utility itself is not
    significant, which is when a ≤ 0.
    """
    delta = ratio.uncertainty
    assert isinstance(delta, Delta)
    specification = fit.specification
    used = np.flatnonzero(slopes.any(axis=0)).tolist()
    if any(map(specification.distribution, [*used, *specification.units])):
        raise ModelError(
            "Fieller's interval needs a cost coefficient that is the same for everyone. Use "
            "interval='krinsky-robb'."
        )
    coefficients = specification.in_utility(delta.rows[:, : slopes.shape[1] - 1].T)
    marginal = coefficients.T @ slopes[:, :-1].T
    ratios = ratio.values
    if ratio.estimate is not None:
        ratios = ratios + (ratio.estimate - ratios[0])
    numerator = ratios * marginal
    critical = -ndtri(validation.level(alpha) / 2)
    numerator_error = critical * delta.covariance_factor(numerator[1:] - numerator[0])
    marginal_error = critical * delta.covariance_factor(marginal[1:] - marginal[0])
    a = marginal[0] ** 2 - (marginal_error**2).sum(axis=0)
    b = numerator[0] * marginal[0] - (numerator_error * marginal_error).sum(axis=0)
    c = numerator[0] ** 2 - (numerator_error**2).sum(axis=0)
    half_width = np.sqrt(np.maximum(b**2 - a * c, 0))
    ends = np.array([b - half_width, b + half_width]) / a
    return np.where(a > 0, ends, [[-np.inf], [np.inf]])


def krinsky_robb(
    fit: FittedModel, function: Callable[[np.ndarray], np.ndarray], draws: int, alpha: float
) -> Float[np.ndarray, "2 n"]:
    """Quantiles of the function over draws from the estimates' normal distribution."""
    delta = Delta.of(fit)
    factor = delta.covariance_factor(delta.rows[1:] - delta.rows[0])
    # The second half of these points only mirrors the first.
    normals = antithetic_normals(max(1, len(factor)), 2 * draws)[: len(factor), :draws].T
    rows = [row for row in fit.params + normals @ factor if _is_valid(fit, row)]
    if len(rows) < (1 - _TOLERATED_OUTSIDE) * draws:
        warn(
            f"{1 - len(rows) / draws:.0%} of the draws of the parameters fall outside the model, "
            "as near a singular covariance, and are left out. The interval is unreliable; use "
            "bootstrap()."
        )
    with np.errstate(all="ignore"):
        values = function(np.vstack([fit.params, *rows])).reshape(len(rows) + 1, -1)
    if rows:
        # The first row is the estimate, which stands in only if no draw is valid.
        values = values[1:]
    tail = validation.level(alpha) / 2
    return np.quantile(values, [tail, 1 - tail], axis=0)


def _is_valid(fit: FittedModel, row: Float[np.ndarray, " P"]) -> bool:
    specification = fit.specification
    limits = [parameter.limit for parameter in specification.term_parameters]
    try:
        specification.complete(row, "the draw")
    except ModelError:
        return False
    return bool((np.abs(specification.split(row).terms) <= limits).all())


def with_interval(table: pd.DataFrame, ends: Float[np.ndarray, "2 n"]) -> pd.DataFrame:
    """The table with these intervals. A result that is not identified keeps infinite ends."""
    known = np.isfinite(table["bse"].to_numpy())
    lower, upper = np.where(known, ends, table[["lower", "upper"]].to_numpy().T)
    return table.assign(lower=lower, upper=upper)
