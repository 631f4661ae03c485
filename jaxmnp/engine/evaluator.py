"""The log probability of each unit of a block, for any model and simulator."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmnp.data import Layout
from jaxmnp.engine import base as engines
from jaxmnp.engine import mixed as mixture
from jaxmnp.engine import pairwise as composite
from jaxmnp.engine.base import Engine
from jaxmnp.engine.packing import Block, Packing, Plan
from jaxmnp.engine.pairs import Pairs
from jaxmnp.errors import ModelError
from jaxmnp.models.specification import Specification
from jaxmnp.models.utility import Values, utility
from jaxmnp.numerics.qmc import QMCDraws
from jaxmnp.runtime.blocks import gather_blocks
from jaxmnp.simulators import ghk
from jaxmnp.simulators.approximations.base import Approximation
from jaxmnp.simulators.base import Simulator


class Shared(NamedTuple):
    """What all blocks have in common. `values` has one row, or one for each slot of a block."""

    engine: Engine
    values: Values
    points: QMCDraws | None = None


def arrange(
    specification: Specification,
    layout: Layout,
    simulator: Simulator,
    width: int,
    order: Int[np.ndarray, " N"],
    panel: Int[np.ndarray, " N"] | None = None,
    pairs: Pairs | None = None,
    longest: int | None = None,
) -> tuple[Engine, Packing]:
    """The engine and the units, for cases in the given order. `panel` is None for single cases.

    `longest` is the most cases that one person has, on any host.
    """
    if not isinstance(simulator, Approximation):
        return engines.arrange(specification, layout, simulator, width, order, panel, longest)
    if panel is not None and pairs is None:
        raise ModelError(
            f"{type(simulator).__name__} cannot take all of a person's choices at once. Fit their "
            "pairs with MACML(), or use a simulator that draws."
        )
    return composite.arrange(specification, layout, simulator, width, order, pairs)


def _choices(shared: Shared, block: Block) -> ghk.Choices:
    engine, values, _ = shared
    cases = jax.tree.map(lambda x: x[:, 0], block.design)
    mean = utility(values.coefficients, engine.utilities.layout, cases)
    covariance = jnp.broadcast_to(values.covariance, (*mean.shape, mean.shape[1]))
    if engine.roles.folded:
        f = jax.vmap(lambda v, d: engine.utilities.loadings(v, d, engine.roles.folded)[0])(
            values.rows(len(mean)), block.design
        )
        covariance += f @ f.swapaxes(1, 2)
    return ghk.Choices(mean, covariance, cases.chosen, block.plan.rivals[:, 0])


def plan(shared: Shared, block: Block) -> Plan:
    """The plan that suits these values."""
    simulator = shared.engine.simulator
    if not shared.engine.adapts:
        return block.plan
    if isinstance(shared.engine, composite.Composite):
        return shared.engine.plan(shared.values, block)
    if shared.engine.direct and isinstance(simulator, ghk.GHK):
        rivals, tilt = ghk.plan(simulator, _choices(shared, block))
        return block.plan._replace(rivals=rivals[:, None], tilt=tilt)
    return mixture.plan(shared.engine, shared.values, block, shared.points)


def planned(shared: Shared, blocks: Block) -> Block:
    """Blocks in the host's memory, each with the plan that suits these values."""
    if not shared.engine.adapts:
        return blocks
    return blocks._replace(plan=gather_blocks(plan, shared, blocks, "warm"))


def log_probabilities(shared: Shared, block: Block) -> Float[Array, " B"]:
    """Under the block's plan. Each slot of a person has the value for all their choices."""
    return with_effective_draws(shared, block)[0]


def with_effective_draws(
    shared: Shared, block: Block
) -> tuple[Float[Array, " B"], Float[Array, " B"] | None]:
    """The log probabilities, and where η is drawn, the effective sample sizes."""
    engine, values, points = shared
    if isinstance(engine, composite.Composite):
        return engine.log_probabilities(values, block), None
    assert points is not None
    if engine.direct:
        choices = _choices(shared, block)
        return ghk.planned_log_probability(choices, block.plan.tilt, points, block.place), None
    mean = mixture.simulate(engine, values, block, points)
    return mean.log, mean.effective_draws if engine.roles.outer else None
