"""Stochastic gradient ascent over batches of people, with new draws at every step."""

from dataclasses import replace

import equinox as eqx
import jax
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float, UInt32

from jaxmnp.engine.base import Shared, adapt
from jaxmnp.engine.packing import Block
from jaxmnp.errors import ModelError
from jaxmnp.estimators.likelihood import weighted_sum
from jaxmnp.estimators.maximize.evaluation import Vector
from jaxmnp.estimators.maximize.objective import Objective
from jaxmnp.models.parameterization import Parameterization
from jaxmnp.numerics import devices
from jaxmnp.runtime.checkpoint import digest
from jaxmnp.runtime.compilation import compiled
from jaxmnp.runtime.progress import Progress

# Noise from the draws is small beside that from the batch, so a few are enough.
_DRAWS = 32
# Steps in one compiled call.
_SEGMENT = 16


def _steps(
    optimizer: optax.GradientTransformation,
    parameterization: Parameterization,
    shared: Shared,
    state: tuple[Float[Array, " T"], optax.OptState],
    batches: Block,
    salts: UInt32[Array, "steps D"],
) -> tuple[tuple, Float[Array, "steps T"]]:
    def step(state: tuple, batch: tuple[Block, Array]) -> tuple[tuple, Array]:
        theta, memory = state
        blocks, salt = batch
        points = eqx.tree_at(lambda p: p.salt, shared.points, salt)

        def at(theta: Array) -> Shared:
            return Shared(shared.engine, parameterization(theta).as_row(), points)

        def one(block: Block) -> tuple[Array, Array]:
            block = block._replace(adaptation=adapt(at(theta), block))
            return jax.value_and_grad(lambda t: weighted_sum(at(t), block))(theta)

        sums = lax.map(one, blocks) if devices.on_cpu() else jax.vmap(one)(blocks)
        value, gradient = (-x.sum(0) / blocks.weight.sum() for x in sums)
        update, memory = optax.with_extra_args_support(optimizer).update(
            gradient, memory, theta, value=value, grad=gradient
        )
        return (theta + update, memory), theta + update

    return lax.scan(step, state, (batches, salts))


_compiled_steps = compiled(_steps, static=1)


def _update_rule(optimizer: optax.GradientTransformation, theta: Float[Array, " T"]) -> str:
    """The optimizer's arithmetic and settings, for a checkpoint. Its repr shows neither."""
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
    counted = problem.order[problem.design.weight[problem.order] > 0]
    shuffled = replace(problem.subset(counted), order=rng.permutation(len(counted)))
    evaluator = shuffled.evaluator(objective.simulator)
    engine = evaluator.engine
    blocks = evaluator.blocks
    total = len(blocks.weight)
    count = int(np.clip(round(size * total / evaluator.packing.is_first.sum()), 1, total))
    points = objective.redrawn(min(objective.simulator.draws or _DRAWS, _DRAWS), rng).points
    shared, theta = jax.device_put((Shared(engine, None, points), problem.start))  # type: ignore
    state = (theta, optimizer.init(theta))
    path: list[Vector] = []
    waiting = np.zeros(0, int)
    rule = _update_rule(optimizer, theta) if problem.checkpoint.path else ""
    progress.say("Minibatch ascent")
    for first in range(0, steps, _SEGMENT):
        while len(waiting) < _SEGMENT * count:
            waiting = np.append(waiting, rng.permutation(total))
        picked, waiting = np.split(waiting, [_SEGMENT * count])
        salts = rng.integers(2**32, size=(_SEGMENT, engine.dimension), dtype=np.uint32)

        def segment(
            state: tuple = state, picked: np.ndarray = picked, salts: np.ndarray = salts
        ) -> tuple:
            batches = jax.tree.map(lambda x: x[picked.reshape(_SEGMENT, count)], blocks)
            try:
                state, thetas = _compiled_steps(
                    optimizer, problem.parameterization, shared, state, batches, salts
                )
            except TypeError as error:
                if "value_fn" not in str(error):
                    raise
                raise ModelError(
                    "A line search needs the same objective from step to step, which minibatches "
                    "lack. Use an optimizer such as optax.adam(0.05), or leave out batch_size=."
                ) from None
            return state, [np.asarray(thetas, float)]

        state, (thetas,) = problem.checkpoint.step(
            "minibatch", (picked, salts, rule), segment, state
        )
        path += list(thetas[: steps - first])
        progress.tick(len(path) - first, "steps")
    mean = problem.hosts.total(np.mean(path[len(path) // 2 :], axis=0)) / problem.hosts.count
    if not np.isfinite(mean).all():
        raise ModelError("The minibatch steps overflowed. Give the optimizer a smaller step.")
    return [*path, mean]
