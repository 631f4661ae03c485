"""Units of θ in which a gradient method can train a neural network.

An element of θ usually has the unit that moves utility by 1. A network's weight hardly moves
utility at the start, so its unit would be in the hundreds, and Adam's equal steps in all the
weights would saturate the network. `fit`'s search knows the curvature, and has no such trouble.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxmnp.estimators.problem import Problem


def with_network_units(problem: Problem) -> Problem:
    """If a `Utility` has several matrices, no element of its arrays gets a unit above 1."""
    function = problem.model.utility
    if function is None or sum(np.ndim(leaf) == 2 for leaf in jax.tree.leaves(function.start)) < 2:
        return problem
    parameterization = problem.parameterization
    transform: Any = parameterization.transforms.utility
    in_arrays = np.array(["[" in name for name in problem.specification.blocks.utility.names])
    units = np.abs(transform.basis[in_arrays]).max(axis=0, initial=1)
    rescaled = replace(
        transform, basis=transform.basis / units, whitening=transform.whitening * units[:, None]
    )
    factors = np.ones(len(problem.start))
    parameterization.split(factors).utility[:] = units
    return replace(
        problem,
        parameterization=parameterization.with_transforms(utility=rescaled),
        start=problem.start * factors,
        automatic_start=problem.automatic_start * factors,
    )
