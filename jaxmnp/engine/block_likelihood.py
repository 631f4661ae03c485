"""The likelihood of the parameters' values, over blocks of decision makers.

Every user of the likelihood starts from this one object. Its methods map the functions of
`scores.py` over the blocks, and JAX can trace them. `Passes` is the same object as `fit` drives it
from Python, where the same functions run chunk by chunk on all cores or devices.
"""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmnp.engine.base import Engine, Shared, log_probabilities
from jaxmnp.engine.evaluator import Evaluator
from jaxmnp.engine.packing import Adaptation, Block
from jaxmnp.engine.scores import Data, Scores, block_adaptation, block_scores, summary, whole_block
from jaxmnp.models.parameterization import Parameterization
from jaxmnp.models.reduced import Columns, Reduction, Slopes
from jaxmnp.models.specification import Specification
from jaxmnp.models.utility import Values, as_row
from jaxmnp.numerics.qmc import QMCDraws
from jaxmnp.runtime.blocks import map_traced, sum_blocks

# What all blocks share: the reduced model's values, and the slopes that give its offset.
_Common = tuple[Shared, Slopes]
_Part = tuple[Block, Columns]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BlockLikelihood:
    """A reduced model with its data.

    Attributes:
        engine, blocks: The reduced model's engine and data.
        columns: The variables of the whole model, which give the reduced model its offset.
    """

    reduction: Reduction
    engine: Engine
    columns: Columns
    blocks: Block

    @staticmethod
    def reduced(evaluator: Evaluator, specification: Specification) -> "BlockLikelihood":
        """Reduce an evaluator of the whole model. The arrays stay in the host's memory."""
        engine, blocks = evaluator.engine, evaluator.blocks
        reduction = Reduction.of(specification, engine.utilities.layout)
        return BlockLikelihood(
            reduction=reduction,
            engine=replace(engine, utilities=reduction.utilities),
            columns=Columns.of(blocks.design),
            blocks=blocks._replace(design=reduction.design(blocks.design)),
        )

    def traceable(self) -> "BlockLikelihood":
        """The likelihood without what a subclass adds for its passes from Python."""
        return BlockLikelihood(*(getattr(self, field.name) for field in fields(BlockLikelihood)))

    def with_weight(self, weight: Float[Any, "blocks B"]) -> Self:
        return replace(self, blocks=self.blocks._replace(weight=weight))

    def with_observed(self, observed: Int[Array, "blocks B S *J"]) -> Self:
        """The likelihood of other choices or rankings. The draws must then be adapted again."""
        design = self.blocks.design
        # Padding has no active contrast, and must get none.
        is_case = self.blocks.adaptation.contrasts.active.any(axis=-1, keepdims=True)
        engine = self.engine
        available = design.available & is_case
        contrasts = engine.outcome.contrasts(observed, available, engine.max_contrasts)
        return replace(self, blocks=self.blocks.with_adaptation(contrasts=contrasts))

    def of_rows(self, rows: Int[Array, "n B"]) -> Self:
        """New blocks of the rows with these numbers. A person's rows must share a block."""

        def taken(array: Array) -> Array:
            return array[jnp.divmod(rows, array.shape[1])]

        orders = self.blocks.adaptation.orders
        blocks, columns = jax.tree.map(
            taken, (self.blocks.with_adaptation(orders=None), self.columns)
        )
        if orders is not None:
            # The orders have the rows on their last axis.
            orders = jnp.moveaxis(taken(jnp.moveaxis(orders, -1, 1)), 1, -1)
        return replace(self, blocks=blocks.with_adaptation(orders=orders), columns=columns)

    def total(self, values: Values, points: QMCDraws) -> Float[Array, ""]:
        """The weighted sum of the log probabilities."""
        return sum_blocks(self._common(values, points), self._parts, term=_weighted_sum)

    def log_probabilities(self, values: Values, points: QMCDraws) -> Float[Any, " rows"]:
        """For each row, the log probability of all the choices of the row's person."""
        return map_traced(_logs, self._common(values, points), self._parts).ravel()

    def scores(self, values: Values, points: QMCDraws, chain: Float[Array, "V T"]) -> Scores:
        """Every row's scores for θ. `chain` is the Jacobian in θ of the `scored` values."""
        shared = (self._common(values, points), self.reduction.chain(chain))
        by_block = map_traced(_scores, shared, self._parts)
        return jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]), by_block)

    def hessian(
        self, parameterization: Parameterization, theta: Float[Array, " T"], points: QMCDraws
    ) -> Float[Array, "T T"]:
        """The Hessian of the `total` in θ. Each block is differentiated alone, to save memory."""
        without_data = replace(self, columns=None, blocks=None)  # type: ignore[arg-type]
        shared = (without_data, parameterization, theta, points)
        return map_traced(_hessian, shared, self._parts).sum(axis=0)

    def adapted(self, values: Values, points: QMCDraws) -> Self:
        """The likelihood with the draws' order, tilt and proposals chosen for these values."""
        if not self.engine.adapts:
            return self
        common = self._common(jax.lax.stop_gradient(values), points)
        adaptation = map_traced(_adaptation, common, self._parts)
        return replace(self, blocks=self.blocks._replace(adaptation=adaptation))

    def _common(self, values: Values, points: QMCDraws) -> _Common:
        shared = Shared(self.engine, as_row(self.reduction.values(values)), points)
        return shared, self.reduction.slopes(values.coefficients)

    @property
    def _parts(self) -> _Part:
        return self.blocks, self.columns


def _with_offset(common: _Common, part: _Part) -> tuple[Block, Array]:
    block, columns = part
    return block, columns.utility(common[1])


def _logs(common: _Common, part: _Part) -> Float[Array, " B"]:
    return log_probabilities(common[0], whole_block(*_with_offset(common, part)))


def _weighted_sum(common: _Common, part: _Part) -> Float[Array, ""]:
    weight = part[0].weight
    return jnp.where(weight > 0, weight * _logs(common, part), 0).sum()


def _adaptation(common: _Common, part: _Part) -> Adaptation:
    return block_adaptation(common[0], _with_offset(common, part))


def _scores(with_chain: tuple[_Common, Array], part: _Part) -> Scores:
    common, chain = with_chain
    block, columns = part
    data = Data(columns, block.design.chosen, block.weight, block.draw_id)
    by_row = block_scores(common[0], _with_offset(common, part))
    data, by_row = jax.tree.map(lambda x: x[None], (data, by_row))
    scores = summary(lambda rows, _: rows, common[0].engine.spans_rows, data, by_row, None)
    return scores._replace(scores=scores.scores @ chain)


def _hessian(shared: tuple, part: _Part) -> Float[Array, "T T"]:
    likelihood, parameterization, theta, points = shared

    def weighted_sum(theta: Array) -> Array:
        return _weighted_sum(likelihood._common(parameterization(theta), points), part)

    return jax.hessian(weighted_sum)(theta)
