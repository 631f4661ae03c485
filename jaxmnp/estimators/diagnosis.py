"""What can go wrong with a fit, in words."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxmnp.errors import listing
from jaxmnp.models.specification import Specification

# A standard deviation below this share of the largest counts as none.
_NEGLIGIBLE = 0.03


def separation(names: Sequence[str]) -> str:
    return (
        f"The data are separated: {listing(map(repr, names), 8)} can grow without limit and only "
        "improve the fit, because some choices are predicted perfectly. No maximum exists, so "
        "these estimates mean nothing and their standard errors are infinite. Remove or merge the "
        "variable that decides those choices, or hold its coefficient with fixed=."
    )


def flatness(names: Sequence[str]) -> str:
    return (
        f"The likelihood is flat along {listing(map(repr, names), 8)}: they are not identified by "
        "these data, and their standard errors are infinite. Use a simpler covariance such as "
        "Independent(), add a variable that differs by alternative, or hold some with fixed=."
    )


def singularity(specification: Specification, matrix: Float[np.ndarray, "D D"]) -> str | None:
    """Words for a Σ under which some contrast of the errors all but vanishes."""
    # In deviations from their mean, the errors do not depend on the base.
    centre = np.eye(len(matrix) + 1) - 1 / (len(matrix) + 1)
    values, vectors = np.linalg.eigh(centre[:, specification.others] @ matrix @ centre[specification.others])
    if values[1] > _NEGLIGIBLE**2 * values[-1]:
        return None
    contrast = np.abs(vectors[:, values <= _NEGLIGIBLE**2 * values[-1]].T @ centre)
    sizes = np.linalg.norm(contrast, axis=0)
    names = [specification.alternatives[j] for j in np.flatnonzero(sizes > 0.2 * sizes.max())]
    return (
        "The error covariance is singular or nearly so: a combination of the errors of "
        f"{listing(map(repr, names), 8)} has almost no variance. The estimate lies on the boundary "
        "of the model, where standard errors and tests are unreliable. The data may not support "
        "so free a covariance; try a simpler one such as Independent()."
    )


def boundary() -> str:
    return (
        "The variance of an alternative's error is estimated at zero, on the boundary of the "
        "model. The standard errors take that zero as known. Try Full() or Independent()."
    )


def non_convergence(iterations: int, exhausted: bool, distance: float, concave: bool) -> str:
    where = (
        f"about {distance:.2g} standard errors from the maximum"
        if concave
        else "at a point that is not a maximum (standard errors use BHHH's matrix for the Hessian)"
    )
    remedy = (
        "Raise SML(max_iterations=), or continue with start=fit.params."
        if exhausted
        else "Try several starts with SML(starts=), another optimizer, or a simpler covariance."
    )
    return (
        f"The fit did not converge: after {iterations:,} iteration{'s' * (iterations != 1)} it "
        f"stopped {where}. Do not rely on these estimates. {remedy}"
    )


def simulation_noise(draws: int, automatic: bool, shift: float, error: float) -> str:
    remedy = (
        f"Ask for more, as in SML(GHK(draws={4 * draws})). If the weights are sampling weights, "
        "use standard_errors='sandwich'."
        if automatic
        else "Raise the draws, or leave them out so that the fit chooses."
    )
    return (
        f"The simulation error is not negligible with {draws:,} draws: fresh draws would move an "
        f"estimate by {shift:.2g} standard errors, and the log-likelihood is uncertain by "
        f"{error:.2g}. {remedy}"
    )
