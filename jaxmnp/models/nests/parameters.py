"""The λ of each nest, and the allocations α of each alternative that is in several."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmnp.errors import ModelError, listing
from jaxmnp.models.block_transforms import BlockTransform, Theta
from jaxmnp.models.parameter_blocks import TAKEN_AS_KNOWN, BlockValues, ParameterBlock, Pilot
from jaxmnp.models.transforms import nearest_extreme
from jaxmnp.numerics.arrays import namespace

# Near the plain logit, which gives the other starts. At 1 itself the allocations have no slope.
# An inner nest's λ starts at this share of the λ of the nest around it.
_LAMBDA_START = 0.8
# A start stays this far inside the range of its sine, whose slope is zero at the ends.
_OFF_LIMIT = 1e-9
# Allocations may exceed 1 by this much, which is rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class NestBlock(ParameterBlock):
    """The λs, and then the αs. An alternative's last nest gets what its other nests leave.

    Attributes:
        nests: Each nest's name, and the positions of the alternatives that it holds directly.
        parents: For each nest, the position of the nest that holds it, which is an earlier one.
            At the top level it is None.
        known: The alternative, the nest and the value of each allocation that the user gave.
    """

    alternatives: tuple[str, ...]
    nests: tuple[tuple[str, tuple[int, ...]], ...]
    shared: bool
    parents: tuple[int | None, ...]
    known: tuple[tuple[int, int, float], ...]

    heading = "Nests"

    def on_boundary(self, at_limit: list[str], where: str) -> str:
        return (
            f"An alternative's allocation to one of its nests is estimated at zero, {where}. "
            f"{TAKEN_AS_KNOWN} The model fits as well with the alternative out of that nest."
        )

    @cached_property
    def membership(self) -> Bool[np.ndarray, "J M+1"]:
        """The last column has the alternatives in no nest, and acts as one with a λ of 1."""
        table = np.zeros((len(self.alternatives), len(self.nests)), bool)
        for m, (_, members) in enumerate(self.nests):
            table[list(members), m] = True
        return np.column_stack([table, ~table.any(axis=1)])

    @cached_property
    def has_parent(self) -> Bool[np.ndarray, "M+1 M+1"]:
        """Whether the row's nest is a direct member of the column's nest."""
        table = np.zeros((len(self.nests) + 1,) * 2, bool)
        for m, parent in enumerate(self.parents):
            if parent is not None:
                table[m, parent] = True
        return table

    @cached_property
    def is_within(self) -> Bool[np.ndarray, "M+1 M+1"]:
        """Whether the row's nest is the column's nest, or lies inside it at any depth."""
        table = np.eye(len(self.nests) + 1, dtype=bool)
        for m, parent in enumerate(self.parents):
            if parent is not None:
                table[m] |= table[parent]
        return table

    @cached_property
    def inner_levels(self) -> list[Int[np.ndarray, " n"]]:
        """The nests of each level below the top, from the outermost level inwards."""
        depths = self.is_within.sum(axis=1)
        return [np.flatnonzero(depths == depth) for depth in range(2, depths.max() + 1)]

    @property
    def overlaps(self) -> bool:
        return bool((self.membership.sum(axis=1) > 1).any())

    @cached_property
    def lambda_nests(self) -> dict[str, list[int]]:
        """The nests of each λ, by its name. In a nest of one member, λ has no effect."""
        by_name: dict[str, list[int]] = {}
        for m, (name, members) in enumerate(self.nests):
            if len(members) + self.parents.count(m) > 1:
                by_name.setdefault("lambda" if self.shared else f"lambda.{name}", []).append(m)
        return by_name

    @cached_property
    def outer_lambdas(self) -> list[int | None]:
        """For each λ, the position of the λ of the nearest nest around it that has one."""
        firsts = [nests[0] for nests in self.lambda_nests.values()]
        return [
            max((k for k in range(own) if self.is_within[m, firsts[k]]), default=None)
            for own, m in enumerate(firsts)
        ]

    @cached_property
    def _alpha_cells(self) -> list[tuple[int, int]]:
        """The alternative and the nest of each α."""
        with_known = {j for j, _, _ in self.known}
        rows = [(j, row) for j, row in enumerate(self.membership) if j not in with_known]
        return [(j, m) for j, row in rows for m in np.flatnonzero(row)[:-1]]

    @cached_property
    def _alphas_by_alternative(self) -> list[Int[np.ndarray, " k"]]:
        """The positions among `names` of each cross-nested alternative's αs."""
        owners = np.array([j for j, _ in self._alpha_cells], int)
        return [len(self.lambda_nests) + np.flatnonzero(owners == j) for j in np.unique(owners)]

    @property
    def names(self) -> tuple[str, ...]:
        alphas = [f"alpha.{self.alternatives[j]}.{self.nests[m][0]}" for j, m in self._alpha_cells]
        return (*self.lambda_nests, *alphas)

    def lambdas(self, params: Float[Any, " L"]) -> Float[Array, " M+1"]:
        """The λ of each column of `membership`."""
        source = np.full(self.membership.shape[1], len(params))
        for k, nests in enumerate(self.lambda_nests.values()):
            source[nests] = k
        return jnp.append(params, 1)[source]

    def allocations(self, params: Float[Any, " L"]) -> Float[Array, "J M+1"]:
        """Each alternative's share in each nest. A row sums to 1."""
        is_last = self.membership & (self.membership[:, ::-1].cumsum(axis=1)[:, ::-1] == 1)
        moves = np.zeros((*is_last.shape, len(self._alpha_cells)))
        for k, (j, m) in enumerate(self._alpha_cells):
            moves[j, m, k] = 1
            moves[j, is_last[j], k] = -1
        without_alphas = is_last.astype(float)
        for j, m, allocation in self.known:
            without_alphas[j, m] = allocation
        return without_alphas + (moves * jnp.asarray(params[len(self.lambda_nests) :])).sum(axis=2)

    def limits(self) -> list[tuple[int, float]]:
        alphas = range(len(self.lambda_nests), len(self.names))
        return [(k, limit) for k in alphas for limit in (0.0, 1.0)]

    def check(self, given: BlockValues, argument: str) -> None:
        for name, value in zip(self.lambda_nests, given, strict=False):
            if value <= 0:
                raise ModelError(
                    f"{argument} gives {name!r} the value {value:g}. It must be above 0, and is 1 "
                    "in a plain logit."
                )
        for positions in self._alphas_by_alternative:
            alphas = given[positions]
            if (alphas < 0).any() or np.nansum(alphas) > 1 + _ROUNDING:
                names = listing(repr(self.names[k]) for k in positions)
                raise ModelError(
                    f"{argument} gives an impossible value to {names}. An alternative's "
                    "allocations must be at least 0, and sum to at most 1."
                )

    def complete(self, given: BlockValues, argument: str) -> BlockValues:
        """An alternative's nests get equal parts of what is not given."""
        self.check(given, argument)
        completed = given.copy()
        for positions in self._alphas_by_alternative:
            missing = positions[np.isnan(given[positions])]
            completed[missing] = (1 - np.nansum(given[positions])) / (len(missing) + 1)
        return completed

    def start(self, pilot: Pilot, given: BlockValues) -> BlockValues:
        starts = np.full(len(given), np.nan)
        for k, outer in enumerate(self.outer_lambdas):
            starts[k] = _LAMBDA_START
            if outer is not None:
                starts[k] *= starts[outer] if np.isnan(given[outer]) else given[outer]
        return starts

    def transform(self, pilot: Pilot, fixed: BlockValues) -> "NestTransform":
        free = np.flatnonzero(np.isnan(fixed))
        same_alternative = np.zeros((len(fixed), len(fixed)), bool)
        for positions in self._alphas_by_alternative:
            same_alternative[np.ix_(positions, positions)] = True
        alphas = free[free >= len(self.lambda_nests)]
        return NestTransform(
            fixed_values=np.nan_to_num(fixed),
            free=free.astype(np.int32),
            room=1 - same_alternative[alphas] @ np.nan_to_num(fixed),
            earlier=np.tril(same_alternative[np.ix_(alphas, alphas)], -1),
            free_lambdas=len(free) - len(alphas),
        )


