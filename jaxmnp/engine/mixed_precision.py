"""Which work on the draws may be done in float32, within a fit that is otherwise in float64.

Rounding then moves a log probability by about 1e-6, and simulation by 1e-4 or more. Rounding grows
in a far tail, and with a nearly singular covariance. A block that has such a case is computed in
float64. Xβ, and every sum over decision makers, are always in float64.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxmnp.engine.base import Engine, Shared
from jaxmnp.engine.packing import Block
from jaxmnp.engine.scores import whole_block
from jaxmnp.models.specification import Specification
from jaxmnp.models.terms.indexed import Indexed
from jaxmnp.models.terms.scaled import Scaled
from jaxmnp.models.utility import Values, in_rows
from jaxmnp.numerics.arrays import with_entries

# The lowest log probability for each choice in float32, which is 20 standard deviations out.
# Rounding grows in proportion to the log, and is about 5e-5 there.
LOWEST_LOG = -200.0
# The most that a utility's variance may be, over the least variance of a contrast of the errors.
# A Cholesky factor then keeps four digits.
LARGEST_CONDITION = 1000.0
# The most that a random coefficient's variable may be, over its typical size. Beyond this, the
# search for a person's posterior mode could be lost in rounding.
LARGEST_OUTLIER = 1000.0
# The range of such typical sizes whose fourth powers float32 can hold.
_SIZES = (1e-8, 1e8)


def suits(
    specification: Specification,
    engine: Engine,
    variables: Float[np.ndarray, "*_ M"],
    typical: Float[np.ndarray, " M"],
) -> bool:
    """Whether the rounding of a model can be bounded. `variables` have random coefficients.

    A bound needs a utility of Xβ plus random terms, and a logit or probit kernel. Any other form
    does arithmetic of its own on the variables, whose rounding is not known beforehand.
    """
    has_known_terms = all(isinstance(effect, Indexed) for effect in engine.utilities.effects)
    is_plain = has_known_terms and not specification.parts
    has_known_kernel = specification.kernel.family in ("normal", "Gumbel")
    if not (is_plain and has_known_kernel and engine.dimension and engine.smooth):
        return False
    if engine.simulator._is_custom:
        return False
    largest = [np.abs(variables[..., m]).max(initial=0) for m in range(len(typical))]
    in_range = (_SIZES[0] < typical) & (typical < _SIZES[1])
    return bool((in_range & (largest <= LARGEST_OUTLIER * typical)).all())


def spare_variance(engine: Engine, values: Values) -> float:
    """How much variance random terms may add to Σ's, under these values.

    The amount is negative if Σ itself, or a term's correlations, rule out float32.
    """
    if not all(np.isfinite(part).all() for part in values):
        return -np.inf
    utilities = engine.utilities
    for effect, span in zip(utilities.effects, utilities.spans, strict=True):
        if isinstance(effect, Scaled) and span[1] - span[0] > effect.size:
            upper = np.eye(effect.size)
            upper[np.triu_indices(effect.size, 1)] = values.terms[span[0] + effect.size : span[1]]
            if LARGEST_CONDITION * np.linalg.eigvalsh(upper, "U")[0] < 1:
                return -np.inf
    if "normal" not in engine.simulator._kernels or engine.outcome.is_two_sided:
        return np.inf
    # The least eigenvalue is the zero of the base.
    least = np.linalg.eigvalsh(values.covariance)[1]
    return float(LARGEST_CONDITION * least - np.diag(values.covariance).max())


def added_variance(shared: Shared, data: tuple[Block, Array]) -> Float[Array, " B"]:
    """The most that the terms which join the covariance add to a variance in each row."""
    engine = shared.engine
    block = whole_block(*data)

    def of_row(values: Values, design: Any) -> Array:
        loadings = engine.utilities.loadings(values, design, engine.roles.in_covariance)
        return (loadings**2).sum(2).max(where=design.available, initial=0)

    return jax.vmap(of_row)(in_rows(shared.values, len(block.weight)), block.design)


def needs_float64(
    choices: int,
    results: PyTree,
    draw_id: Int[Any, "n B"] | None,
    variance: Float[Any, "n B"] | None,
    spare: float = 0,
) -> Bool[Any, " n"]:
    """Marks the blocks to compute again in float64, given their `results` in float32.

    A block is marked if a result is not finite, a log probability is too low, or random terms add a
    `variance` beyond what is `spare`. `choices` is the most choices that a row holds. `draw_id` is
    given if people have several rows.
    """
    parts = jax.tree.leaves(results)
    xp = parts[0].__array_namespace__()
    sums = [part.sum(axis=tuple(range(1, part.ndim))) for part in parts if part.dtype == np.float32]
    unsafe = ~xp.isfinite(sum(sums))
    if (logs := getattr(results, "logs", None)) is not None:
        rows = 1 if draw_id is None else (draw_id[..., None] == draw_id[:, None]).sum(2)
        unsafe |= (logs < LOWEST_LOG * choices * rows).any(axis=1)
    if variance is not None:
        unsafe |= ~(variance - spare < 0).all(axis=1)
    return unsafe


def replaced(results: PyTree, blocks: Int[Any, " n"], exact: PyTree) -> PyTree:
    """The `results`, with `exact` ones for these blocks. JAX drops positions past the end."""
    return jax.tree.map(lambda x, y: with_entries(x.astype(y.dtype), blocks, y), results, exact)
