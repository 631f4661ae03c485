"""Coordinates in which people's coefficients are nearly independent of β and D.

Holding a person's coefficients while β and D move (centring) suits a person whose choices say much.
Holding their standardized deviations (non-centring) suits one whose choices say little. Most people
are some of each: they say much of the brands that they buy, and little of the rest. So each
coefficient of each person is centred in part (Papaspiliopoulos, Roberts and Sköld, 2007).

Given a person's earlier effects, the population gives b_j a normal distribution. A normal
approximation of the person's likelihood gives it another. The coordinate u_j is b_j, standardized
by the product of the two. That is the triangular system

    T b = t + √diag(T) u,    T = diag(L⁻¹) L⁻¹ + G,

where D = LL', and G and t come from the likelihood. The system is a change of variables for any G
and t, so a poor approximation slows the sampler, and does not bias it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmnp.numerics.linalg import row, with_row


class Centring(NamedTuple):
    """Each person's G, and their t, which is `intercept` - `slopes` @ their mean coefficients."""

    precision: Float[Array, "M M I"]
    intercept: Float[Array, "M I"]
    slopes: Float[Array, "M C I"]

    @classmethod
    def of(
        cls,
        score: Float[Array, "C I"],
        information: Float[Array, "C C I"],
        inverse_factor: Float[Array, "M M"],
    ) -> "Centring":
        """The centring for people whose log-likelihoods are score'v - v' information v / 2.

        Were those exact, u would be standard normal for any β, at the D whose L⁻¹ is given.
        """
        size = len(inverse_factor)
        posterior = information[:size, :size] + (inverse_factor.T @ inverse_factor)[..., None]
        linear = jnp.concatenate([score[:size, None], information[:size]], axis=1)

        def integrate_out(done: Array, system: Array) -> Array:
            """Eliminate effect j from the rows before j, leaving the earlier effects' posterior."""
            j = size - 1 - done
            pivot_row = row(system, j)
            ratios = pivot_row[:size] / row(pivot_row, j)
            ratios = jnp.where(jnp.arange(size)[:, None] < j, ratios, 0)
            return system - ratios[:, None] * pivot_row

        system = lax.fori_loop(0, size, integrate_out, jnp.concatenate([posterior, linear], axis=1))
        precision = system[:, :size] - _of_population(inverse_factor)
        identity = jnp.eye(size, dtype=bool)[..., None]
        # Rounding can leave a diagonal entry below zero.
        precision = jnp.where(identity, jnp.maximum(precision, 0), precision)
        precision *= jnp.tri(size, dtype=precision.dtype)[..., None]
        return cls(precision, intercept=system[:, size], slopes=system[:, size + 1 :])

    def at(self, means: Float[Array, "C I"], inverse_factor: Float[Array, "M M"]) -> "System":
        """The system at these mean coefficients and this L⁻¹."""
        return System(
            triangle=self.precision + _of_population(inverse_factor),
            diagonal=_diagonal(self.precision) + jnp.diag(inverse_factor)[:, None] ** 2,
            linear=self.intercept - (self.slopes * means).sum(1),
        )


class System(NamedTuple):
    """Each person's T, its diagonal, and their t."""

    triangle: Float[Array, "M M I"]
    diagonal: Float[Array, "M I"]
    linear: Float[Array, "M I"]

    def coordinates(self, effects: Float[Array, "M I"]) -> Float[Array, "M I"]:
        """u, from b."""
        residual = (self.triangle * effects).sum(1) - self.linear
        return residual / jnp.sqrt(self.diagonal)

    def effects(self, coordinates: Float[Array, "M I"]) -> Float[Array, "M I"]:
        """b, from u."""
        right = self.linear + jnp.sqrt(self.diagonal) * coordinates

        def substitute(j: Array, solution: Array) -> Array:
            rest = row(right, j) - (row(self.triangle, j) * solution).sum(0)
            return with_row(solution, j, rest / row(self.diagonal, j))

        return lax.fori_loop(0, len(right), substitute, jnp.zeros_like(right))

    def solve_transposed(self, right: Float[Array, "M I"]) -> Float[Array, "M I"]:
        """T'⁻¹ right, which takes a gradient in b to one in t."""

        def substitute(done: Array, solution: Array) -> Array:
            j = len(right) - 1 - done
            column = lax.dynamic_index_in_dim(self.triangle, j, 1, keepdims=False)
            rest = row(right, j) - (column * solution).sum(0)
            return with_row(solution, j, rest / row(self.diagonal, j))

        return lax.fori_loop(0, len(right), substitute, jnp.zeros_like(right))


def _of_population(inverse_factor: Float[Array, "M M"]) -> Float[Array, "M M 1"]:
    return (jnp.diag(inverse_factor)[:, None] * inverse_factor)[..., None]


def _diagonal(matrices: Float[Array, "M M I"]) -> Float[Array, "M I"]:
    return jnp.stack([matrices[j, j] for j in range(len(matrices))])
