"""Cases whose utilities are jointly normal, so that GHK integrates everything."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxmnp.data import Design
from jaxmnp.engine.averaging import person_totals
from jaxmnp.engine.base import Engine, LogProbabilities
from jaxmnp.engine.packing import Adaptation, Block, Packing
from jaxmnp.models.utility import Values, in_rows
from jaxmnp.numerics.qmc import QMCDraws
from jaxmnp.simulators.ghk import GHK, Choices


class DirectEngine(Engine):
    """Any random terms are added to the covariance, so a row's occasions are independent.

    A row has one case, unless latent classes tie a person's cases together.
    """

    simulator: GHK

    @property
    def adapts(self) -> bool:
        return self.simulator._adapts and self.max_contrasts > 1

    def blocks(self, design: Design, packing: Packing) -> Block:
        blocks = super().blocks(design, packing)
        width = packing.cases.shape[-1] * self.max_contrasts
        return blocks.with_adaptation(tilt=np.zeros((*blocks.weight.shape, width)))

    def adapt(self, values: Values, block: Block, points: QMCDraws | None) -> Adaptation:
        contrasts, tilt = self.simulator._adapt(self.choices(values, block))
        shape = block.occasion_id.shape
        by_occasion = jax.tree.map(lambda x: x.reshape(*shape, -1), contrasts)
        return block.adaptation._replace(contrasts=by_occasion, tilt=tilt.reshape(shape[0], -1))

    def log_probabilities(self, values: Values, block: Block, points: QMCDraws) -> LogProbabilities:
        choices = self.choices(values, block)
        assert block.adaptation.tilt is not None
        tilt = block.adaptation.tilt.reshape(-1, self.max_contrasts)
        ids = block.occasion_id.ravel() if self.panel else block.draw_id
        logs = self.simulator._log_probability(choices, tilt, points, ids)
        by_row = logs.reshape(block.occasion_id.shape).sum(1)
        return LogProbabilities(person_totals(self.same_person(block), by_row))

    def choices(self, values: Values, block: Block) -> Choices:
        """The mean, covariance and contrasts of the utilities on every occasion of the block."""
        rows, occasions = block.occasion_id.shape
        by_row = in_rows(values, rows)
        mean = jax.vmap(self.utilities.mean)(by_row, block.design)
        covariance = jnp.broadcast_to(by_row.covariance[:, None], (*mean.shape, mean.shape[-1]))
        if terms := self.roles.in_covariance:
            loadings = jax.vmap(partial(self.utilities.loadings, terms=terms))(by_row, block.design)
            covariance += loadings @ loadings.swapaxes(-1, -2)
        choices = Choices(mean, covariance, block.adaptation.contrasts)
        return jax.tree.map(lambda x: x.reshape(rows * occasions, *x.shape[2:]), choices)
