"""The multinomial logit in NumPy. It draws nothing, so compiling would cost more than it saves."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmnp.data import Design, Layout, dense_blocks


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
