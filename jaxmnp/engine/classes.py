"""Latent classes: a decision maker's probability is Σ_c π_c P(their choices | class c)."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmnp.data import Design
from jaxmnp.engine import class_logit
from jaxmnp.engine.base import BlockScores, Engine, LogProbabilities, OfDraws
from jaxmnp.engine.packing import Adaptation, Block, Packing
from jaxmnp.models.parts.classes import log_membership
from jaxmnp.models.utility import Values
from jaxmnp.numerics.qmc import QMCDraws
from jaxmnp.simulators.base import IMPOSSIBLE

T = TypeVar("T")


class ClassEngine(Engine):
    """Runs an engine of another `kind` for each class, with draws adapted to that class."""

    kind: type[Engine] = eqx.field(static=True, kw_only=True)

    @property
    def within(self) -> Engine:
        """The engine of one class."""
        return self.kind(**self.settings)

    @property
    def adapts(self) -> bool:
        return self.within.adapts

    def blocks(self, design: Design, packing: Packing) -> Block:
        blocks = self.within.blocks(design, packing)
        if not self.adapts:
            return blocks

        def repeated(array: np.ndarray) -> np.ndarray:
            shape = (*array.shape[:2], self.utilities.class_count, *array.shape[2:])
            return np.broadcast_to(array[:, :, None], shape)

        by_class = jax.tree.map(repeated, blocks.adaptation)
        return blocks._replace(
            adaptation=Adaptation(blocks.adaptation.contrasts, by_class=by_class)
        )

    def adapt(self, values: Values, block: Block, points: QMCDraws | None) -> Adaptation:
        def of_class(values: Values, block: Block) -> Adaptation:
            return self.within.adapt(values, block, points)._replace(draw_multiple=None)

        by_class = self.each_class(of_class, values, block.with_adaptation(by_class=None))
        return block.adaptation._replace(by_class=by_class)

    def log_joint(self, values: Values, block: Block, points: QMCDraws) -> LogProbabilities:
        """The log probability of being in each class and making these choices, as B × C."""
        of_class = partial(self.within.log_probabilities, points=points)
        logs, effective_draws = self.each_class(of_class, values, block)
        joint = self.log_priors(values, block.design) + jnp.maximum(logs, IMPOSSIBLE)
        return LogProbabilities(joint, effective_draws)

    def log_probabilities(self, values: Values, block: Block, points: QMCDraws) -> LogProbabilities:
        joint, effective_draws = self.log_joint(values, block, points)
        logs = jax.nn.logsumexp(joint, axis=1)
        if effective_draws is not None:
            # A class's noise counts as much as the decision maker is likely to be in the class.
            posterior = jax.lax.stop_gradient(jnp.exp(joint - logs[:, None]))
            effective_draws = 1 / jnp.where(posterior > 0, posterior / effective_draws, 0).sum(1)
        return LogProbabilities(jnp.where(logs < IMPOSSIBLE / 2, -jnp.inf, logs), effective_draws)

    def log_priors(self, values: Values, design: Design) -> Float[Array, "B C"]:
        """log π, from the variables of each row's first occasion."""
        variables = design.added.membership[:, 0]
        return log_membership(values.membership, variables, self.utilities.class_count)

    def drawn_classes(self, values: Values, design: Design, rng: Any) -> Int[Array, " B"]:
        logs = self.log_priors(values, design)
        return (logs + rng.gumbel(logs.shape)).argmax(axis=1)

    def logit_scores(self, values: Values, blocks: Block, offset: np.ndarray) -> BlockScores:
        return class_logit.block_scores(self, values, blocks)

    def weighted_effects(
        self, values: Values, block: Block, points: QMCDraws
    ) -> tuple[Float[Array, "B M R"], Float[Array, "B R"]]:
        """Each class has a part of the draws. The class's coefficients follow the effects."""

        def of_class(values: Values, block: Block) -> tuple[Array, Array]:
            effects, logs = self.within.weighted_effects(values, block, points)
            shape = (len(logs), values.coefficients.shape[1], logs.shape[1])
            coefficients = jnp.broadcast_to(values.coefficients[..., None], shape)
            return jnp.concatenate([effects, coefficients], axis=1), logs

        effects, logs = self.each_class(of_class, values, block)
        logs += self.log_priors(values, block.design)[..., None]
        effects = effects.swapaxes(1, 2)
        return effects.reshape(*effects.shape[:2], -1), logs.reshape(len(logs), -1)

    def posterior_means(
        self, values: Values, block: Block, points: QMCDraws, of_draws: OfDraws, count: int
    ) -> tuple[Float[Array, " B"], Float[Array, "B Q"]]:
        in_class = partial(
            self.within.posterior_means, points=points, of_draws=of_draws, count=count
        )
        logs, means = self.each_class(in_class, values, block)
        joint = self.log_priors(values, block.design) + jnp.maximum(logs, IMPOSSIBLE)
        shares = jax.nn.softmax(joint, axis=1)[..., None]
        return jax.nn.logsumexp(joint, axis=1), jnp.where(shares > 0, shares * means, 0).sum(1)

    def each_class(self, function: Callable[[Values, Block], T], values: Values, block: Block) -> T:
        """Apply a function to each class's values and adaptation. The results lead with B × C."""
        by_class = block.adaptation.by_class

        def of_class(position: Array, adaptation: Adaptation | None) -> T:
            adapted = block
            if adaptation is not None:
                multiple = block.adaptation.draw_multiple
                adapted = block._replace(adaptation=adaptation._replace(draw_multiple=multiple))
            return function(self.utilities.of_class(values, position), adapted)

        positions = jnp.arange(self.utilities.class_count)
        return jax.vmap(of_class, in_axes=(0, 1), out_axes=1)(positions, by_class)


def around(engine: Engine) -> Engine:
    """The engine for all of the model's latent classes; without classes, the engine itself."""
    if not engine.utilities.classes:
        return engine
    return ClassEngine(**engine.settings, kind=type(engine))
