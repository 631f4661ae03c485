"""A second search in willingness-to-pay space, from the same model's maximum in units of utility.

A value in money passes through infinity where the price's coefficient crosses zero, so no search
in money can cross there. A search in units of utility can.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxmnp import validation
from jaxmnp.errors import ModelError
from jaxmnp.estimators.method import FitContext, Method, is_higher
from jaxmnp.estimators.problem import Problem
from jaxmnp.estimators.sml import SML
from jaxmnp.models.parts.function import FunctionPart, as_seen
from jaxmnp.numerics.devices import computing
from jaxmnp.results.result import Result
from jaxmnp.runtime.progress import Progress

# About this many cases are enough to put a Utility's parameters in money.
_CASES = 256


def fit_with_either_sign(
    problem: Problem, method: Method, seed: int, errors: str, groups: Any, progress: Progress
) -> Result:
    """Estimate, and search again if the price's coefficient may have kept the wrong sign."""

    def estimate(problem: Problem, method: Method) -> Result:
        rng = validation.generator(seed, "fit")
        return method._estimate(FitContext(problem, errors, groups, rng, progress))

    first = estimate(problem, method)
    if not _may_be_trapped(problem, method, first):
        return first
    try:
        in_utility = estimate(_in_utility(problem), method)
        same_signs = (_price_signs(in_utility, problem) == _price_signs(first, problem)).all()
        if same_signs and not is_higher(in_utility, first):
            return first
        restarted = _started_from(in_utility, problem)
    except ModelError:
        # Some models are identified only by their random terms, or by a value fixed in money.
        return first
    if isinstance(method, SML):
        method = replace(method, starts=1)
    second = estimate(restarted, method)
    return second if is_higher(second, first) else first


def _may_be_trapped(problem: Problem, method: Method, result: Result) -> bool:
    specification = problem.specification
    if not specification.units or problem.separated.any():
        return False
    (price,) = specification.units
    if specification.log_signs[price]:
        return False
    is_free = np.isnan(problem.fixed[specification.class_positions[:, price]]).any()
    # A user who limits the search gets the point at which it ends.
    if not is_free or getattr(method, "max_iterations", None) is not None:
        return False
    if not specification.has_classes:
        return not result.converged
    # Latent classes can converge to a lower maximum, at which all prices have the start's sign.
    return not (problem.has_start and result.converged and len(result.start_llfs) <= 1)


def _price_signs(result: Result, problem: Problem) -> Float[np.ndarray, " C"]:
    (price,) = problem.specification.units
    positions = result._fitted.specification.class_positions[:, price]
    return np.sign(result._fitted.params[positions])


def _fixed(problem: Problem) -> dict[str, float]:
    pairs = zip(problem.specification.names, problem.fixed, strict=True)
    return {name: float(value) for name, value in pairs if not np.isnan(value)}


def _in_utility(problem: Problem) -> Problem:
    """The problem without `wtp=`, random terms, or the fixed values that are in money."""
    specification = problem.specification
    names = specification.split(np.array(specification.names))
    block = specification.coefficient_block
    (price,) = specification.units
    in_money = names.coefficients[block.columns != price]
    logs = names.coefficients[block.log_signs != 0]
    fixed = {
        name: value
        for name, value in _fixed(problem).items()
        if name not in (*names.terms, *logs) and (value == 0 or name not in in_money)
    }
    return problem.prepared_again(replace(problem.model, wtp=None, random=()), None, fixed)


def _started_from(in_utility: Result, problem: Problem) -> Problem:
    """The problem in money, with the fit in units of utility as its start."""
    fitted = in_utility._fitted
    specification = fitted.specification
    one = specification.one_class
    (price,) = problem.specification.units
    params = fitted.params.copy()
    for positions in specification.class_positions:
        places = one.split(positions)
        estimates = one.split(fitted.params[positions])
        if money := -estimates.coefficients[price]:
            params[places.coefficients] = estimates.coefficients / money
            params[places.coefficients[price]] = -money
            if one.part(FunctionPart):
                params[places.utility] = _utility_in_money(problem, estimates.utility, money)
    # The parameter of a coefficient of one sign is a logarithm, and starts as usual.
    block = problem.specification.coefficient_block
    logs = {name for name, sign in zip(block.names, block.log_signs, strict=True) if sign}
    pairs = zip(specification.names, params, strict=True)
    start = {name: float(value) for name, value in pairs if name not in logs}
    around = None if specification.has_classes else one.split(fitted.params).coefficients
    return problem.prepared_again(problem.model, start, _fixed(problem), around)


def _utility_in_money(
    problem: Problem, params: Float[np.ndarray, " U"], money: float
) -> Float[np.ndarray, " U"]:
    """The parameters at which the `Utility` is nearest to its values at `params`, over `money`."""
    from scipy.optimize import least_squares

    design = problem.design.take(problem.order[:: max(1, len(problem.order) // _CASES)])
    seen = as_seen(problem.specification, design).available
    assert problem.model.utility is not None
    function = jax.jit(problem.model.utility._evaluate)

    def differences(values: np.ndarray) -> np.ndarray:
        with computing():
            added = np.asarray(function(values, design.columns, seen), float)
        return (added - added.mean(axis=1, where=design.available, keepdims=True))[design.available]

    target = differences(params)

    def errors(values: np.ndarray) -> np.ndarray:
        return money * differences(values) - target

    # A parameter that multiplies the function is divided by `money`, and any other stays. Choosing
    # between the two for each parameter gets near the answer, whatever the units of the price.
    start = params
    for k in range(len(params)):
        divided = np.where(np.arange(len(params)) == k, start / money, start)
        with np.errstate(all="ignore"):
            if np.linalg.norm(errors(divided)) < np.linalg.norm(errors(start)):
                start = divided
    if not np.isfinite(errors(start)).all():
        return params
    return np.array(problem.hosts.each_value(least_squares(errors, start, x_scale="jac").x)[0])
