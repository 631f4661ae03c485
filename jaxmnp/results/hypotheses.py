"""Wald and likelihood-ratio tests."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxmnp.errors import ModelError, listing, suggestion, warn_of
from jaxmnp.results.uncertainty import Delta, at_rows

if TYPE_CHECKING:
    from jaxmnp.results.result import Result

Restrictions = str | Sequence[str] | Mapping[str, float] | Callable[[pd.Series], Any]

_BOUNDARY = (
    "A standard deviation of zero lies on the boundary of the model, where the chi-squared "
    "distribution does not hold. The p-value is too large: about double for one of them."
)


class Test(NamedTuple):
    """A χ² test. `simulation_error` is the standard error that simulation gives the statistic."""

    statistic: float
    df: int
    pvalue: float
    simulation_error: float = 0.0


def wald_test(fit: "Result", restrictions: Restrictions) -> Test:
    """Test that some parameters, or functions of them, are all zero.

    Args:
        restrictions: A name or a list of names; a mapping from names to the values to test; or a
            function of a Series like `params`, such as `lambda p: p["a"] - p["b"]`.
    """
    function, names = restrictions, fit._specification.names
    if not callable(function):
        listed = [function] if isinstance(function, str) else function
        wanted = dict(listed) if isinstance(listed, Mapping) else dict.fromkeys(listed, 0.0)
        for name in wanted.keys() - set(names):
            raise ModelError(
                f"{name!r} is not a parameter of this model. {suggestion(name, names)}"
            )
        if any(name in fit._specification.deviations and wanted[name] == 0 for name in wanted):
            warn_of([_BOUNDARY])

        def function(params: pd.Series) -> list[float]:
            return [params[name] - value for name, value in wanted.items()]

    delta = Delta.around(fit._params, fit._covariance)
    values, labels = at_rows(fit, function, delta.rows)
    root, unknown = delta.spread(values[1:] - values[0])
    errors = np.linalg.norm(root, axis=0)
    if not len(errors) or (unknown | ~(errors > 0)).any():
        raise ModelError(
            "Each restriction must involve parameters that have a standard error, and none that is "
            "fixed, on a boundary or not identified. Remove the others, or use lr_test()."
        )
    _, sizes, vectors = np.linalg.svd(root / errors, full_matrices=False)
    if len(sizes) < len(labels) or sizes[-1] < 1e-6:
        raise ModelError("Some of the restrictions follow from the others. Remove those.")
    statistic = float(np.sum((vectors @ (values[0] / errors) / sizes) ** 2))
    return Test(statistic, len(labels), float(chdtrc(len(labels), statistic)))


def lr_test(first: "Result", second: "Result") -> Test:
    """The likelihood-ratio test between two fits to the same data, in either order.

    The one with fewer parameters must be a special case of the other, which cannot be checked.
    """
    small, large = sorted((first, second), key=lambda fit: fit.df_model)
    for fit in (small, large):
        if fit.composite or fit._details.errors == "posterior":
            raise ModelError(
                "A likelihood-ratio test needs two maxima of ordinary likelihoods, not a posterior "
                "or a composite likelihood. Refit with SML(), or use wald_test()."
            )
    if not same_choices(small, large):
        raise ModelError("The two fits are not to the same choices and weights. Use the same data.")
    if (df := large.df_model - small.df_model) == 0:
        raise ModelError(
            "The two fits have as many parameters as each other, so neither is a special case of "
            "the other. Compare their `aic`, or their log_likelihood() on held-out data."
        )
    statistic = 2 * (large.llf - small.llf)
    error = 2 * float(np.hypot(small.simulation_error, large.simulation_error))
    messages = []
    if statistic < -3 * error - 0.02:
        messages.append(
            "The larger model fits worse, so the models are not nested, or it has not reached its "
            "maximum. The test means nothing."
        )
    if small._specification.is_logit != large._specification.is_logit:
        messages.append("A logit and a probit are not nested, so the test means nothing.")
    if not (small.converged and large.converged):
        messages.append("One of the fits did not converge, so the test means nothing.")
    if added := _free_deviations(large) - _free_deviations(small):
        messages.append(f"The larger model adds {listing(map(repr, sorted(added)))}. {_BOUNDARY}")
    if any(
        fit._details.clusters or (fit._data.weights is not None and not fit._details.frequencies)
        for fit in (small, large)
    ):
        messages.append(
            "The test ignores clusters, and reads weights as frequencies. Use wald_test(), which "
            "takes the fit's own standard errors."
        )
    warn_of(messages)
    return Test(max(statistic, 0.0), df, float(chdtrc(df, max(statistic, 0))), error)


def _free_deviations(fit: "Result") -> set[str]:
    free = np.array(fit._specification.names)[~fit._fixed].tolist()
    return set(fit._specification.deviations) & set(free)


def same_choices(first: "Result", second: "Result") -> bool:
    """Whether two fits have the same choices with the same weights, in any order."""

    def choices(fit: "Result") -> tuple[np.ndarray, np.ndarray]:
        counted = fit._weights > 0
        labels = np.array(fit._data.alternatives)[fit._data.chosen][counted]
        order = np.lexsort((fit._weights[counted], labels))
        return labels[order], fit._weights[counted][order]

    (labels, weights), (others, other_weights) = choices(first), choices(second)
    return bool(
        np.array_equal(labels, others)
        and np.allclose(weights, other_weights, atol=0)
        and np.isclose(first.llnull, second.llnull)
    )
