"""How uncertain a function of the parameters is: by the delta method, or over posterior draws.

Either way the function is taken at some rows of parameters, the first of which is the estimate.
"""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy.special import ndtri

from jaxmnp import validation
from jaxmnp.errors import ModelError

if TYPE_CHECKING:
    from jaxmnp.results.result import Result

# In standard errors.
_STEP = 1e-4
# Results to hold at a time for all of a posterior's draws.
_COLUMNS = 1024


class Delta(NamedTuple):
    """A short step along each column of a root of the covariance. A parameter that is not
    identified takes a `long` one, since it may sit where nothing responds."""

    rows: Float[np.ndarray, "S P"]
    long: Bool[np.ndarray, " S-1"]

    @classmethod
    def around(cls, params: np.ndarray, covariance: np.ndarray) -> "Delta":
        variances = np.diag(covariance)
        unknown, moving = np.isinf(variances), np.isfinite(variances) & (variances > 0)
        scale = np.sqrt(variances[moving])
        values, vectors = np.linalg.eigh(
            covariance[np.ix_(moving, moving)] / scale / scale[:, None]
        )
        root = (scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))).T
        identity = np.eye(len(params))
        steps = [
            0 * params,
            *_STEP * root @ identity[moving],
            *identity[unknown] * (1 + abs(params)),
        ]
        return cls(params + np.array(steps), np.arange(len(steps) - 1) >= len(root))

    def spread(self, changes: Float[np.ndarray, "S-1 n"]) -> tuple[np.ndarray, np.ndarray]:
        """A root of the results' covariance, and which of them are not identified."""
        return changes[~self.long] / _STEP, (changes[self.long] != 0).any(axis=0)

    def summarize(self, estimate: np.ndarray, changes: np.ndarray, alpha: float) -> tuple:
        root, unknown = self.spread(changes)
        errors = np.where(unknown & np.isfinite(estimate), np.inf, np.linalg.norm(root, axis=0))
        half = -ndtri(alpha / 2) * errors
        return estimate, errors, estimate - half, estimate + half


class Sample(NamedTuple):
    """The posterior mean, and then some or all of the `whole` sample's draws.

    A function is nearly linear in the parameters, and its linear part is known at every draw. As a
    control variate, that part removes most of the error of taking only some.
    """

    rows: Float[np.ndarray, "S P"]
    whole: Float[np.ndarray, "draws P"]

    @property
    def share(self) -> float:
        return (len(self.rows) - 1) / len(self.whole)

    def _linear(self, changes: Float[np.ndarray, "S-1 n"]) -> tuple[np.ndarray, ...]:
        """The standardized parameters of these draws and of all, and the slopes in them."""
        scale = self.whole.std(axis=0)
        centre = self.rows[1:].mean(axis=0)
        some, whole = (
            (x - centre) / np.where(scale > 0, scale, 1) for x in (self.rows[1:], self.whole)
        )
        return some, whole, np.linalg.pinv(some, 1e-8) @ (changes - changes.mean(axis=0))

    def error(self, changes: Float[np.ndarray, "S-1 n"]) -> np.ndarray:
        """The relative error of each standard deviation that comes of leaving draws out."""
        some, _, slopes = self._linear(changes)
        excess = (changes - changes.mean(axis=0)) ** 2 - (some @ slopes) ** 2
        variance = excess.var(axis=0) * (1 - self.share) / len(changes)
        return np.sqrt(variance) / (2 * changes.var(axis=0))

    def summarize(self, estimate: np.ndarray, changes: np.ndarray, alpha: float) -> tuple:
        def moments(draws: np.ndarray) -> np.ndarray:
            ends = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0)
            return np.array([draws.mean(axis=0), draws.var(axis=0), *ends])

        found = moments(changes)
        if self.share < 1:
            some, whole, slopes = self._linear(changes)
            for first in range(0, slopes.shape[1], _COLUMNS):
                part = slice(first, first + _COLUMNS)
                found[:, part] += moments(whole @ slopes[:, part]) - moments(some @ slopes[:, part])
        mean, variance, *ends = found
        lower, upper = np.clip(ends, changes.min(axis=0), changes.max(axis=0))
        return estimate + mean, np.sqrt(np.maximum(variance, 0)), estimate + lower, estimate + upper


class Evaluated(NamedTuple):
    """A function's values at the rows. If they are rough, `estimate` is a finer first one."""

    spread: Delta | Sample
    values: Float[np.ndarray, "S n"]
    estimate: Float[np.ndarray, " n"] | None = None

    def table(self, index: pd.Index, alpha: float) -> pd.DataFrame:
        centre = self.values[0] if self.estimate is None else self.estimate
        with np.errstate(invalid="ignore"):
            changes = self.values[1:] - self.values[0]
            columns = self.spread.summarize(centre, changes, validation.level(alpha))
        names = ("estimate", "bse", "lower", "upper")
        return pd.DataFrame(dict(zip(names, columns, strict=True)), index)


def at_rows(
    fit: "Result", function: Callable[[pd.Series], Any], rows: np.ndarray
) -> tuple[Float[np.ndarray, "S n"], pd.Index]:
    """A user's function of the named parameters at each row, and the labels of its results."""
    if not callable(function):
        raise ModelError("Give a function of the parameters, such as lambda p: p['a'] / p['b'].")
    names = pd.Index(fit._specification.names)
    with np.errstate(all="ignore"):
        results = [function(pd.Series(row, names, copy=True)) for row in rows]
    first = results[0]
    if isinstance(first, Mapping):
        results = [list(result.values()) for result in results]
    try:
        values = np.array(results, float).reshape(len(rows), -1)
    except (TypeError, ValueError):
        raise ModelError(
            "The function must return a number, or a list, dict or Series of numbers, not "
            f"{first!r:.60}."
        ) from None
    labelled = isinstance(first, Mapping | pd.Series)
    return values, pd.Index(list(first.keys()) if labelled else range(values.shape[1]))


def transform(
    fit: "Result", function: Callable[[pd.Series], Any], *, alpha: float = 0.05
) -> pd.DataFrame:
    """Any function of the parameters, with its standard error and interval.

    Args:
        function: From a Series like `params` to a number, or to a list, dict or Series of them.
    """
    spread = next(fit._spreads(costly=False))
    values, labels = at_rows(fit, function, spread.rows)
    return Evaluated(spread, values).table(labels, alpha)
