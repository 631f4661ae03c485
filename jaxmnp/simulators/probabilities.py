"""The log probability of each unit of a block, for any model and simulator."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmnp.models.utilities import Values, utility
from jaxmnp.numerics.points import Points
from jaxmnp.simulators import ghk, mixture
from jaxmnp.simulators.engine import Engine
from jaxmnp.simulators.units import Block, Plan


class Shared(NamedTuple):
    """What all blocks have in common. `values` has one row, or one for each slot of a block."""

    engine: Engine
    values: Values
    points: Points | None = None


def _choices(shared: Shared, block: Block) -> ghk.Choices:
    engine, values, _ = shared
    cases = jax.tree.map(lambda x: x[:, 0], block.design)
    mean = utility(values.coefficients, engine.utilities.layout, cases)
    covariance = jnp.broadcast_to(values.covariance, (*mean.shape, mean.shape[1]))
    if engine.roles.folded:
        each = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(mean), *x.shape[1:])), values)
        f = jax.vmap(lambda v, d: engine.utilities.loadings(v, d, engine.roles.folded)[0])(
            each, block.design
        )
        covariance += f @ f.swapaxes(1, 2)
    return ghk.Choices(mean, covariance, cases.chosen, block.plan.rivals[:, 0])


def plan(shared: Shared, block: Block) -> Plan:
    """The plan that suits these values."""
    simulator = shared.engine.simulator
    if not shared.engine.adapts:
        return block.plan
    if shared.engine.direct and isinstance(simulator, ghk.GHK):
        rivals, tilt = ghk.plan(simulator, _choices(shared, block))
        return block.plan._replace(rivals=rivals[:, None], tilt=tilt)
    return mixture.plan(shared.engine, shared.values, block)


def log_probabilities(shared: Shared, block: Block) -> Float[Array, " B"]:
    """Under the block's plan. Each slot of a person has the value for all their choices."""
    engine, values, points = shared
    assert points is not None
    if engine.direct:
        return ghk.planned_log_probability(
            _choices(shared, block), block.plan.tilt, points, block.place
        )
    return mixture.log_probabilities(engine, values, block, points)
