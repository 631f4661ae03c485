"""The steps that a pass over the data has on every device."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxmnp.engine import mixed_precision
from jaxmnp.engine.base import Shared
from jaxmnp.engine.scores import Data, whole_block
from jaxmnp.models.reduced import Slopes
from jaxmnp.numerics import devices
from jaxmnp.runtime.chunks import Term


class Kernel(NamedTuple):
    """The compiled step of a pass.

    Attributes:
        term: From a `Shared`, and a block with its offset, to the block's results.
        rounds: The step may run in float32, wherever `mixed_precision` allows.
        share: Of the usual number of blocks in a CPU's chunk. Large results need a small one.
        most_draws: The most draws that the step takes, if it ignores any more.
        sums: From a chunk's `Data`, its results and what is `given`, to sums like those that the
            pass will take. An accelerator leaves room for that work.
    """

    term: Term
    use: str
    rounds: bool = True
    share: float = 1.0
    most_draws: int | None = None
    sums: Callable[[Data, PyTree, PyTree], PyTree] | None = None


class Inputs(NamedTuple):
    """All that a pass takes from the parameters.

    Attributes:
        exact, first: What all blocks share, in the fit's precision and in the kernel's first.
        spare_variance: That of float32. Unless it is positive, `first` is `exact`.
    """

    exact: Shared
    first: Shared
    spare_variance: float
    slopes: Slopes

    @property
    def rounded(self) -> bool:
        """Whether the kernel first runs in float32, within a fit in float64."""
        return self.spare_variance > 0


def offset(rounded: bool, data: Data, slopes: Slopes) -> Float[Any, "n B S J"]:
    """Xβ, and if it is to be `rounded`, in float32."""
    levels = data.columns.utility(slopes)
    if not rounded:
        return levels
    # Only differences count, and a level that all alternatives share would cost float32 its digits.
    xp = levels.__array_namespace__()
    return (levels - xp.take_along_axis(levels, data.chosen[..., None], axis=-1)).astype(np.float32)


def computing(rounded: bool) -> AbstractContextManager:
    return devices.computing("float32") if rounded else nullcontext()


def added_variance(shared: Shared, data: tuple) -> Any:
    return mixed_precision.added_variance(shared, whole_block(*data))


def regrouped(whole: Any, order: Int[Any, "n B"]) -> Any:
    """The rows of some blocks, or of their `Data`, in an order such as that of `Passes`."""
    xp = order.__array_namespace__()
    positions = xp.divmod(xp.where(order < 0, ~order, order), order.shape[1])
    part = jax.tree.map(lambda x: x[positions], whole)
    return part._replace(weight=part.weight * (order >= 0))