class NestTransform(BlockTransform):
    """λ = exp θ. Each α takes the share (1 + sin θ) / 2 of what its alternative has left.

    The sine makes an allocation of 0 or 1 an ordinary point.

    Attributes:
        room: For each free α, what its alternative's fixed αs leave.
        earlier: For each free α, the free αs of its alternative that take their share before it.
    """

    fixed_values: Float[Array | np.ndarray, " L"]
    free: Int[Array | np.ndarray, " F"]
    room: Float[Array | np.ndarray, " A"]
    earlier: Bool[Array | np.ndarray, "A A"]
    free_lambdas: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return len(self.free)

    def __call__(self, theta: Float[Array, " F"]) -> Float[Array, " L"]:
        lambdas = jnp.exp(theta[: self.free_lambdas])
        shares = (1 + jnp.sin(theta[self.free_lambdas :])) / 2
        left = self.room * jnp.where(self.earlier, 1 - shares, 1).prod(axis=1)
        values = jnp.concatenate([lambdas, shares * left]).astype(theta.dtype)
        return jnp.asarray(self.fixed_values, theta.dtype).at[self.free].set(values)

    def invert(self, value: Float[np.ndarray, " L"]) -> Theta:
        lambdas, alphas = np.split(value[np.asarray(self.free)], [self.free_lambdas])
        left = np.asarray(self.room) - np.asarray(self.earlier) @ alphas
        sines = 2 * alphas / np.maximum(left, _ROUNDING) - 1
        angles = np.arcsin(np.clip(sines, _OFF_LIMIT - 1, 1 - _OFF_LIMIT))
        return np.concatenate([np.log(lambdas), angles])

    def distance(self, theta: Theta) -> Theta:
        xp = namespace(theta)
        return xp.where(np.arange(len(theta)) < self.free_lambdas, np.inf, abs(xp.cos(theta)))

    def boundary(self, theta: Theta) -> Theta:
        is_lambda = np.arange(len(theta)) < self.free_lambdas
        return namespace(theta).where(is_lambda, theta, nearest_extreme(theta))
