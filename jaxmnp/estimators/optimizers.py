"""Ways to climb one smooth objective.

Each yields its iterates, and ends only if it can go no further. When to stop is the caller's call.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import jax
import numpy as np
import optax
from jaxtyping import Array

from jaxmnp.estimators.chart import Chart
from jaxmnp.estimators.evaluation import Evaluation, Matrix, Vector
from jaxmnp.estimators.likelihood import Likelihood
from jaxmnp.estimators.objective import Objective
from jaxmnp.numerics.devices import compiled

# The least information that a direction is taken to have, when θ is of order 1. It keeps steps
# finite where a variance is at zero or the likelihood is flat.
_RIDGE = 0.05
# A step that gains less is against a wall.
_LEAST_GAIN = 1e-8
_LBFGS = optax.scale_by_lbfgs(memory_size=30, scale_init_precond=False)
_lbfgs_update = compiled(_LBFGS.update, "cold")


def inverse_root(information: Matrix, theta: Vector) -> Matrix:
    """S with SS' the inverse of the information, made safely positive definite."""
    values, vectors = np.linalg.eigh(information)
    return vectors / np.sqrt(np.abs(values) + _RIDGE / np.abs(theta).max(initial=1) ** 2)


def _fresh_state(size: int) -> optax.OptState:
    shapes = jax.eval_shape(_LBFGS.init, np.zeros(size))
    return jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), shapes)


def warm(size: int) -> None:
    """Compile `lbfgs`."""
    if size:
        _lbfgs_update(np.ones(size), _fresh_state(size), np.zeros(size))


def lbfgs(objective: Objective, at: Evaluation, root: Matrix) -> Iterator[Evaluation]:
    """optax's L-BFGS. It goes straight in Σ until a step leaves the chart, and from there in θ."""
    if chart := Chart.at(objective, at.theta):
        tried: dict[bytes, Evaluation] = {}

        def evaluate(point: Vector) -> Evaluation:
            if (theta := chart.theta(point)) is None:
                raise _Beyond
            tried[point.tobytes()] = trial = objective.evaluate(theta)
            return chart.seen(trial, point)

        with suppress(_Beyond):
            for step in _lbfgs(evaluate, at, root):
                at = tried[step.theta.tobytes()]
                tried.clear()
                yield at
    yield from _lbfgs(objective.evaluate, at, root)


class _Beyond(Exception):
    """A step went past the end of a chart."""


def _lbfgs(
    evaluate: Callable[[Vector], Evaluation], at: Evaluation, root: Matrix
) -> Iterator[Evaluation]:
    """In coordinates in which the information is about the identity."""
    x, state = np.zeros(len(at.theta)), _fresh_state(len(at.theta))
    while True:
        update, state = _lbfgs_update(-at.gradient @ root, state, x)
        found = _line_search(evaluate, at, -root @ np.asarray(update, float))
        if found is None:
            return
        at, length = found
        x = x - length * np.asarray(update, float)
        yield at


def bhhh(objective: Objective, at: Evaluation, root: Matrix) -> Iterator[Evaluation]:
    """Berndt, Hall, Hall and Hausman: Newton's method with the scores' outer product."""
    evaluate = partial(objective.evaluate, outer=True)
    while found := _line_search(evaluate, at, root @ (at.gradient @ root), rise=0.3):
        at = found[0]
        root = inverse_root(at.outer, at.theta)
        yield at


def with_optax(
    optimizer: optax.GradientTransformation, objective: Objective, at: Evaluation, root: Matrix
) -> Iterator[Evaluation]:
    """A user's optimizer, on the mean negative log-likelihood as a function of θ."""
    total, loglik = objective.mass, objective.pure()
    state = optimizer.init(jax.device_put(at.theta))
    while True:
        loss, gradient = -at.value / total, -at.gradient / total
        theta, state = _optax_step(
            optimizer, loglik, total * objective.unit, at.theta, loss, gradient, state
        )
        at = objective.evaluate(np.where(objective.held, at.theta, theta))
        if not at.finite:
            return
        yield at


@partial(jax.jit, static_argnums=0)
def _optax_step(
    optimizer: optax.GradientTransformation,
    loglik: Likelihood,
    total: Array,
    theta: Array,
    loss: Array,
    gradient: Array,
    state: optax.OptState,
) -> tuple[Array, optax.OptState]:
    update, state = optax.with_extra_args_support(optimizer).update(
        gradient, state, theta, value=loss, grad=gradient, value_fn=lambda t: -loglik(t) / total
    )
    return theta + update, state


def _line_search(
    evaluate: Callable[[Vector], Evaluation], at: Evaluation, direction: Vector, rise: float = 1e-4
) -> tuple[Evaluation, float] | None:
    """A step that meets the weak Wolfe conditions, and its length.

    optax's searches would trace the likelihood, and so compile it a second time.
    """
    slope = float(at.gradient @ direction)
    if not slope > 0:
        return None
    low, high, found = 0.0, np.inf, None
    length = min(1.0, (1 + np.abs(at.theta).max()) / np.abs(direction).max())
    for _ in range(25):
        trial = evaluate(at.theta + length * direction)
        gain = _gain(at, trial)
        if trial.finite and gain >= rise * length * slope:
            found = trial, length
            if trial.gradient @ direction <= 0.9 * slope:
                break
            low, length = length, min(4 * length, (length + high) / 2)
        else:
            # The top of the parabola through what is known, kept well inside the bracket.
            top = slope * length**2 / (2 * (slope * length - gain)) if trial.finite else 0.0
            high, length = length, np.clip(top, 0.9 * low + 0.1 * length, (low + length) / 2)
    return found if found and _gain(at, found[0]) > _LEAST_GAIN else None


def _gain(at: Evaluation, trial: Evaluation) -> float:
    """Where rounding hides the rise in value, as it does in float32, the slopes still show it."""
    gain = trial.value - at.value
    if trial.finite and abs(gain) < at.resolution:
        return float((at.gradient + trial.gradient) @ (trial.theta - at.theta)) / 2
    return gain
