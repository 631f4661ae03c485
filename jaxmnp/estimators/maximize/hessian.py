"""The Hessian, on every decision maker, with its simulation error measured in every direction.

Where there is a formula, the Hessian takes one pass over the draws (`one_pass.py`). Otherwise each
column is a difference of the autodiff gradient, which needs nothing more compiled. Two independent
replicates give the error of each entry, and the columns whose error is too large are measured again
on more draws.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmnp.errors import ModelError
from jaxmnp.estimators.maximize import one_pass, tolerances
from jaxmnp.estimators.maximize.evaluation import Evaluation, Matrix, Vector
from jaxmnp.estimators.maximize.objective import Objective
from jaxmnp.numerics.devices import precision

# The step in θ. A smooth gradient in float64 is exact to rounding, so this suits any direction.
SHORT_STEP = 1e-6
# The step for a gradient whose draws are in float32, which is exact to fewer digits.
_SHORT_STEP_IN_FLOAT32 = 1e-3
# The short step in float32 is at most this share of a standard error. Over a longer step, the
# curvature of a rare variable changes.
_SHORT_SHARE_IN_FLOAT32 = 0.02
# Across kinks, or in float32, the step must be long: this share of a standard error.
_LONG_STEP = 0.25
# In θ the long step is at most this, over which the curvature hardly changes.
_LONGEST_STEP = 0.03


def is_exact(smooth: bool) -> bool:
    """Whether a short step on one side gives the derivative of the gradient."""
    return smooth and precision() == "float64"


def long_steps(information: Any) -> Any:
    """The long step in θ for directions with this information, in a NumPy or JAX array."""
    return _LONG_STEP / (abs(information) + (_LONG_STEP / _LONGEST_STEP) ** 2) ** 0.5


def relative_errors(information: Any, noise: Any, bias: Any) -> Any:
    """Half of each entry's error, on the scale on which the diagonal, `information`, is 1.

    This half is the relative error of a standard error. Errors that the entries share can add up
    along one direction, so the diagonal entries that take part in the worst direction get its
    error. The arrays may be NumPy's or JAX's.
    """
    xp = noise.__array_namespace__()
    scale = xp.sqrt(xp.maximum(abs(information), tolerances.FLAT))
    parts = xp.concat([noise, bias[None]]) / (2 * scale[:, None] * scale)
    entries = xp.sqrt((parts**2).sum(axis=0))
    if not len(information):
        return entries
    worst = xp.linalg.eigh((parts @ parts).sum(axis=0))[1][:, -1]
    takes_part = abs(worst) > abs(worst).max() / 3
    return xp.maximum(entries, xp.diag(takes_part * xp.linalg.norm(worst @ parts @ worst)))


class Hessian(NamedTuple):
    """Minus the Hessian at θ, and how good it is.

    Attributes:
        error: The largest relative simulation error that the matrix gives to a standard error.
        draws: The most draws that any column had.
        stands_in: Whether the `information` is BHHH's matrix.
    """

    theta: Vector
    information: Matrix
    error: float = 0.0
    draws: int = 0
    stands_in: bool = False


def check_finite(objective: Objective, *matrices: np.ndarray) -> None:
    """Refuse a curvature that is not finite, which gives neither a step nor standard errors."""
    if all(np.isfinite(matrix).all() for matrix in matrices):
        return
    remedy = "Rescale any very large variables, try another start=, or simplify the model."
    for part in objective.problem.specification.parts:
        remedy = part.range_remedy() or remedy
    raise ModelError(
        "The curvature of the log-likelihood is not finite where the search stopped, so there are "
        f"no standard errors. {remedy}"
    )


def stand_in(objective: Objective, theta: Vector, error: float = 0.0, draws: int = 0) -> Hessian:
    """BHHH's matrix in place of the Hessian, with the `error` and `draws` of any that failed."""
    outer = objective.evaluate(theta, outer=True).outer
    check_finite(objective, outer)
    return Hessian(theta, outer, error, draws, stands_in=True)


