"""Stochastic gradient ascent over batches of people, with new draws at every step."""

import jax
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float, UInt32

from jaxmnp.errors import ModelError
from jaxmnp.estimators.likelihood.function import Likelihood, of_problem
from jaxmnp.estimators.maximize.evaluation import Vector
from jaxmnp.estimators.maximize.objective import Objective
from jaxmnp.runtime.checkpoint import digest
from jaxmnp.runtime.compilation import compiled
from jaxmnp.runtime.progress import Progress

# Noise from the draws is small beside that from the batch, so a few are enough.
_DRAWS = 32
# Steps in one compiled call.
_SEGMENT = 16


def _steps(
    optimizer: optax.GradientTransformation,
    size: int,
    loglik: Likelihood,
    total_weight: Float[Array, ""],
    state: tuple[Float[Array, " T"], optax.OptState],
    keys: UInt32[Array, "steps 2"],
) -> tuple[tuple, Float[Array, "steps T"]]:
    def step(state: tuple, key: Array) -> tuple[tuple, Array]:
        theta, memory = state
        batch = loglik.sample(key, size).redraw(key).adapt(theta)
        loss, gradient = jax.value_and_grad(lambda at: -batch(at) / total_weight)(theta)
        update, memory = optax.with_extra_args_support(optimizer).update(
            gradient, memory, theta, value=loss, grad=gradient
        )
        return (theta + update, memory), theta + update

    return lax.scan(step, state, keys)


_compiled_steps = compiled(_steps, static=2)


def _update_rule(optimizer: optax.GradientTransformation, theta: Float[Array, " T"]) -> str:
    """The optimizer's arithmetic and settings, for a checkpoint. An optax repr has neither."""
    update = optax.with_extra_args_support(optimizer).update

    def first_step(theta: Array) -> tuple:
        return update(theta, optimizer.init(theta), theta, value=theta[0], grad=theta)

    try:
        program = jax.make_jaxpr(first_step)(theta)
    except TypeError:  # the steps themselves raise it again, and explain
        return ""
    leaves = [*program.consts, *jax.tree.leaves(optimizer.init(theta))]
    return digest(str(program), *(str(leaf) for leaf in leaves))


def ascend(
    optimizer: optax.GradientTransformation,
    objective: Objective,
    size: int,
    steps: int,
    rng: np.random.Generator,
    progress: Progress,
) -> list[Vector]:
    """θ after each step on about `size` people or cases, and last the mean of the later half."""
    problem = objective.problem
    (rng,) = rng.spawn(1)
    # The steps could not draw more people than these, so no others need go to the device.
    seen = problem.subset(problem.sampled(steps * size * problem.hosts.count))
    draws = min(objective.simulator.draws or _DRAWS, _DRAWS)
    loglik = of_problem(seen, objective.simulator, draws, rng)
    _, first_cases = np.unique(seen.decision_maker_rank, return_index=True)
    total_weight = seen.design.weight[first_cases].sum()
    theta = loglik.start
    state = (theta, optimizer.init(theta))
    path: list[Vector] = []
    rule = _update_rule(optimizer, theta) if problem.checkpoint.path else ""
    progress.say("Minibatch ascent")
    for first in range(0, steps, _SEGMENT):
        keys = rng.integers(2**32, size=(_SEGMENT, 2), dtype=np.uint32)

        def segment(state: tuple = state, keys: np.ndarray = keys) -> tuple:
            try:
                state, thetas = _compiled_steps(optimizer, size, loglik, total_weight, state, keys)
            except TypeError as error:
                if "value_fn" not in str(error):
                    raise
                raise ModelError(
                    "A line search needs the same objective from step to step, which minibatches "
                    "lack. Use an optimizer such as optax.adam(0.05), or leave out batch_size=."
                ) from None
            return state, [np.asarray(thetas, float)]

        state, (thetas,) = problem.checkpoint.step("minibatch", (keys, rule), segment, state)
        path += list(thetas[: steps - first])
        progress.tick(len(path) - first, "steps")
    mean = problem.hosts.total(np.mean(path[len(path) // 2 :], axis=0)) / problem.hosts.count
    if not np.isfinite(mean).all():
        raise ModelError("The minibatch steps overflowed. Give the optimizer a smaller step.")
    return [*path, mean]
