"""A block's log probabilities by an analytic approximation: of cases, or of pairs of occasions."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmnp.data import Design, Layout
from jaxmnp.engine import mixed as mixture
from jaxmnp.engine import packing as units
from jaxmnp.engine.base import Engine, Roles
from jaxmnp.engine.pairs import Pairs, paired_units
from jaxmnp.models.specification import Specification
from jaxmnp.models.utility import Values
from jaxmnp.runtime.blocks import BLOCK
from jaxmnp.simulators.approximations.base import Approximation, Events
from jaxmnp.simulators.base import ConditionalProbability, Occasion

# Blocks shrink to hold about this many bivariate probabilities, or entries of covariances.
_WORK = 2**19


def _unused(*arguments: object) -> Array:
    raise NotImplementedError


def _no_draws(rivals: int) -> int:
    return 0


# The logit's own errors are not in the normal covariance.
_RULES = {
    False: ConditionalProbability(_unused, _no_draws),
    True: ConditionalProbability(_unused, _no_draws, jnp.zeros_like),
}


class _Plan(NamedTuple):
    """`Plan.rivals`, the orders of each unit's events, and any pairs of slots with weights."""

    rivals: Int[Array, "B 1 D"]
    order: Int[Array, "orders E units"]
    pairs: tuple[Int[Array, "2 P"], Float[Array, " P"]] | None


class Composite(Engine):
    """An engine whose slots each hold one occasion. Its outer terms are those that people keep."""

    simulator: Approximation
    logit: bool = eqx.field(static=True)

    @property
    def adapts(self) -> bool:
        return self.simulator._orders > 0

    @property
    def dimension(self) -> int:
        return 0

    def blocks(self, design: Design, arranged: units.Packing) -> units.Block:
        block, pairs = units.make_blocks(design, arranged, self.width, 0, 0), arranged.pairs
        events = np.arange(self.width * (1 + self.panel), dtype=np.int32)[:, None]
        count = (block.weight if pairs is None else pairs[1]).shape[1]
        order = np.tile(events, (len(block.weight), self.simulator._orders, 1, count))
        return block._replace(plan=_Plan(block.plan.rivals, order, pairs))  # type: ignore[arg-type]

    def _events(self, values: Values, block: units.Block) -> Events:
        slots, active = mixture.slots_of(self, values, block)
        gap, levels, kept, active = (
            x[:, 0] for x in (slots.gap, slots.covariance, slots.outer, active)
        )
        covariance = jax.vmap(Occasion.differenced)(Occasion(gap, levels, active))
        covariance += (kept[:, :, None] * kept[:, None]).sum(-1)
        arrays = (jnp.moveaxis(x, 0, -1) for x in (-gap, covariance, active, kept))
        pairs = block.plan.pairs  # type: ignore[attr-defined]
        return Events(*arrays, None if pairs is None else pairs[0], self.logit)  # type: ignore

    def plan(self, values: Values, block: units.Block) -> units.Plan:
        order = self.simulator._order(self._events(values, block)).astype(jnp.int32)
        return block.plan._replace(order=order)  # type: ignore[call-arg]

    def log_probabilities(self, values: Values, block: units.Block) -> Float[Array, " B"]:
        """A pair's weighted log probability goes to the slot of its first occasion."""
        _, order, pairs = block.plan  # type: ignore[misc]
        logs = self.simulator._log_probability(self._events(values, block), order)
        if pairs is None:
            return logs
        return jnp.zeros_like(block.weight).at[pairs[0][0]].add(pairs[1] * logs)


def arrange(
    specification: Specification,
    layout: Layout,
    approximation: Approximation,
    width: int,
    order: Int[np.ndarray, " N"],
    pairs: Pairs | None,
) -> tuple[Composite, units.Packing]:
    """The engine and the units, for the pairs if there are any, or else for cases in order."""
    terms = range(len(specification.random))
    lasting = tuple(
        k for k in terms if pairs is not None and not specification.random[k].per_occasion
    )
    logit, per_case = specification.is_logit, 1 if pairs is None else len(pairs.cases) / len(order)
    events = width * (1 + (pairs is not None))
    work = max(width**2 * approximation.components ** (3 * logit) / 2, per_case * events**3)
    size = int(np.clip(_WORK / work, 4, BLOCK))
    engine = Composite(
        utilities=specification.utilities(layout),
        simulator=approximation,
        rule=_RULES[logit],
        roles=Roles(folded=tuple(k for k in terms if k not in lasting), outer=lasting),
        panel=pairs is not None,
        split=False,
        width=width,
        inner_draws=1,
        smooth=True,
        centred=False,
        known=len(specification.entries) == 0,
        logit=logit,
    )
    return engine, units.single_cases(order, size) if pairs is None else paired_units(pairs, size)