def measurements(
    objective: Objective,
    theta: Vector,
    guess: Matrix,
    draws: int,
    most_draws: int,
    rng: np.random.Generator,
    last_resort: int = 0,
) -> Iterator[Hessian]:
    """Ever finer measurements of the Hessian, over the elements of θ that are not constrained.

    The `guess` sets the first directions and steps. If `most_draws` leave the Hessian useless, the
    draws may rise to `last_resort`.
    """
    if (exact := objective.exact_information(theta)) is not None:
        check_finite(objective, exact)
        yield Hessian(theta, exact)
        return
    check_finite(objective, guess)
    free = ~objective.constrained
    values, vectors = np.linalg.eigh(guess[np.ix_(free, free)])
    basis = np.eye(len(theta))[:, free] @ vectors
    size = len(values)
    estimate = _Estimate(basis, np.diag(values), np.zeros((1, size, size)), np.zeros((size, size)))
    wanted = np.ones(size, bool)
    allowed = tolerances.STANDARD_ERROR_TARGET
    repeated = False
    # A singular Σ leaves the likelihood all but kinked, which only long differences can span.
    in_one_pass = objective.hessian_formula is not None and not objective.is_singular(theta)
    while True:
        objective = objective.redrawn(draws, rng)
        measured = estimate.basis if in_one_pass else estimate.basis[:, wanted]
        if in_one_pass:
            basis = estimate.basis
            estimate = _Estimate(basis, *one_pass.measured(objective, theta, basis, rng))
        else:
            estimate = estimate.remeasured(objective, theta, wanted, rng)
        check_finite(objective, estimate.matrix, estimate.noise, estimate.bias)
        estimate = estimate.diagonalized()
        errors = estimate.relative_errors()
        information = estimate.basis @ estimate.matrix @ estimate.basis.T
        yield Hessian(theta, information, float(errors.max(initial=0)), draws)
        wanted = _noisy_columns(errors, allowed)
        # A column that was passed over may be what is noisy now, and these draws may do for it.
        passed_over = wanted & (((measured.T @ estimate.basis) ** 2).sum(axis=0) < 0.5)
        repeated = bool(passed_over.any()) and not repeated
        if repeated:
            wanted = passed_over
            continue
        if draws >= most_draws and errors.max(initial=0) > tolerances.USELESS_STANDARD_ERROR:
            most_draws = max(most_draws, last_resort)
        if not wanted.any() or draws >= most_draws:
            return
        excess = max(errors.max() / tolerances.STANDARD_ERROR_TARGET, 2)
        draws = min(tolerances.more_draws(draws, excess), most_draws)
        allowed = tolerances.TOLERATED_STANDARD_ERROR


