"""Each decision maker's log-likelihood under many of a posterior's draws, for cross-validation.

A person's random terms are integrated out, so leaving a person out is predicting a newcomer.
"""

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxmnp import validation
from jaxmnp.engine.base import Shared, log_probabilities
from jaxmnp.engine.packing import Block
from jaxmnp.numerics.devices import computing
from jaxmnp.postestimation.fitted import FittedModel
from jaxmnp.postestimation.held_out import adapted_evaluator
from jaxmnp.postestimation.probabilities.base import case_chunks
from jaxmnp.runtime.chunks import gather_blocks, share_for
from jaxmnp.runtime.progress import reported

# Every row gets these few draws, the same for all. What they miss at the posterior's mean is then
# added back from many draws, so that only the differences between rows rest on the few.
_FEW_DRAWS = 64
_MANY_DRAWS = 4096


def _logs(shared: Shared, block: Block) -> Float[Array, " B"]:
    """The block has its own values, in `extra`."""
    return log_probabilities(shared._replace(values=block.extra), block)


@reported("Computing each decision maker's log-likelihood")
def log_likelihoods(
    fit: FittedModel, rows: Float[np.ndarray, "S P"]
) -> tuple[Float[np.ndarray, "S n"], pd.Index]:
    """The log-likelihoods, and the ids. A decision maker of weight k stands k times."""
    data, design = fit.encode_choices(None)
    specification = fit.specification
    maker_of_case, ids = specification.decision_makers(data)
    rng = validation.generator(0, "pointwise")
    evaluator, shared = adapted_evaluator(fit, design, specification.panel(data), _MANY_DRAWS, rng)
    values = specification.values_by_row(np.vstack([fit.params, rows]))
    blocks, is_first = evaluator.blocks, evaluator.packing.is_first
    numbers = sum(part.size for part in jax.tree.leaves(blocks))
    share = share_for(numbers // len(is_first))
    parts = []
    with computing():
        assert shared.points is not None
        precise = evaluator.log_probabilities(specification.values(fit.params), shared.points)
        few = Shared(evaluator.engine, None, evaluator.points(_FEW_DRAWS, rng))  # type: ignore[arg-type]
        for chunk in case_chunks(len(rows) + 1, numbers):
            row, block = np.divmod(
                np.arange(chunk.start * len(is_first), chunk.stop * len(is_first)), len(is_first)
            )
            repeated = jax.tree.map(lambda x, block=block: x[block], blocks)
            repeated = repeated._replace(
                extra=jax.tree.map(lambda x, row=row: x[row, None], values)
            )
            logs = gather_blocks(_logs, few, repeated, share=share)
            parts.append(logs.reshape(-1, *is_first.shape)[:, is_first])
    logs = np.concatenate(parts)
    makers = maker_of_case[evaluator.first_cases]
    order = np.argsort(makers)
    order = order.repeat(np.rint(design.weight[evaluator.first_cases][order]).astype(int))
    return (logs[1:] + (precise - logs[0]))[:, order], ids[makers[order]]
