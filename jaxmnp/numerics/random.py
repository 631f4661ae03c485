"""Random numbers for the Gibbs samplers: a keyed hash of a counter, and draws made from it.

A sweep needs thousands of uniforms and a few χ² draws. On a CPU, `jax.random` would make a sweep a
sixth to a quarter slower; docs/gibbs.md has the measurement. Each draw has a number, so a case gets
the same draws on whichever device it lies.
"""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, UInt32

from jaxmnp.numerics import normal, small_matrices
from jaxmnp.numerics.qmc import fraction, scramble

# The candidates for one χ² draw. Each is accepted with probability over 0.95, so all of them fail
# less than once in 10^20 draws.
_CHI_SQUARE_CANDIDATES = 16
# The first 64 bits of the golden ratio's fraction. Adding them keeps a key of zeros from forking
# into itself.
_GOLDEN_RATIO = np.array([0x9E3779B9, 0x7F4A7C15], np.uint32)


class Stream(NamedTuple):
    """A key of 64 bits. As with JAX's keys, use a key for one purpose, and `fork` for others."""

    key: UInt32[Array, " 2"]

    @classmethod
    def of(cls, rng: np.random.Generator) -> Self:
        """A new stream, whose key is drawn from `rng`."""
        return cls(rng.integers(2**32, size=2, dtype=np.uint32))  # type: ignore[arg-type]

    def fork(self, number: ArrayLike) -> "Stream":
        """An independent stream for each number, as `jax.random.fold_in` gives."""
        mixed = scramble(jnp.asarray(number).astype(jnp.uint32) ^ self.key[::-1])
        return Stream(scramble(mixed + self.key + _GOLDEN_RATIO))

    def at(self, counter: UInt32[Array | np.ndarray, "*S"]) -> Float[Array, "*S"]:
        """The stream's uniforms that have these numbers."""
        bits = scramble(scramble(counter ^ jnp.asarray(self.key[0])) ^ self.key[1])
        return fraction(bits, jnp.result_type(float))

    def uniform(self, *shape: int) -> Float[Array, "*shape"]:
        """The stream's first uniforms, strictly between 0 and 1."""
        return self.at(jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape))

    def normal(self, *shape: int) -> Float[Array, "*shape"]:
        """Standard normal draws, by inversion."""
        return normal.ndtri(self.uniform(*shape))

    def chi_square(self, df: Float[Array, " n"]) -> Float[Array, " n"]:
        """χ² draws for `df` of 2 or more, by Marsaglia and Tsang's (2000) rejection method."""
        uniform = self.uniform(2, _CHI_SQUARE_CANDIDATES, len(df))
        z = normal.ndtri(uniform[0])
        d = df / 2 - 1 / 3
        v = jnp.maximum(1 + z / jnp.sqrt(9 * d), 0) ** 3
        accepted = jnp.log(uniform[1]) < z * z / 2 + d * (1 - v + jnp.log(v))
        first_accepted = accepted.argmax(0)
        return 2 * d * jnp.take_along_axis(v, first_accepted[None], 0)[0]

    def gaussian(
        self, precision: Float[Array, "K K"], score: Float[Array, " K"]
    ) -> Float[Array, " K"]:
        """Draw from N(precision⁻¹ score, precision⁻¹), whose log density has slope `score` at 0."""
        cholesky = small_matrices.cholesky(precision)
        whitened = small_matrices.solve_lower(cholesky, score) + self.normal(len(score))
        return small_matrices.solve_transposed(cholesky, whitened)

    def inverse_wishart(self, df: ArrayLike, scale: Float[Array, "D D"]) -> Float[Array, "D D"]:
        """An inverse Wishart draw, by Bartlett's decomposition. `df` must be at least D + 1."""
        size = len(scale)
        diagonal = jnp.sqrt(self.fork(0).chi_square(-jnp.arange(size, dtype=scale.dtype) + df))
        bartlett = jnp.tril(self.fork(1).normal(size, size), -1) + jnp.diag(diagonal)
        factor = small_matrices.solve_lower(bartlett, small_matrices.cholesky(scale).T)
        return factor.T @ factor
