"""Cases whose utilities are jointly normal, so that GHK integrates everything."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxmnp.data import Design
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
        if not self.panel:
            logs = self.simulator._log_probability(choices, tilt, points, block.draw_id)
            return LogProbabilities(logs)
        logs = self.simulator._log_probability(choices, tilt, points, block.occasion_id.ravel())
        logs = logs.reshape(block.occasion_id.shape).sum(1)
        same_person = self.same_person(block)
        return LogProbabilities(logs if same_person is None else same_person @ logs)

    def choices(self, values: Values, block: Block) -> Choices:
        """Those of all the rows' occasions."""
        rows, occasions = block.occasion_id.shape
        own = in_rows(values, rows)
        mean = jax.vmap(self.utilities.mean)(own, block.design)
        covariance = jnp.broadcast_to(own.covariance[:, None], (*mean.shape, mean.shape[-1]))
        if terms := self.roles.in_covariance:
            loadings = jax.vmap(partial(self.utilities.loadings, terms=terms))(own, block.design)
            covariance += loadings @ loadings.swapaxes(-1, -2)
        choices = Choices(mean, covariance, block.adaptation.contrasts)
        return jax.tree.map(lambda x: x.reshape(rows * occasions, *x.shape[2:]), choices)
