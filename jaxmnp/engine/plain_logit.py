"""The multinomial logit in NumPy. It draws nothing, so compiling would cost more than it saves."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmnp.data import Design, Layout, dense_blocks
from jaxmnp.data.moments import Covariance, by_coefficient, cases_last

# The `Covariance.smallest_eigenvalue` down to which the information keeps nine digits.
_SMALLEST_EIGENVALUE = 1e-7


class Derivatives(NamedTuple):
    """The weighted log-likelihood, its gradient, and minus its Hessian."""

    value: float
    gradient: Float[np.ndarray, " F"]
    information: Float[np.ndarray, "F F"]


def probabilities(
    utility: Float[np.ndarray, "J n"],
    available: Bool[np.ndarray, "J n"],
    chosen: Int[np.ndarray, " n"],
) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, "J n"]]:
    """The log probability of each choice, and the probability of every alternative.

    The cases lie along the last axis, where NumPy is quickest.
    """
    utility = np.ascontiguousarray(np.where(available, utility, -np.inf))
    utility -= utility.max(axis=0)
    terms = np.exp(utility)
    total = terms.sum(axis=0)
    return utility[chosen, np.arange(len(chosen))] - np.log(total), terms / total


def derivatives(
    design: Design, layout: Layout, beta: Float[np.ndarray, " K"], basis: Float[np.ndarray, "K F"]
) -> Derivatives:
    """Along the columns of a `basis`. One that whitens the variables loses no digits."""
    value = 0.0
    gradient: Any = 0.0
    covariance = Covariance(layout)
    with np.errstate(all="ignore"):
        for rows, cases in cases_last(design):
            weight = design.weight[rows]
            chosen = design.chosen[rows]
            cases = cases.measured_from(chosen)
            logs, p = probabilities(cases.utility(layout, beta), cases.available, chosen)
            means = cases.means(p)
            covariance.add(cases, p, means, weight)
            is_chosen = np.arange(len(p))[:, None] == chosen
            value += float(weight @ logs)
            gradient += (cases.means(1.0 * is_chosen) - means) @ weight
    if covariance.smallest_eigenvalue(np.asarray(basis.any(axis=1))) < _SMALLEST_EIGENVALUE:
        return _from_dense_columns(design, layout, beta, basis)
    information = basis.T @ covariance.total() @ basis
    return Derivatives(value, by_coefficient(layout, gradient) @ basis, information)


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
        logs, p = probabilities(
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
