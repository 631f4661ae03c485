"""What `study` needs of a method: one compiled program from many samples' choices to estimates.

Such a program has a fixed shape, so it cannot grow its draws, iterations or chains to suit each
replication, as `fit` does.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt32
from scipy.special import ndtri

from jaxmnp.errors import ModelError


class Estimates(NamedTuple):
    """A row for each replication. `has_stand_in` says that BHHH's matrix replaced the Hessian."""

    params: Float[np.ndarray, "R P"]
    errors: Float[np.ndarray, "R P"]
    lower: Float[np.ndarray, "R P"]
    upper: Float[np.ndarray, "R P"]
    converged: Bool[np.ndarray, " R"]
    has_stand_in: Bool[np.ndarray, " R"]

    @classmethod
    def with_normal_intervals(
        cls, params: Any, errors: Any, converged: Any, has_stand_in: Any, alpha: float
    ) -> "Estimates":
        """The estimates of a batch or of one row, whose intervals leave out the share `alpha`."""
        half_width = -ndtri(alpha / 2) * errors
        return cls(
            params, errors, params - half_width, params + half_width, converged, has_stand_in
        )


# A program takes the choices, a key for each replication, and the share that intervals leave out.
Program = Callable[[Int[np.ndarray, "R N"], UInt32[np.ndarray, "R 2"], float], Estimates]


def refuse_options(method: object, *names: str) -> None:
    """Refuse these options of a method unless they have their default values."""
    default = type(method)()
    for name in names:
        if getattr(method, name) != getattr(default, name):
            raise ModelError(
                f"A study runs one fixed program, which cannot honour {type(method).__name__}"
                f"({name}=). Leave it out, or loop over simulate() and fit()."
            )
