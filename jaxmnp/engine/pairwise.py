"""Log probabilities by an analytic approximation: of cases, or of pairs of a person's occasions.

In a panel, Bhat (2011, section 3) replaces the likelihood by a composite one:

    Σ_people Σ_pairs (s, t) w_st log P(choice s, choice t).

`pairs.py` chooses the pairs and their weights, and the approximation gives each probability.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxmnp.data import Design, Layout
from jaxmnp.engine.base import Engine, LogProbabilities, Roles
from jaxmnp.engine.packing import Adaptation, Block, Packing, single_cases
from jaxmnp.engine.pairs import Pairs, pack_pairs
from jaxmnp.engine.rows import rows_of
from jaxmnp.models.specification import Specification
from jaxmnp.models.utility import Values
from jaxmnp.numerics.qmc import QMCDraws
from jaxmnp.runtime.blocks import BLOCK
from jaxmnp.simulators.approximations.base import Approximation, Events
from jaxmnp.simulators.base import ConditionalProbability, Occasion

# Blocks shrink to hold about this many bivariate probabilities, or entries of covariances, which
# then fit a CPU's cache.
_BLOCK_WORK = 2**19
_LEAST_ROWS = 4


def _no_formula(*arguments: object) -> Array:
    raise NotImplementedError("An approximation takes all the events of a pair at once.")


_NORMAL_ERRORS = ConditionalProbability(_no_formula, dimension=lambda contrasts: 0)
# The logit's own errors are not in the normal covariance.
_GUMBEL_ERRORS = _NORMAL_ERRORS._replace(error_covariance=jnp.zeros_like)


class PairwiseEngine(Engine):
    """Each row holds one occasion. A person's terms make two of their occasions correlated."""

    simulator: Approximation

    @property
    def adapts(self) -> bool:
        return self.simulator._orders > 0

    @property
    def dimension(self) -> int:
        return 0

    @property
    def events(self) -> int:
        """The dimension of each probability."""
        return self.max_contrasts * (2 if self.panel else 1)

    def blocks(self, design: Design, packing: Packing) -> Block:
        blocks = super().blocks(design, packing)
        count, probabilities = (blocks if blocks.pairs is None else blocks.pairs).weight.shape
        in_turn = np.arange(self.events, dtype=np.int32)[:, None]
        orders = np.tile(in_turn, (count, self.simulator._orders, 1, probabilities))
        return blocks.with_adaptation(orders=orders)

    def adapt(self, values: Values, block: Block, points: QMCDraws | None) -> Adaptation:
        orders = self.simulator._order(self._events(values, block))
        return block.adaptation._replace(orders=orders.astype(jnp.int32))

    def log_probabilities(self, values: Values, block: Block, points: QMCDraws) -> LogProbabilities:
        """A pair's weighted log probability goes to the row of its first occasion."""
        assert block.adaptation.orders is not None
        logs = self.simulator._log_probability(self._events(values, block), block.adaptation.orders)
        if block.pairs is None:
            return LogProbabilities(logs)
        zeros = jnp.zeros_like(block.weight)
        return LogProbabilities(zeros.at[block.pairs.rows[0]].add(block.pairs.weight * logs))

    def _events(self, values: Values, block: Block) -> Events:
        """The bounds and the covariances of the utility differences (equations 3, 10 and 20)."""
        rows = rows_of(self, values, block)
        mean = rows.mean[:, 0]
        loadings = rows.person_loadings[:, 0]
        active = block.adaptation.contrasts.active[:, 0]
        covariance = jax.vmap(Occasion.differenced)(Occasion(mean, rows.covariance[:, 0], active))
        covariance += (loadings[:, :, None] * loadings[:, None]).sum(-1)
        return Events(
            upper=jnp.moveaxis(-mean, 0, -1),
            covariance=jnp.moveaxis(covariance, 0, -1),
            active=jnp.moveaxis(active, 0, -1),
            person_loadings=jnp.moveaxis(loadings, 0, -1),
            pairs=None if block.pairs is None else block.pairs.rows,
            logit=self.conditional == _GUMBEL_ERRORS,
        )


def build(
    specification: Specification,
    layout: Layout,
    approximation: Approximation,
    max_contrasts: int,
    order: Int[np.ndarray, " N"],
    pairs: Pairs | None,
) -> tuple[PairwiseEngine, Packing]:
    """The engine and the packing: of the pairs if there are any, or else of the cases in order."""
    terms = dict(enumerate(specification.random))
    per_person = tuple(k for k in terms if pairs is not None and not terms[k].per_occasion)
    in_covariance = tuple(k for k in terms if k not in per_person)
    gumbel = not specification.kernel.is_normal
    engine = PairwiseEngine(
        utilities=specification.utilities(layout),
        simulator=approximation,
        outcome=specification.outcome.as_orthant(),
        conditional=_GUMBEL_ERRORS if gumbel else _NORMAL_ERRORS,
        roles=Roles(in_covariance=in_covariance, per_person=per_person),
        panel=pairs is not None,
        max_contrasts=max_contrasts,
        known_covariance=len(specification.entries) == 0,
    )
    bivariates = max_contrasts**2 / 2 * (approximation.components**3 if gumbel else 1)
    pairs_per_case = 1 if pairs is None else len(pairs.cases) / len(order)
    work = max(bivariates, pairs_per_case * engine.events**3)
    size = int(np.clip(_BLOCK_WORK / work, _LEAST_ROWS, BLOCK))
    return engine, single_cases(order, size) if pairs is None else pack_pairs(pairs, size)
