"""A user's optax optimizer, in place of the trust region."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
import optax
from jaxtyping import Array

from jaxmnp.engine.block_likelihood import BlockLikelihood
from jaxmnp.estimators.maximize.evaluation import Evaluation
from jaxmnp.estimators.maximize.objective import Objective
from jaxmnp.models.parameterization import Parameterization
from jaxmnp.numerics.qmc import QMCDraws


def iterates(
    optimizer: optax.GradientTransformation, objective: Objective, at: Evaluation
) -> Iterator[Evaluation]:
    """The optimizer's steps in θ on the mean negative log-likelihood, until a step overflows."""
    total = objective.total_weight
    blocks = objective.adapted_scorer().traceable()
    loglik = jax.device_put((objective.problem.parameterization, blocks, objective.points))
    state = optimizer.init(jax.device_put(at.theta))
    while True:
        loss = -at.value / total
        gradient = -at.gradient / total
        theta, state = _step(optimizer, loglik, total, at.theta, loss, gradient, state)
        at = objective.evaluate(np.where(objective.constrained, at.theta, theta), outer=True)
        if not at.finite:
            return
        yield at


@partial(jax.jit, static_argnums=0)
def _step(
    optimizer: optax.GradientTransformation,
    loglik: tuple[Parameterization, BlockLikelihood, QMCDraws],
    total: Array,
    theta: Array,
    loss: Array,
    gradient: Array,
    state: optax.OptState,
) -> tuple[Array, optax.OptState]:
    parameterization, blocks, points = loglik

    def loss_at(theta: Array) -> Array:
        return -blocks.total(parameterization(theta), points) / total

    update, state = optax.with_extra_args_support(optimizer).update(
        gradient, state, theta, value=loss, grad=gradient, value_fn=loss_at
    )
    return theta + update, state
