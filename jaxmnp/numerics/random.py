"""Random numbers for samplers: a keyed hash of a counter, and draws of bounded cost from it.

A Gibbs sweep needs thousands of uniforms and a handful of χ². On a CPU, `jax.random` takes longer
over either than the rest of the sweep does.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float, UInt32

from jaxmnp.numerics import normal
from jaxmnp.numerics.qmc import fraction, scramble

# Each is accepted with probability over 0.95, so all fail less than once in 10^20 draws.
_CANDIDATES = 16


class Stream(NamedTuple):
    """A key of 64 bits. As with JAX's keys, use each for one purpose, and `fork` for others."""

    key: UInt32[Array, " 2"]

    @classmethod
    def of(cls, rng: np.random.Generator) -> "Stream":
        return cls(rng.integers(2**32, size=2, dtype=np.uint32))  # type: ignore[arg-type]

    def fork(self, number: ArrayLike) -> "Stream":
        """An independent stream for each number."""
        mixed = scramble(jnp.asarray(number).astype(jnp.uint32) ^ self.key[::-1])
        return Stream(scramble(mixed + self.key + np.array([0x9E3779B9, 0x7F4A7C15], np.uint32)))

    def uniform(self, *shape: int) -> Float[Array, "*shape"]:
        return self.at(jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape))

    def at(self, counter: UInt32[Array | np.ndarray, "*S"]) -> Float[Array, "*S"]:
        """The uniforms that have these numbers."""
        bits = scramble(scramble(counter ^ jnp.asarray(self.key[0])) ^ self.key[1])
        return fraction(bits, jnp.result_type(float))

    def normal(self, *shape: int) -> Float[Array, "*shape"]:
        return normal.ndtri(self.uniform(*shape))

    def chi_square(self, df: Float[Array, " n"]) -> Float[Array, " n"]:
        """For 2 degrees of freedom or more, by Marsaglia and Tsang's (2000) method."""
        u = self.uniform(2, _CANDIDATES, len(df))
        z, d = normal.ndtri(u[0]), df / 2 - 1 / 3
        v = jnp.maximum(1 + z / jnp.sqrt(9 * d), 0) ** 3
        accepted = jnp.log(u[1]) < z * z / 2 + d * (1 - v + jnp.log(v))
        return 2 * d * jnp.take_along_axis(v, accepted.argmax(0)[None], 0)[0]

    def gaussian(
        self, precision: Float[Array, "K K"], pull: Float[Array, " K"]
    ) -> Float[Array, " K"]:
        """A normal vector with the given precision, whose mean is precision⁻¹ pull."""
        factor = jnp.linalg.cholesky(precision)
        whitened = solve_triangular(factor, pull, lower=True) + self.normal(len(pull))
        return solve_triangular(factor, whitened, lower=True, trans=1)

    def inverse_wishart(self, df: ArrayLike, scale: Float[Array, "D D"]) -> Float[Array, "D D"]:
        """By Bartlett's decomposition; df is at least D + 1."""
        size = len(scale)
        diagonal = jnp.sqrt(self.fork(0).chi_square(-jnp.arange(size, dtype=scale.dtype) + df))
        bartlett = jnp.tril(self.fork(1).normal(size, size), -1) + jnp.diag(diagonal)
        root = solve_triangular(bartlett, jnp.linalg.cholesky(scale).T, lower=True)
        return root.T @ root
