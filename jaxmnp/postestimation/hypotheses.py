"""Wald and likelihood-ratio tests."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxmnp.data.choice_data import variables_of
from jaxmnp.data.counts import as_choices
from jaxmnp.data.names import resolved
from jaxmnp.errors import ModelError, listing, warn_of
from jaxmnp.models.specification import Specification
from jaxmnp.postestimation.inference import few_groups
from jaxmnp.postestimation.uncertainty import Delta, at_rows

if TYPE_CHECKING:
    from jaxmnp.results.result import Result

Restrictions = str | Sequence[str] | Mapping[str, float] | Callable[[pd.Series], Any]

_BOUNDARY = (
    "A variance or a random term of zero, or a correlation at its limit, lies on the boundary of "
    "the model, where the chi-squared distribution does not hold. The p-value is too large: about "
    "double for one parameter."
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
        named = [function] if isinstance(function, str) else function
        pairs = named.items() if isinstance(named, Mapping) else [(name, 0.0) for name in named]
        wanted = resolved(pairs, names, "{} is not a parameter of this model.")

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
    messages = [_BOUNDARY] if _tests_boundary(fit, function, values[0], errors) else []
    warn_of([*messages, *_weak_ground(fit)])
    statistic = float(np.sum((vectors @ (values[0] / errors) / sizes) ** 2))
    return Test(statistic, len(labels), float(chdtrc(len(labels), statistic)))


def _boundaries(specification: Specification) -> list[dict[int, float]]:
    """Ways to put parameters, by position, on the boundary of the model."""
    first = len(specification.names) - len(specification.term_parameters)
    found = [
        {k: 0.0}
        for k, (row, column) in enumerate(specification.entries, len(specification.coefficients))
        if row == column
    ]
    for k, parameter in enumerate(specification.term_parameters):
        if parameter.is_sd:
            found.append({first + k: 0.0})
        elif parameter.signs == (k,):
            # A factor vanishes when all its loadings do.
            same = (
                j for j, other in enumerate(specification.term_parameters) if other.signs == (k,)
            )
            found.append({first + j: 0.0 for j in same})
        elif np.isfinite(parameter.limit):
            found += [{first + k: side * np.round(parameter.limit)} for side in (1, -1)]
    return found


def _tests_boundary(
    fit: "Result", function: Callable[[pd.Series], Any], values: np.ndarray, errors: np.ndarray
) -> bool:
    """Whether the restrictions that some boundary involves all hold there."""
    points = _boundaries(fit._specification)
    zeros = {k: 0.0 for point in points for k, value in point.items() if value == 0}
    for point in [*points, zeros]:
        row = fit._params.copy()
        row[list(point)] = list(point.values())
        try:
            there = at_rows(fit, function, row[None])[0][0]
        except (ArithmeticError, ValueError):
            continue
        involved = there != values
        enough = involved.sum() >= (row != fit._params).sum() > 0
        if enough and (np.abs(there[involved]) < 1e-6 * errors[involved]).all():
            return True
    return False


def _weak_ground(fit: "Result") -> list[str]:
    """What about a fit makes any test on it unreliable."""
    details = fit._details
    people = int(fit._totals.people) if details.by_person else None
    messages = list(few_groups(details.clusters, people, fit.df_model, details.errors))
    if any("on the boundary of the model" in warning for warning in fit.warnings):
        messages.append(
            "The estimate lies on the boundary of the model, where the chi-squared distribution "
            "holds only roughly. Hold or drop the parameters that the fit's warning names."
        )
    return messages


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
    statistic = 2 * (large.llf / large._weight_unit - small.llf / small._weight_unit)
    error = 2 * math.hypot(*(fit.simulation_error / fit._weight_unit for fit in (small, large)))
    messages = []
    if statistic < -3 * error - 0.02:
        messages.append(
            "The larger model fits worse, so the models are not nested, or it has not reached its "
            "maximum. The test means nothing."
        )
    if small._specification.kernel.is_normal != large._specification.kernel.is_normal:
        messages.append("A logit and a probit are not nested, so the test means nothing.")
    if not (small.converged and large.converged):
        messages.append("One of the fits did not converge, so the test means nothing.")
    if added := _freed_from_boundary(small, large):
        messages.append(f"The larger model adds {listing(map(repr, sorted(added)))}. {_BOUNDARY}")
    if any(
        fit._details.clusters or (fit._data.weights is not None and not fit._details.frequencies)
        for fit in (small, large)
    ):
        messages.append(
            "The test ignores clusters, and reads weights as frequencies. Use wald_test(), which "
            "takes the fit's own standard errors."
        )
    warn_of([*messages, *_weak_ground(large)])
    return Test(max(statistic, 0.0), df, float(chdtrc(df, max(statistic, 0))), error)


def _freed_from_boundary(small: "Result", large: "Result") -> set[str]:
    """The larger model's free parameters that the smaller one lacks, or holds on a boundary."""
    names = large._specification.names
    found: set[str] = set()
    held = small.params[small._fixed]
    for point in _boundaries(large._specification):
        free = {names[k]: value for k, value in point.items() if not large._fixed[k]}
        # A variance of the kernel that the smaller model lacks is set by its structure, not zero.
        absent = [
            name not in small.params and value == 0 and not name.startswith("cov.")
            for name, value in free.items()
        ]
        there = [np.isclose(held.get(name, np.nan), x, 2e-3, 0) for name, x in free.items()]
        if all(np.logical_or(absent, there)):
            found |= free.keys()
    return found


def same_choices(first: "Result", second: "Result") -> bool:
    """Whether two fits have the same choices with the same weights, in any order.

    Sampling weights may differ in their units.
    """

    def choices(fit: "Result") -> tuple[np.ndarray, np.ndarray]:
        data = as_choices(fit._data).data
        weights = (np.ones(len(data)) if data.weights is None else data.weights) / fit._weight_unit
        labels = variables_of(data).own_ids[np.arange(len(data)), data.chosen].astype(str)
        order = np.lexsort((weights, labels))
        order = order[weights[order] > 0]
        return labels[order], weights[order]

    (labels, weights), (others, other_weights) = choices(first), choices(second)
    return bool(
        np.array_equal(labels, others)
        and np.allclose(weights, other_weights, atol=0)
        and np.isclose(first.llnull / first._weight_unit, second.llnull / second._weight_unit)
    )
