"""What all measures in money share: checks of the marginal utility of money, and intervals."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import ndtri

from jaxmnp import validation
from jaxmnp.errors import ModelError, warn_of
from jaxmnp.postestimation.individual import coefficient_draws
from jaxmnp.postestimation.uncertainty import Delta, Evaluated

if TYPE_CHECKING:
    from jaxmnp.results.result import Result

# For each kind of case, the slope of utility in the cost as weights on the padded coefficients.
Slopes = Float[np.ndarray, "kinds K+1"]

INTERVALS = ("delta", "fieller", "krinsky-robb")
# A marginal utility within so many standard errors of zero makes a ratio far from normal.
_WEAK = 3
# The share of Krinsky and Robb's draws that may fall outside the model without a warning.
_OUTSIDE = 0.05
# Kinds of case whose marginal utility is drawn at a time.
_KINDS = 64


def interval_kind(fit: "Result", interval: str) -> str:
    """The checked option. A posterior's interval is from its draws, whichever is asked for."""
    interval = "krinsky-robb" if interval == "simulated" else interval
    kind = validation.one_of("interval", interval, INTERVALS)
    return kind if isinstance(next(fit._spreads()), Delta) else "delta"


def check_money(fit: "Result", slopes: Slopes, cost: str, median: bool, remedy: str) -> None:
    """Refuse a cost that does not lower utility in every case: everyone's, or the median's."""
    used = np.flatnonzero(slopes.any(axis=0))
    draws, slopes = coefficient_draws(fit)(fit._params)[used], slopes[:, used]
    varies = np.ptp(draws, axis=1) > 0
    certain = slopes[:, ~varies] @ draws[~varies, 0]
    patterns, pattern = np.unique(slopes[:, varies], axis=0, return_inverse=True)
    middle, highest, near_zero = certain.copy(), certain.copy(), False
    for first in range(0, len(patterns), _KINDS):
        for k, part in enumerate(patterns[first : first + _KINDS] @ draws[varies], first):
            own = pattern.ravel() == k
            middle[own] += np.median(part)
            highest[own] += part.max()
            near_zero |= highest[own].max() < 0 and _few_decide(part + certain[own].max())
    if (middle >= 0).any():
        where = "" if (middle >= 0).all() else " for some of the cases"
        raise ModelError(
            f"Utility does not fall with {cost!r}{where} in this fit, so it cannot be put in "
            "money. Check that this is the price, and the model."
        )
    if not median and (highest >= 0).any():
        raise ModelError(
            f"The coefficient of {cost!r} is random and reaches zero, so a ratio to it has no "
            f"mean. Make it fixed or 'negative lognormal'{remedy}."
        )
    if not median and near_zero:
        message = (
            f"The coefficient of {cost!r} comes so near zero for a few people that they decide the "
            f"mean of a ratio to it, which may be infinite. Make it fixed{remedy}."
        )
        warn_of([message], stacklevel=3)


