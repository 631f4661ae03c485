"""Fits and studies, compared with the maximum of the exact likelihood."""

from typing import Any, NamedTuple

import numpy as np

import jaxmnp as jm
from jaxmnp.checks.comparison import Comparison
from jaxmnp.checks.exact import Maximum
from jaxmnp.checks.examples import Example
from jaxmnp.estimators.method import Method

_REPLICATIONS = 2
# In standard errors: the furthest that a study's estimate may be from the truth.
_MOST_Z = 6


class Limits(NamedTuple):
    """The gaps that are allowed.

    Attributes:
        estimates: The gap in an estimate, in standard errors.
        errors: The gap in a standard error, as a share of that standard error.
        log_likelihood: The gap from the exact log-likelihood at the fit's own estimates.
    """

    estimates: float
    errors: float
    log_likelihood: float


# Only rounding and the end of the search separate a closed-form fit from the exact one.
CLOSED_FORM = Limits(0.02, 0.01, 0.02)
# The seed gives every device the same draws, so the simulation error is not a matter of chance.
SIMULATED = Limits(0.05, 0.02, 0.25)
# A large sample takes fewer draws, and its standard errors are smaller.
LARGE = Limits(0.15, 0.02, 1.0)
# Rounding sends a Markov chain another way on each device. Monte Carlo error is about 0.05 standard
# errors, and a posterior's mean lies up to 0.2 from the maximum.
SAMPLED = Limits(0.5, 0.2, 0.25)


def fit(
    method: Method, limits: Limits, example: Example, precision: str, copies: int = 1
) -> list[Comparison]:
    """Compare a fit with the exact maximum. A `precision` of "default" is not passed to `fit`."""
    options: dict[str, Any] = {} if precision == "default" else {"precision": precision}
    result = jm.fit(example.model, example.data(copies), method, progress=False, **options)
    params = result.params[example.names].to_numpy()
    errors = result.bse[example.names].to_numpy()
    exact_value = copies * example.log_probabilities(params).sum()
    best, information, outer = example.maximum(example.chosen)
    known = Maximum(best, copies * information, copies * outer)
    # A short chain's R-hat would fail by chance.
    has_converged = result.converged or isinstance(result, jm.Posterior)
    return [
        *_with_maximum(params, errors, known, method, limits),
        Comparison.of("log-likelihood", result.llf, exact_value, limits.log_likelihood),
        Comparison.that("the fit did not converge", has_converged),
    ]


def study(method: Method, limits: Limits, example: Example, precision: str) -> list[Comparison]:
    data = example.data()
    table = jm.study(
        example.model,
        data,
        example.truth,
        method,
        replications=_REPLICATIONS,
        estimates=True,
        precision=precision,
        progress=False,
    )
    comparisons = [Comparison.that("a replication did not converge", table["converged"].all())]
    for seed in range(_REPLICATIONS):
        rows = table[table["replication"] == seed].set_index("parameter").loc[example.names]
        chosen = jm.simulate(example.model, data, example.truth, seed=seed).chosen
        assert chosen is not None
        known = example.maximum(chosen)
        params = rows["estimate"].to_numpy()
        comparisons += _with_maximum(params, rows["bse"].to_numpy(), known, method, limits)
        # The known maximum cannot show whether the choices were drawn from the right model.
        truth = example.true_vector
        comparisons.append(Comparison.of("truth, in s.e.", params, truth, _MOST_Z, known.errors))
    return comparisons


def _with_maximum(
    params: np.ndarray, errors: np.ndarray, known: Maximum, method: Method, limits: Limits
) -> list[Comparison]:
    known_errors = known.sandwich_errors if isinstance(method, jm.MACML) else known.errors
    return [
        Comparison.of("estimates, in s.e.", params, known.params, limits.estimates, known.errors),
        Comparison.of("s.e., relative", errors, known_errors, limits.errors, known_errors),
    ]
