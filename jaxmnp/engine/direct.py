"""Cases whose utilities are jointly normal, so that GHK integrates everything."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmnp.data import Design
from jaxmnp.engine.base import Engine, LogProbabilities
from jaxmnp.engine.packing import Adaptation, Block, Packing
from jaxmnp.models.utility import Values, utility
from jaxmnp.numerics.qmc import QMCDraws
from jaxmnp.simulators.ghk import GHK, Choices


class DirectEngine(Engine):
    """Each row is one case, and any random terms are added to the covariance."""

    simulator: GHK

    @property
    def adapts(self) -> bool:
        return self.simulator._adapts and self.max_contrasts > 1

    def blocks(self, design: Design, packing: Packing) -> Block:
        blocks = super().blocks(design, packing)
        return blocks.with_adaptation(tilt=np.zeros((*blocks.weight.shape, self.max_contrasts)))

    def adapt(self, values: Values, block: Block, points: QMCDraws | None) -> Adaptation:
        contrasts, tilt = self.simulator._adapt(self._choices(values, block))
        by_occasion = jax.tree.map(lambda x: x[:, None], contrasts)
        return block.adaptation._replace(contrasts=by_occasion, tilt=tilt)

    def log_probabilities(self, values: Values, block: Block, points: QMCDraws) -> LogProbabilities:
        choices = self._choices(values, block)
        tilt = block.adaptation.tilt
        assert tilt is not None
        return LogProbabilities(
            self.simulator._log_probability(choices, tilt, points, block.draw_id)
        )

    def _choices(self, values: Values, block: Block) -> Choices:
        cases = jax.tree.map(lambda x: x[:, 0], block.design)
        contrasts = jax.tree.map(lambda x: x[:, 0], block.adaptation.contrasts)
        mean = utility(values.coefficients * self.utilities.in_mean, self.utilities.layout, cases)
        covariance = jnp.broadcast_to(values.covariance, (*mean.shape, mean.shape[1]))
        if terms := self.roles.in_covariance:
            of_row = jax.vmap(lambda own, design: self.utilities.loadings(own, design, terms)[0])
            loadings = of_row(values.rows(len(mean)), block.design)
            covariance += loadings @ loadings.swapaxes(1, 2)
        return Choices(mean, covariance, contrasts)
