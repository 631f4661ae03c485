"""A simulator that a user writes: from its `log_probability` to a checked formula."""

from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special

from jaxmnp import validation
from jaxmnp.errors import ModelError
from jaxmnp.numerics import sobol
from jaxmnp.numerics.devices import best_precision, computing
from jaxmnp.runtime import user_code
from jaxmnp.simulators.base import IMPOSSIBLE, ConditionalProbability, Draws, Occasion, Simulator
from jaxmnp.simulators.orthant import CERTAIN

# The number of independent sets of points in a simulator's trial, and the draws in each set.
_TRIAL_SHAPE = (16, 256)
# A simulator is biased if it misses an exact probability by more than these two together.
_BIAS_STANDARD_ERRORS = 6
_BIAS_SHARE = 0.002
# The number of Gauss-Hermite nodes for the exact probabilities.
_NODES = 96

_ADVICE = "take mean, covariance and uniforms"


def formula(simulator: Simulator, size: int) -> ConditionalProbability:
    """The simulator's formula for `size` differences, once it has passed a trial."""
    size = max(size, 1)
    dimension = _dimension(simulator, size)
    arguments = (np.zeros(size), np.eye(size), np.zeros(dimension))
    with user_code.blaming(_title(simulator), _ADVICE), computing(best_precision()):
        code = user_code.program_digest(_value_and_gradient(simulator), *arguments)
    return _checked_formula(simulator, size, dimension, code)


def check_has_slope(simulator: Simulator, size: int) -> None:
    """Refuse a simulator that cannot guide a search."""
    if not formula(simulator, size).has_slope:
        raise ModelError(
            f"{_title(simulator)} is a step function of the mean, which has no slope to follow. It "
            "can predict, but to fit with it you must smooth it."
        )


def _title(simulator: Simulator) -> str:
    return f"{type(simulator).__name__}.log_probability"


def _dimension(simulator: Any, size: int) -> int:
    """How many uniforms one draw takes."""
    if not hasattr(simulator, "dimension"):
        return size
    title = f"{type(simulator).__name__}.dimension"
    with user_code.blaming(title, "be a method that takes the number of differences"):
        dimension = simulator.dimension(size)
    return validation.whole_number(f"{title}({size})", dimension, 0)


def _one_draw(
    simulator: Any,
    mean: Float[Array, " D"],
    covariance: Float[Array, "D D"],
    uniforms: Float[Array, " dimension"],
) -> Float[Array, ""]:
    value = jnp.asarray(simulator.log_probability(mean, covariance, uniforms))
    if value.shape:
        raise ModelError(
            f"{_title(simulator)} must return one number, but returned an array of shape "
            f"{value.shape}. It gets one case and one draw, so sum the logarithms over the "
            "differences."
        )
    value = value.astype(mean.dtype)
    return jnp.where(value < IMPOSSIBLE, IMPOSSIBLE, value)


def _value_and_gradient(simulator: Simulator) -> Any:
    return jax.value_and_grad(partial(_one_draw, simulator), (0, 1))


def _log_probability(simulator: Simulator, occasion: Occasion, draws: Draws) -> Float[Array, " R"]:
    """An unavailable alternative becomes an independent difference that is sure to be negative."""
    covariance = occasion.differenced()
    far_below = -CERTAIN * jnp.sqrt(jnp.diag(covariance))
    means = jnp.where(occasion.active[:, None], occasion.differences, far_below[:, None])
    over_draws = jax.vmap(partial(_one_draw, simulator), (1, None, 1))
    return jnp.where(occasion.active.any(), over_draws(means, covariance, draws.uniform), 0)


@cache
def _checked_formula(
    simulator: Simulator, size: int, dimension: int, code: str
) -> ConditionalProbability:
    """Calls with the same `code` get the same formula, and so share their compiled programs."""
    means, covariances, exact = _trial_events(size)
    sets, draws = _TRIAL_SHAPE
    uniforms = np.zeros((sets * draws, dimension))
    if dimension:
        rng = np.random.default_rng(0)
        tables = [sobol.table(draws, dimension, rng)[:draws] for _ in range(sets)]
        # With 23 bits, the uniforms lie strictly between 0 and 1 in float32 too.
        uniforms = ((np.concatenate(tables) >> 9) + 0.5) / 2**23

    def of_event(event: tuple[Array, Array], uniforms: Array) -> tuple[Array, tuple[Array, Array]]:
        def total(mean: Array, covariance: Array) -> tuple[Array, Array]:
            logs = jax.vmap(partial(_one_draw, simulator, mean, covariance))(uniforms)
            return jnp.exp(logs).sum(), logs

        slopes, logs = jax.grad(total, (0, 1), has_aux=True)(*event)
        return logs, slopes

    with user_code.blaming(_title(simulator), _ADVICE), computing(best_precision()):
        trial = jax.jit(jax.vmap(of_event, (0, None)))((means, covariances), uniforms)
        logs, slopes = jax.tree.map(np.asarray, trial)
    _check_values(simulator, logs, slopes)
    by_set = np.exp(logs).reshape(len(exact), sets, draws).mean(axis=2)
    standard_errors = by_set.std(axis=1, ddof=1) / np.sqrt(sets)
    allowed = _BIAS_STANDARD_ERRORS * standard_errors + _BIAS_SHARE * exact
    return ConditionalProbability(
        partial(_log_probability, simulator),
        dimension=lambda contrasts: dimension,
        biased=bool((np.abs(by_set.mean(axis=1) - exact) > allowed).any()),
        has_slope=bool(slopes[0].any()),
    )


def _trial_events(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Means, covariances of one factor, and the exact probabilities, which are all moderate.

    The last event has an unavailable alternative, if there is room for one.
    """
    rng = np.random.default_rng(0)
    loadings = rng.uniform(-0.3, 1, (4, size))
    error_sd = rng.uniform(0.6, 1.2, loadings.shape)
    if_independent = np.array([0.1, 0.7, 0.3, 0.2])[:, None]
    means = -special.ndtri(if_independent ** (1 / size)) * np.hypot(loadings, error_sd)
    if size > 1:
        loadings[-1, -1] = 0
        means[-1, -1] = -CERTAIN * error_sd[-1, -1]
    covariances = loadings[:, :, None] * loadings[:, None] + error_sd[:, None] ** 2 * np.eye(size)
    nodes, weights = special.roots_hermitenorm(_NODES)
    bounds = -(means[..., None] + loadings[..., None] * nodes) / error_sd[..., None]
    return means, covariances, special.ndtr(bounds).prod(axis=1) @ weights / weights.sum()


def _check_values(simulator: Simulator, logs: np.ndarray, slopes: tuple[np.ndarray, ...]) -> None:
    title = _title(simulator)
    is_finite = np.isfinite(logs).all(axis=1)
    has_finite_slopes = np.isfinite(slopes[0]).all(axis=1) & np.isfinite(slopes[1]).all(axis=(1, 2))
    for passed, fault in ((is_finite, "is NaN or +inf"), (has_finite_slopes, "has a NaN gradient")):
        if not passed[:-1].all():
            raise ModelError(
                f"{title} {fault} for an ordinary mean and covariance. Look for the log or the "
                "root of a negative number or of zero, in either branch of a jnp.where too."
            )
        if not passed[-1]:
            raise ModelError(
                f"{title} {fault} for a mean that is {CERTAIN:.0f} standard deviations below zero, "
                "which stands for an unavailable alternative. Work with logarithms, as "
                "jax.scipy.special.log_ndtr does."
            )
    if (logs >= 0).all():
        raise ModelError(
            f"{title} is never negative, so it is no log probability. Return the logarithm."
        )
