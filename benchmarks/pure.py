"""The pure layer's gradient: on the whole sample, and on a hundredth of it with fresh draws."""

from collections.abc import Callable
from functools import partial

import jax

import jaxmnp as jm
from benchmarks.common import seconds
from benchmarks.workloads import full_probit, mixed_logit

CASES = 100_000
PEOPLE = 10_000
REPEATS = 5


def _gradient(loglik: jm.Likelihood) -> jax.Array:
    return jax.grad(loglik)(loglik.start)


def _on_a_sample(size: int, loglik: jm.Likelihood, key: jax.Array) -> jax.Array:
    return _gradient(loglik.sample(key, size).redraw(key))


def _milliseconds(function: Callable, *arguments: object) -> float:
    """The least of several calls, of which the first compiles."""
    return 1000 * min(seconds(lambda: function(*arguments)) for _ in range(1 + REPEATS))


def run() -> None:
    rows = {
        f"probit, {CASES:,} cases": (full_probit(CASES), jm.GHK(draws=64), CASES),
        f"mixed logit, {PEOPLE:,} people": (mixed_logit(PEOPLE), jm.LogitKernel(draws=128), PEOPLE),
    }
    print("A gradient in the pure layer, in float64 and in milliseconds")
    print(f"{'':28}{'jax.jit':>10}{'options':>10}{'sample':>10}{'its share':>11}")
    for title, ((model, data, _), simulator, size) in rows.items():
        with jax.enable_x64(True):
            loglik = jm.likelihood(model, data, simulator)
            tuned = partial(jax.jit, compiler_options=loglik.compiler_options)
            plain = _milliseconds(jax.jit(_gradient), loglik)
            whole = _milliseconds(tuned(_gradient), loglik)
            sampled = tuned(partial(_on_a_sample, size // 100))
            step = _milliseconds(sampled, loglik, jax.random.key(0))
        print(f"{title:28}{plain:10.0f}{whole:10.0f}{step:10.1f}{step / whole:11.1%}", flush=True)