@dataclass(frozen=True)
class _Estimate:
    """The information along the columns of an orthonormal `basis`.

    Attributes:
        noise: For each set of decision makers, a sample of the error that it adds to `matrix`.
        bias: The variance of the simulated gradient, by which simulation lowers the information.
    """

    basis: Float[np.ndarray, "T F"]
    matrix: Float[np.ndarray, "F F"]
    noise: Float[np.ndarray, "B F F"]
    bias: Float[np.ndarray, "F F"]

    def remeasured(
        self,
        objective: Objective,
        theta: Vector,
        wanted: Bool[np.ndarray, " F"],
        rng: np.random.Generator,
    ) -> "_Estimate":
        """A copy with the wanted columns from one replicate, or from two if one leaves doubt."""
        at = objective.evaluate(theta)
        check_finite(objective, at.values, at.gradients)
        first = self._columns(objective, at, wanted)
        matrix = _with_rows(self.matrix, wanted, first.sum(axis=0))
        if objective.dimension == 0:
            return replace(self, matrix=matrix)
        other = objective.redrawn(objective.draws, rng)
        other_at = other.evaluate(theta)
        difference = (at.gradients - other_at.gradients) @ self.basis
        bias = _with_rows(self.bias, wanted, difference[:, wanted].T @ difference / 2)
        # The sets differ by sampling and by simulation, so their spread bounds the latter.
        noise = _with_rows(self.noise, wanted, first - first.mean(axis=0))
        check_finite(objective, matrix, noise, bias)
        single = _Estimate(self.basis, matrix, noise, bias)
        errors = single.relative_errors()
        doubtful = wanted & _noisy_columns(errors, tolerances.STANDARD_ERROR_TARGET)
        first = first[:, doubtful[wanted]]
        second = self._columns(other, other_at, doubtful)
        matrix = _with_rows(matrix, doubtful, (first + second).sum(axis=0) / 2)
        noise = _with_rows(noise, doubtful, (first - second) / 2)
        return _Estimate(self.basis, matrix, noise, bias)

    def _columns(
        self, objective: Objective, at: Evaluation, wanted: Bool[np.ndarray, " F"]
    ) -> Float[np.ndarray, "B wanted F"]:
        columns = np.zeros((len(at.values), wanted.sum(), len(wanted)))
        for row, k in enumerate(np.flatnonzero(wanted)):
            product = _product(objective, at, self.basis[:, k], self.matrix[k, k])
            columns[:, row] = product @ self.basis
        return columns

    def diagonalized(self) -> "_Estimate":
        vectors = np.linalg.eigh(self.matrix)[1]
        rotated = (vectors.T @ part @ vectors for part in (self.matrix, self.noise, self.bias))
        return _Estimate(self.basis @ vectors, *rotated)

    def relative_errors(self) -> Float[np.ndarray, "F F"]:
        return relative_errors(np.diag(self.matrix), self.noise, self.bias)


def _with_rows(matrix: np.ndarray, wanted: Bool[np.ndarray, " F"], rows: np.ndarray) -> np.ndarray:
    """Symmetric matrices, on the last two axes, with new rows and columns."""
    new = np.broadcast_to(matrix, (*rows.shape[:-2], *matrix.shape[-2:])).copy()
    new[..., :, wanted] = rows.swapaxes(-1, -2)
    new[..., wanted, :] = rows
    return (new + new.swapaxes(-1, -2)) / 2


def _noisy_columns(errors: Float[np.ndarray, "F F"], allowed: float) -> Bool[np.ndarray, " F"]:
    """Few columns that cover all the entries whose error is over that allowed."""
    wanted = np.zeros(len(errors), bool)
    over = errors > allowed
    for k in np.argsort(-np.diag(errors)):
        wanted[k] = (over[k] & ~wanted).any()
    return wanted


def _product(
    objective: Objective, at: Evaluation, direction: Vector, information: float
) -> Float[np.ndarray, "B T"]:
    """Minus the Hessian times a unit vector, for each set of decision makers.

    Inside the model's boundary, the curvature of the map from θ to Σ is left out. That term is
    zero at the exact maximum, and would only pass the gradient's noise on to the standard errors.
    """
    exact = is_exact(objective.engine.smooth and not objective.is_singular(at.theta))
    length = SHORT_STEP if exact else long_steps(information)
    if exact and objective.draw_precision == "float32":
        standard_error = max(abs(information), tolerances.FLAT) ** -0.5
        length = min(_SHORT_STEP_IN_FLOAT32, _SHORT_SHARE_IN_FLOAT32 * standard_error)
    ends: list[tuple[float, Evaluation]] = []
    for step in (length, -length):
        # Fixed entries of Σ may leave no room on one side.
        if (moved := objective.evaluate(at.theta + step * direction)).finite:
            ends.append((step, moved))
            if exact:
                break
    if not ends:
        return np.zeros_like(at.gradients)
    ahead, first = ends[0]
    behind, second = ends[1] if len(ends) > 1 else (0.0, at)
    if objective.problem.parameterization.on_boundary(at.theta).any():
        return (second.gradients - first.gradients) / (ahead - behind)
    return (second.scores - first.scores) @ at.chain / (ahead - behind)
