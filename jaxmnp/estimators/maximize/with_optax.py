"""A user's optax optimizer, in place of the trust region."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
import optax
from jaxtyping import Array

from jaxmnp.estimators.likelihood import Likelihood
from jaxmnp.estimators.maximize.evaluation import Evaluation
from jaxmnp.estimators.maximize.objective import Objective


def iterates(
    optimizer: optax.GradientTransformation, objective: Objective, at: Evaluation
) -> Iterator[Evaluation]:
    """Its steps on the mean negative log-likelihood as a function of θ, until one overflows."""
    total = objective.total_weight
    loglik = objective.pure()
    state = optimizer.init(jax.device_put(at.theta))
    while True:
        loss = -at.value / total
        gradient = -at.gradient / total
        theta, state = _step(
            optimizer, loglik, total * objective.weight_scale, at.theta, loss, gradient, state
        )
        at = objective.evaluate(np.where(objective.constrained, at.theta, theta), outer=True)
        if not at.finite:
            return
        yield at


@partial(jax.jit, static_argnums=0)
def _step(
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
