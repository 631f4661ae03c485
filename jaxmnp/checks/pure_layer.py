"""The pure layer under `jit`, `grad` and `vmap`, compared with the exact likelihood."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array

import jaxmnp as jm
from jaxmnp.checks import exact
from jaxmnp.checks.comparison import Comparison
from jaxmnp.checks.examples import Example

_KEYS = 16
_BATCH = 256
# In standard errors: the limit for a mean over the keys, which chance exceeds once in 500 million.
_MOST_Z = 6
# The simulation error allowed in a log-likelihood of thousands of cases, on 256 draws.
_SIMULATION_ERROR = 0.25


def derivatives(example: Example, precision: str) -> list[Comparison]:
    """The value, the gradient and the scores at the truth, and the Hessian at the maximum."""
    maximum = example.maximum(example.chosen)
    with jax.enable_x64(precision == "float64"):
        loglik, theta = _at(example, example.true_vector)
        value, gradient = jax.jit(_value_and_gradient)(loglik, theta)
        scores = loglik.scores(theta)
        to_params = _inverse_jacobian(example, loglik, theta)
        best = loglik.unconstrain(dict(zip(example.names, maximum.params, strict=True)))
        hessian = np.asarray(loglik.hessian(best))
        # At a maximum, the curvature of the map from θ adds nothing to the Hessian.
        at_best = _inverse_jacobian(example, loglik, best)
    known_value = example.log_probabilities(example.true_vector).sum()
    known_scores = exact.scores(example.log_probabilities, example.true_vector)
    spread = np.sqrt(np.diag(maximum.information))
    gradient = np.asarray(gradient) @ to_params
    scores = np.asarray(scores) @ to_params
    information = -at_best.T @ hessian @ at_best
    return [
        Comparison.of("log-likelihood", value, known_value, _SIMULATION_ERROR),
        Comparison.of("gradient, in s.d.", gradient, known_scores.sum(axis=0), 0.02, spread),
        Comparison.of("scores, in s.d.", scores, known_scores, 0.15, known_scores.std(axis=0)),
        Comparison.of(
            "Hessian, relative", information, maximum.information, 0.01, np.outer(spread, spread)
        ),
    ]


def random_likelihoods(example: Example, precision: str) -> list[Comparison]:
    """`redraw`, `sample` and `simulate`, each mapped over keys, and `probabilities`."""
    # Far from the truth, so that simulated choices differ from the data's.
    params = example.true_vector.copy()
    params[example.names.index("x")] /= 2
    with jax.enable_x64(precision == "float64"):
        loglik, theta = _at(example, params)
        keys = jax.random.split(jax.random.key(0), _KEYS)

        def over_keys(function: Callable) -> np.ndarray:
            return np.asarray(jax.jit(jax.vmap(function, (None, None, 0)))(loglik, theta, keys))

        redrawn = over_keys(lambda loglik, theta, key: loglik.redraw(key)(theta))
        sampled = over_keys(lambda loglik, theta, key: loglik.sample(key, _BATCH)(theta))
        simulated = over_keys(lambda loglik, theta, key: loglik.simulate(theta, key)(theta))
        probabilities = loglik.probabilities(theta)
    logs = example.log_probabilities(params)
    known = example.probabilities(params)
    # The mean and variance of a case's log probability, when its choice is drawn from the model.
    means = (known * np.log(known)).sum(axis=1)
    variances = (known * np.log(known) ** 2).sum(axis=1) - means**2
    sample_spread = len(logs) * logs.std() / np.sqrt(_BATCH)
    return [
        Comparison.of("probabilities", probabilities, known, 0.002),
        Comparison.of("redraw", redrawn, np.full(_KEYS, logs.sum()), _SIMULATION_ERROR),
        Comparison.that("redraw ignored its key", np.ptp(redrawn) > 0),
        *_with_mean("sample", sampled, logs.sum(), sample_spread),
        *_with_mean("simulate", simulated, means.sum(), np.sqrt(variances.sum())),
    ]


def _with_mean(name: str, values: np.ndarray, mean: float, spread: float) -> list[Comparison]:
    """Compare one value from each key with the known mean and standard deviation of the values."""
    error = spread / np.sqrt(_KEYS)
    return [
        Comparison.of(f"{name}, in s.e.", values.mean(), mean, _MOST_Z, error),
        Comparison.that(f"{name} has the wrong spread", 0.1 < values.std() / spread < 3),
    ]


def _at(example: Example, params: np.ndarray) -> tuple[jm.Likelihood, Array]:
    """The likelihood, adapted to these parameters, and their θ."""
    loglik = jm.likelihood(example.model, example.data())
    theta = loglik.unconstrain(dict(zip(example.names, params, strict=True)))
    return loglik.adapt(theta), theta


def _inverse_jacobian(example: Example, loglik: jm.Likelihood, theta: Array) -> np.ndarray:
    """The derivatives of θ in the example's parameters."""
    jacobian = np.asarray(jax.jit(_jacobian)(loglik, theta), float)
    return np.linalg.inv(jacobian[[loglik.names.index(name) for name in example.names]])


def _jacobian(loglik: jm.Likelihood, theta: Array) -> Array:
    return jax.jacfwd(loglik.constrain)(theta)


def _value_and_gradient(loglik: jm.Likelihood, theta: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(loglik)(theta)
