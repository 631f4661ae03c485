"""The special functions written here, against JAX's own."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special

from benchmarks.common import seconds
from jaxmnp.numerics import elementary, normal

_PAIRS = {
    "exp": (elementary.exp, jnp.exp),
    "log": (elementary.log, jnp.log),
    "log Phi": (lambda x: normal.log_cdf(x, normal.mantissa(x)), special.log_ndtr),
    "Phi inverse": (
        lambda x: normal.quantile(jnp.ones_like(x), jnp.ones_like(x), x),
        special.ndtri,
    ),
}
# Few enough to stay in the cache and on one thread, as in the GHK sweep.
_SIZE, _REPEATS = 256, 10_000


def _nanoseconds(function: Callable[[Array], Array]) -> float:
    x = jnp.linspace(0.01, 0.99, _SIZE)
    loop = jax.jit(lambda x: lax.fori_loop(0, _REPEATS, lambda _, y: function(x + 1e-9 * y), x))
    return min(seconds(lambda: loop(x)) for _ in range(8)) / (_SIZE * _REPEATS) * 1e9


def run() -> None:
    print("Special functions in float64, nanoseconds an element")
    print(f"{'':14}{'jaxmnp':>8}{'JAX':>8}{'ratio':>8}")
    with jax.enable_x64(True):
        for name, pair in _PAIRS.items():
            ours, theirs = map(_nanoseconds, pair)
            print(f"{name:14}{ours:8.1f}{theirs:8.1f}{theirs / ours:8.1f}")
