"""The steps that a pass over the data has on every device."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxmnp.engine.base import Shared
from jaxmnp.engine.mixed_precision import added_variance, needs_float64
from jaxmnp.engine.scores import Data
from jaxmnp.models.reduced import Slopes
from jaxmnp.numerics import devices
from jaxmnp.runtime.chunks import Chunk, Term
from jaxmnp.runtime.compilation import compiled

_compiled_needs_float64 = compiled(needs_float64, "warm", static=1)


class Kernel(NamedTuple):
    """The compiled step of a pass.

    Attributes:
        term: From a `Shared`, and a block with its offset, to the block's results.
        rounds: The step may run in float32, wherever `mixed_precision` allows.
        share: A CPU's chunk, as a share of the usual size. Large results need a small share.
        sums: From a chunk's `Data`, its results and what is `given`, to sums as large as the
            pass will take. An accelerator leaves room for that work.
    """

    term: Term
    use: str
    rounds: bool = True
    share: float = 1.0
    sums: Callable[[Data, PyTree, PyTree], PyTree] | None = None


class Inputs(NamedTuple):
    """All that a pass takes from the parameters.

    Attributes:
        exact, first: What all blocks share, in the fit's precision and as the kernel first runs.
        spare_variance: What terms may add to a variance in float32; see `rounded`.
    """

    exact: Shared
    first: Shared
    spare_variance: float
    slopes: Slopes

    @property
    def rounded(self) -> bool:
        """Whether the kernel first runs in float32 in a float64 fit. If not, `first` is `exact`."""
        return self.spare_variance > 0


def offset(rounded: bool, data: Data, slopes: Slopes) -> Float[Any, "n B S J"]:
    """Xβ. If `rounded`, it is in float32 and measured from the chosen alternative."""
    levels = data.columns.utility(slopes)
    if not rounded:
        return levels
    # Only differences count, and a level that all alternatives share would cost float32 its digits.
    xp = levels.__array_namespace__()
    return (levels - xp.take_along_axis(levels, data.chosen[..., None], axis=-1)).astype(np.float32)


def computing(rounded: bool) -> AbstractContextManager:
    return devices.computing("float32") if rounded else nullcontext()


def unsafe_blocks(chunk: Chunk, inputs: Inputs, data: Data, blocks: tuple, results: PyTree) -> Any:
    """Marks the chunk's blocks that float32 does not suit, given their rounded `results`."""
    engine = inputs.exact.engine
    variance = None
    if engine.roles.in_covariance:
        bare = inputs.first._replace(points=None, directions=None)
        with computing(rounded=True):
            variance = chunk.run(added_variance, bare, blocks, "warm")
    choices = data.chosen.shape[-1] * engine.outcome.choices_per_case(engine.max_contrasts)
    draw_id = data.draw_id if engine.spans_rows else None
    spare = inputs.spare_variance
    if devices.on_cpu():
        return needs_float64(choices, results, draw_id, chunk.fetch(variance), spare)
    return _compiled_needs_float64(choices, results, draw_id, variance, spare)


def regrouped(whole: Any, order: Int[Any, "n B"]) -> Any:
    """The rows of some blocks, or of their `Data`, regrouped as by `Passes.order`."""
    xp = order.__array_namespace__()
    positions = xp.divmod(xp.where(order < 0, ~order, order), order.shape[1])
    part = jax.tree.map(lambda x: x[positions], whole)
    return part._replace(weight=part.weight * (order >= 0))
