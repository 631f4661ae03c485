"""The probability of every alternative in every case."""

import warnings

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxmnp import options
from jaxmnp.data import Design, Layout
from jaxmnp.errors import FitWarning
from jaxmnp.models.specification import Specification
from jaxmnp.numerics.blocks import gather_blocks
from jaxmnp.numerics.points import make_points
from jaxmnp.simulators import engine, probabilities
from jaxmnp.simulators.base import Simulator
from jaxmnp.simulators.units import Block

_DRAWS, _LEAST_DRAWS = 1024, 32
# Cells of the design to hold at a time, with each case repeated for each of its alternatives.
_CELLS = 2**23


def _block(shared: probabilities.Shared, block: Block) -> Float[Array, " B"]:
    block = block._replace(plan=probabilities.plan(shared, block), place=0 * block.place)
    return probabilities.log_probabilities(shared, block)


def predict(
    specification: Specification,
    params: Float[np.ndarray, "S P"],
    layout: Layout,
    design: Design,
    simulator: Simulator | None,
    seed: int,
) -> Float[np.ndarray, "N J"]:
    """Simulated probabilities over the whole population, scaled to sum to 1 in each case.
    They are the mean over the rows of `params`, which share the default number of draws.

    All cases get the same draws, so a case's probabilities do not depend on the other cases, and
    the difference between two scenarios has little noise.
    """
    simulator = engine.choose(simulator, specification)
    draws = simulator.draws or max(_LEAST_DRAWS, _DRAWS // len(params))
    cases, count = design.available.shape
    logs = np.full((cases, count), -np.inf)
    step = max(1, _CELLS // (count * (count + sum(part[0].size for part in design))))
    with jax.enable_x64(True):
        for first in range(0, cases, step):
            case, chosen = np.nonzero(design.available[first : first + step])
            pairs = Design(*(part[first + case] for part in design))._replace(
                chosen=chosen.astype(np.int32)
            )
            # As many rivals as any case could have, so that the draws don't depend on the data.
            order, rng = np.arange(len(case)), options.generator(seed, "predict")
            joined, units = probabilities.arrange(
                specification, layout, simulator, count - 1, order
            )
            blocks, total = jax.device_put(joined.blocks(pairs, units)), -np.inf
            for vector in params:
                values = jax.tree.map(lambda x: x[None], specification.values(vector))
                points = make_points(simulator.points, joined.dimension, draws, rng)
                found = gather_blocks(_block, probabilities.Shared(joined, values, points), blocks)
                total = np.logaddexp(total, found.ravel()[: len(case)])
            logs[first + case, chosen] = total
    if (missed := np.isneginf(logs).all(axis=1)).any():
        warnings.warn(
            f"In {missed.sum():,} case(s) the simulator's draws missed every alternative, so the "
            "probabilities are NaN. Raise its draws, or use a smooth simulator such as GHK().",
            FitWarning,
            stacklevel=3,
        )
        logs[missed] = np.nan
    shares = np.exp(logs - logs.max(axis=1, keepdims=True))
    return shares / shares.sum(axis=1, keepdims=True)
