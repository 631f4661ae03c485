"""From parameter values and a design to the parts of utility."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmnp.data import Design, Layout
from jaxmnp.models.terms.base import Case, Effect


class Values(NamedTuple):
    """The blocks of parameters as the likelihood takes them. The arrays may be NumPy's or JAX's.

    Attributes:
        coefficients: β, followed by a 0 (see `Layout`).
        covariance: Σ, with a row and a column of zeros for the base.
        kernel: The kernel's other parameters.
        terms: The parameters of the random terms.
    """

    coefficients: Float[Any, " K+1"]
    covariance: Float[Any, "J J"]
    kernel: Float[Any, " L"]
    terms: Float[Any, " Q"]

    def as_row(self) -> "Values":
        """With a leading axis of length 1, which stands for all the rows of a block."""
        return jax.tree.map(lambda x: x[None], self)

    def rows(self, count: int) -> "Values":
        """From values that lead with one row, or with `count`, to the latter."""
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape[1:])), self)


def utility(coefficients: Any, layout: Layout, design: Design) -> Float[Any, "N J"]:
    """Xβ. The rows of padded coefficients broadcast against the cases."""
    return (
        (design.generic * coefficients[:, None, layout.generic]).sum(-1)
        + (design.case[:, None] * coefficients[:, layout.case]).sum(-1)
        + (design.specific * coefficients[:, layout.specific]).sum(-1)
    )


class Utilities(eqx.Module):
    """Xβ + Σ F g(η), the utilities but for the kernel, for one set of values.

    In each method, `terms` selects random terms by position.
    """

    layout: Layout
    # 0 for a coefficient that a term's draws stand in for, and 1 for the others.
    in_mean: Float[Array | np.ndarray, " K+1"]
    effects: tuple[Effect, ...]
    spans: tuple[tuple[int, int], ...] = eqx.field(static=True)

    def size(self, terms: tuple[int, ...]) -> int:
        """M, the dimension of these terms' η."""
        return sum(self.effects[k].size for k in terms)

    def mean(self, values: Values, design: Design) -> Float[Array, "N J"]:
        """Xβ."""
        return utility((values.coefficients * self.in_mean)[None], self.layout, design)

    def loadings(
        self, values: Values, design: Design, terms: tuple[int, ...], as_normal: bool = False
    ) -> Float[Array, "N J M"]:
        """F, with the terms side by side. `as_normal` takes any other distribution as normal."""

        def of_case(one: Design) -> Array:
            single = jax.tree.map(lambda x: x[None], one)
            case = Case(jnp.asarray(one.available), lambda w: utility(w, self.layout, single))
            parts = [jnp.zeros((len(one.available), 0), values.terms.dtype)]
            for k in terms:
                method = self.effects[k].normal_loadings if as_normal else self.effects[k].loadings
                parts.append(method(values.terms[slice(*self.spans[k])], case))
            return jnp.concatenate(parts, axis=1)

        return jax.vmap(of_case)(design)

    def draw(
        self, values: Values, eta: Float[Array, "M R"], terms: tuple[int, ...]
    ) -> Float[Array, "M R"]:
        """g(η), which the `loadings` multiply."""
        parts = [effect.draw(*given) for effect, given in self._each(values, eta, terms)]
        return jnp.concatenate(parts) if parts else eta

    def realized(
        self, values: Values, eta: Float[Array, "M R"], terms: tuple[int, ...]
    ) -> Float[Array, "M R"]:
        """The coefficients and effects of people who have these η."""
        return jnp.concatenate(
            [effect.realized(*given) for effect, given in self._each(values, eta, terms)]
        )

    def coefficients(self, values: Values, eta: Float[Array, "M R"]) -> Float[Array, "K+1 R"]:
        """All the coefficients of people who have these η, for every term."""
        drawn = jnp.tile(values.coefficients[:, None], eta.shape[1])
        for effect, given in self._each(values, eta, tuple(range(len(self.effects)))):
            rows = effect.coefficient_rows()
            if rows is not None:
                is_random = jnp.any(rows, 0)[:, None]
                drawn = jnp.where(is_random, rows.T @ effect.realized(*given), drawn)
        return drawn

    def _each(
        self, values: Values, eta: Float[Array, "M R"], terms: tuple[int, ...]
    ) -> Iterator[tuple[Effect, tuple[Array, Array, Array]]]:
        """Each term, with the arguments of its `draw`: its parameters, β and its part of η."""
        first = 0
        for k in terms:
            effect = self.effects[k]
            p = values.terms[slice(*self.spans[k])]
            yield effect, (p, values.coefficients, eta[first : first + effect.size])
            first += effect.size
