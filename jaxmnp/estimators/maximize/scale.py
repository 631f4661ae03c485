"""A likelihood that keeps rising as the scale of utility grows, and so has no maximum.

The kernel's errors fix the scale. If the random terms explain the choices better without them, all
coefficients and standard deviations grow together, for ever smaller gains.
"""

from collections.abc import Sequence

import numpy as np

from jaxmnp.estimators.maximize.evaluation import Vector
from jaxmnp.estimators.maximize.tolerances import INSIGNIFICANT_LOSS
from jaxmnp.estimators.maximize.validation_draws import Visit
from jaxmnp.estimators.problem import Problem
from jaxmnp.numerics.named import Named

# The size of utility, in units of the kernel's errors, at which the search stops. The errors then
# have under 1% of the variance.
LIMIT = 20.0
# From this size on, a growing scale is the likely cause of a search that failed.
LARGE = 5.0


def size(problem: Problem, theta: Vector) -> float:
    """About how large the largest term of utility is, in units of the kernel's errors."""
    specification = problem.specification
    parameterization = problem.parameterization
    blocks = parameterization.split(theta)
    free = np.isnan(specification.split(problem.fixed).coefficients)
    is_log = specification.coefficient_block.log_signs[free] != 0
    sizes = np.where(is_log, np.exp(np.minimum(blocks.coefficients, 100)), blocks.coefficients)
    parameters = [specification.term_parameters[k] for k in np.asarray(parameterization.terms.free)]
    # Standard deviations and loadings: the only parameters with a sign but no limit.
    scales = [bool(p.signs) and p.limit == np.inf for p in parameters]
    largest = np.abs(np.append(sizes, blocks.terms[np.array(scales, bool)])).max(initial=0)
    # The coefficients are for variables of zero, and so a factor is taken at the variables' means.
    added = problem.mean_added
    names = set(added.names).intersection(blocks.names)
    values = Named((x, np.asarray(parameterization.transforms[x](blocks[x]))) for x in names)
    with np.errstate(over="ignore"):
        factors = [index.case_factor(values, added) for index in specification.indices]
    return float(largest * min(np.prod(factors), np.exp(100)))


def _grows_only_in_money(problem: Problem) -> bool:
    """Whether a large θ is due to `wtp=`, in a model with nothing to replace the kernel's errors.

    Values in money grow as the price's coefficient shrinks, while utility stays the same.
    """
    specification = problem.specification
    has_other_errors = specification.random or problem.parameterization.covariance.size
    return bool(specification.units) and not has_other_errors


def keeps_rising(
    problem: Problem, current: Visit, visited: Sequence[Visit], least_size: float
) -> bool:
    """Whether the highest point so far has the `least_size`, and doubling it gained little."""
    reached = size(problem, current.theta)
    if reached < least_size or problem.separated.any() or _grows_only_in_money(problem):
        return False
    smaller = [seen.value for seen in visited if size(problem, seen.theta) <= reached / 2]
    return bool(smaller) and current.value < max(smaller) + INSIGNIFICANT_LOSS
