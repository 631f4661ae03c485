"""The probability of every alternative in every case, in code that JAX can trace."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmnp.data import Design, Layout
from jaxmnp.engine.base import Engine
from jaxmnp.engine.block_likelihood import BlockLikelihood
from jaxmnp.engine.evaluator import Evaluator
from jaxmnp.engine.packing import Adaptation, Block
from jaxmnp.models.specification import Specification
from jaxmnp.models.utility import Values
from jaxmnp.numerics.qmc import QMCDraws
from jaxmnp.simulators.base import ProbabilityMethod


class SingleCases(eqx.Module):
    """What it takes to see a likelihood's cases as choices that have no person in common.

    Attributes:
        engine: The reduced model's engine for such cases.
        unadapted: The adaptation with which one of that engine's blocks begins.
    """

    engine: Engine
    unadapted: Adaptation

    @classmethod
    def build(
        cls,
        specification: Specification,
        layout: Layout,
        design: Design,
        simulator: ProbabilityMethod | None,
    ) -> "SingleCases":
        specification = specification.for_predictions
        fullest = design.available.sum(axis=1).argmax(keepdims=True)
        one_case = design.take(fullest)._replace(ranks=None)
        evaluator = Evaluator.build(specification, layout, one_case, simulator)
        reduced = BlockLikelihood.reduced(evaluator, specification)
        return cls(reduced.engine, reduced.blocks.adaptation)

    def probabilities(
        self,
        likelihood: BlockLikelihood,
        values: Values,
        points: QMCDraws,
        occasions: Int[Array, " N"],
    ) -> Float[Array, "N J"]:
        """The probabilities on the occasions with these numbers, counted through all the rows."""
        cases = self._repacked(likelihood, occasions)
        design = cases.blocks.design

        def of_alternative(position: Array) -> Float[Array, " rows"]:
            chosen = jnp.where(design.available[..., position], position, design.chosen)
            adapted = cases.with_observed(chosen).adapted(values, points)
            return adapted.log_probabilities(values, points)

        count = design.available.shape[-1]
        logs = lax.map(of_alternative, jnp.arange(count)).T
        # Simulated probabilities add up to 1 only within their error.
        shares = jax.nn.softmax(logs, where=design.available.reshape(-1, count))
        return shares[: len(occasions)]

    def _repacked(self, likelihood: BlockLikelihood, occasions: Array) -> BlockLikelihood:
        """The likelihood with each occasion in a row of its own."""
        size = self.unadapted.contrasts.lower.shape[1]
        numbers = jnp.pad(occasions, (0, -len(occasions) % size), mode="edge").reshape(-1, size, 1)
        old = likelihood.blocks
        places = jnp.unravel_index(numbers, old.occasion_id.shape)
        design, columns, occasion_id = jax.tree.map(
            lambda array: array[places], (old.design, likelihood.columns, old.occasion_id)
        )
        engine = self.engine
        contrasts = engine.outcome.contrasts(design.chosen, design.available, engine.max_contrasts)
        adaptation = jax.tree.map(lambda x: x.repeat(len(numbers), axis=0), self.unadapted)
        blocks = Block(
            design=design._replace(ranks=None),
            adaptation=adaptation._replace(contrasts=contrasts),
            weight=jnp.ones(numbers.shape[:2], old.weight.dtype),
            draw_id=occasion_id[..., 0],
            occasion_id=occasion_id,
        )
        return replace(likelihood, engine=engine, columns=columns, blocks=blocks)