def _few_decide(marginal: Float[np.ndarray, " R"]) -> bool:
    """A gamma of shape 1 or less never reaches zero, and yet its reciprocal has no mean."""
    sizes = np.sort(-1 / marginal)
    return bool(sizes[len(sizes) - len(sizes) // 4096 :].sum() > 0.1 * sizes.sum())


def warn_if_weak(fit: "Result", slopes: Slopes, cost: str, interval: str) -> None:
    """Fieller's interval allows for a marginal utility that may be zero, and the others do not."""
    signs, count = fit._specification.log_signs, len(fit._specification.coefficients)
    used = np.flatnonzero(slopes[:, :count].any(axis=0))
    signs, slopes, locations = signs[used], slopes[:, used], fit._params[used]
    # A coefficient whose parameter is its logarithm cannot be zero.
    typical = np.where(signs == 0, locations, signs * np.exp(np.abs(signs) * locations))
    linear = slopes * (signs == 0)
    with np.errstate(invalid="ignore"):
        variance = ((linear @ fit._covariance[np.ix_(used, used)]) * linear).sum(axis=1)
    if interval != "fieller" and not ((slopes @ typical) ** 2 >= _WEAK**2 * variance).all():
        message = (
            f"The coefficient of {cost!r} is within {_WEAK} standard errors of zero"
            f"{' for some cases' if len(slopes) > 1 else ''}, so a ratio to it is far from normal, "
            "and its standard error understates how large it may be."
        )
        if isinstance(next(fit._spreads()), Delta):
            message += " interval='fieller' allows for that."
        warn_of([message], stacklevel=3)


def fieller(
    fit: "Result", found: Evaluated, slopes: Float[np.ndarray, "n K+1"], alpha: float
) -> Float[np.ndarray, "2 n"]:
    """The values t at which numerator - t × marginal utility is not significant.

    If the marginal utility itself is not, they are unbounded, and the ends are infinite.
    """
    specification, delta = fit._specification, found.spread
    assert isinstance(delta, Delta)
    if any(specification.varying(k) for k in np.flatnonzero(slopes.any(axis=0)).tolist()):
        raise ModelError(
            "Fieller's interval needs a cost coefficient that is the same for everyone. Use "
            "interval='krinsky-robb'."
        )
    marginal = delta.rows[:, : slopes.shape[1] - 1] @ slopes[:, :-1].T
    ratios = found.values + (0 if found.estimate is None else found.estimate - found.values[0])
    numerator = ratios * marginal
    critical = -ndtri(validation.level(alpha) / 2)
    above, below = (critical * delta.spread(x[1:] - x[0])[0] for x in (numerator, marginal))
    square = marginal[0] ** 2 - (below * below).sum(axis=0)
    cross = numerator[0] * marginal[0] - (above * below).sum(axis=0)
    constant = numerator[0] ** 2 - (above * above).sum(axis=0)
    half = np.sqrt(np.maximum(cross**2 - square * constant, 0))
    ends = np.array([cross - half, cross + half]) / square
    return np.where(square > 0, ends, [[-np.inf], [np.inf]])


def krinsky_robb(
    fit: "Result", function: Callable[[np.ndarray], np.ndarray], draws: int, alpha: float
) -> Float[np.ndarray, "2 n"]:
    """Quantiles of the function over draws from the estimates' normal distribution."""
    from scipy.stats import qmc

    delta = Delta.around(fit._params, fit._covariance)
    root = delta.spread(delta.rows[1:] - delta.rows[0])[0]
    normals = ndtri(qmc.Sobol(max(1, len(root)), bits=52, rng=0).random(draws))[:, : len(root)]
    rows = np.array([row for row in fit._params + normals @ root if _is_valid(fit, row)])
    if len(rows) < (1 - _OUTSIDE) * draws:
        message = (
            f"{1 - len(rows) / draws:.0%} of the draws of the parameters fall outside the model, "
            "as near a singular covariance, and are left out. The interval is unreliable; use "
            "bootstrap()."
        )
        warn_of([message], stacklevel=3)
    with np.errstate(all="ignore"):
        values = function(np.vstack([fit._params, *rows])).reshape(len(rows) + 1, -1)
    tail = validation.level(alpha) / 2
    return np.quantile(values[min(1, len(rows)) :], [tail, 1 - tail], axis=0)


def _is_valid(fit: "Result", row: Float[np.ndarray, " P"]) -> bool:
    specification = fit._specification
    limits = [parameter.limit for parameter in specification.term_parameters]
    try:
        specification.complete(row, "the draw")
    except ModelError:
        return False
    return bool((np.abs(specification.split(row).terms) <= limits).all())


def with_interval(table: pd.DataFrame, ends: Float[np.ndarray, "2 n"]) -> pd.DataFrame:
    """What is not identified keeps its infinite interval."""
    known = np.isfinite(table["bse"].to_numpy())
    lower, upper = np.where(known, ends, table[["lower", "upper"]].to_numpy().T)
    return table.assign(lower=lower, upper=upper)
