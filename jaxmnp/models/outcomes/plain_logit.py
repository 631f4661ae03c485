"""The multinomial logit in NumPy. It draws nothing, so compiling seldom saves any time."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmnp.data import Design, Layout, dense_blocks
from jaxmnp.data.moments import Covariance, by_coefficient, cases_last
from jaxmnp.models.outcomes import device_logit
from jaxmnp.numerics import logit

# The `Covariance.smallest_eigenvalue` down to which the information keeps nine digits.
_SMALLEST_EIGENVALUE = 1e-7


class Derivatives(NamedTuple):
    """The weighted log-likelihood, its gradient, and minus its Hessian."""

    value: float
    gradient: Float[np.ndarray, " F"]
    information: Float[np.ndarray, "F F"]


def derivatives(
    design: Design, layout: Layout, beta: Float[np.ndarray, " K"], basis: Float[np.ndarray, "K F"]
) -> Derivatives:
    """The derivatives along a `basis`. A basis that whitens the variables loses no digits."""
    sums = device_logit.sums if device_logit.saves_time(design) else _sums
    with np.errstate(all="ignore"):
        value, gradient, covariance = sums(design, layout, beta)
    if covariance.smallest_eigenvalue(np.asarray(basis.any(axis=1))) < _SMALLEST_EIGENVALUE:
        return _from_dense_columns(design, layout, beta, basis)
    information = basis.T @ covariance.total() @ basis
    return Derivatives(value, by_coefficient(layout, gradient) @ basis, information)


def _sums(
    design: Design, layout: Layout, beta: Float[np.ndarray, " K"]
) -> tuple[float, Float[np.ndarray, " _"], Covariance]:
    """The log-likelihood, its gradient in the order of `Cases.means`, and the information."""
    value = 0.0
    gradient: Any = 0.0
    covariance = Covariance(layout)
    for rows, cases in cases_last(design):
        weight = design.weight[rows]
        chosen = design.chosen[rows]
        cases = cases.measured_from(chosen)
        logs, p = logit.probabilities(cases.utility(layout, beta), cases.available, chosen)
        means = cases.means(p)
        covariance.add(cases, p, means, weight)
        is_chosen = np.arange(len(p))[:, None] == chosen
        value += float(weight @ logs)
        gradient += (cases.means(1.0 * is_chosen) - means) @ weight
    return value, gradient, covariance


def _from_dense_columns(
    design: Design, layout: Layout, beta: Float[np.ndarray, " K"], basis: Float[np.ndarray, "K F"]
) -> Derivatives:
    """The slower way, which keeps its digits for nearly collinear columns and separated data."""
    size = basis.shape[1]
    value = 0.0
    gradient = np.zeros(size)
    information = np.zeros((size, size))
    for cases, block in dense_blocks(design, layout, cases_adjacent=True):
        x = block.T
        weight = design.weight[cases]
        chosen = design.chosen[cases]
        x -= x[:, chosen, np.arange(len(chosen))][:, None]
        flat = x.reshape(len(x), -1)
        logs, p = logit.probabilities(
            (beta @ flat).reshape(x.shape[1:]), design.available[cases].T, chosen
        )
        z = (basis.T @ flat).reshape(size, *x.shape[1:])
        mean = np.einsum("fjn,jn->fn", z, p)
        z -= mean[:, None]
        z *= np.sqrt(p * weight)
        scaled = z.reshape(size, p.size)
        value += float(weight @ logs)
        gradient -= mean @ weight
        information += scaled @ scaled.T
    return Derivatives(value, gradient, information)
