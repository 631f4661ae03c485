"""The probability of every alternative in every case."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmnp import options
from jaxmnp.data import Design, Layout
from jaxmnp.models.specification import Values, utility
from jaxmnp.numerics.blocks import block_positions, gather_blocks
from jaxmnp.numerics.points import make_points
from jaxmnp.simulators import ghk

_DRAWS = 1024
# Pairs of a case and an alternative, times the alternatives, to hold at a time.
_CELLS = 2**22


def _block(shared: tuple, block: tuple) -> Float[Array, " B"]:
    (simulator, covariance, points), (mean, chosen, rivals) = shared, block
    covariance = jnp.broadcast_to(covariance, (len(mean), *covariance.shape))
    orthant = ghk.Choices(mean, covariance, chosen, rivals).orthant()
    return ghk.log_probability(simulator, orthant, points)


def probabilities(
    values: Values, layout: Layout, design: Design, simulator: ghk.GHK | None, seed: int
) -> Float[np.ndarray, "N J"]:
    """Simulated probabilities, scaled to sum to 1 in each case.

    All cases get the same draws, so a case's probabilities do not depend on the other cases, and
    the difference between two scenarios has little noise.
    """
    simulator, rng = ghk.checked_simulator(simulator), options.generator(seed, "predict")
    cases, count = design.available.shape
    logs, step = np.full((cases, count), -np.inf), max(1, _CELLS // count**2)
    with jax.enable_x64(True):
        # As many dimensions as any case could need, so that the draws don't depend on the data.
        points = make_points(simulator.points, count - 2, simulator.draws or _DRAWS, rng)
        for first in range(0, cases, step):
            part = Design(*(array[first : first + step] for array in design))
            mean = utility(values.coefficients[None], layout, part)
            case, chosen = np.nonzero(part.available)
            pairs = (mean[case], chosen, ghk.list_rivals(part.available[case], chosen))
            positions = block_positions(np.arange(len(case)))
            blocks = tuple(array[positions] for array in pairs)
            found = gather_blocks(_block, (simulator, values.covariance, points), blocks)
            logs[first + case, chosen] = found.ravel()[: len(case)]
    shares = np.exp(logs - logs.max(axis=1, keepdims=True))
    return shares / shares.sum(axis=1, keepdims=True)
