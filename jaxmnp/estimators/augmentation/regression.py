"""A probit as a linear regression, W = Xβ + Zb + ε, once its utilities W are drawn.

Utilities are stored for all J alternatives, with the cases along the last axis. Only their
differences matter, so the errors' precision is J × J and singular: it maps a constant to zero.

Here and in the samplers, `beta` is the whitened β: the coefficients' block of θ, in which a step of
1 moves the utilities by about 1. `coefficients` are in the units of the data.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped, UInt32

from jaxmnp.data import Layout
from jaxmnp.estimators.problem import Problem
from jaxmnp.numerics import small_matrices
from jaxmnp.numerics.devices import parallel_map
from jaxmnp.numerics.linalg import over_cases
from jaxmnp.runtime.hosts import ALONE, Hosts
from jaxmnp.simulators.base import differenced

T = TypeVar("T")

# In cases: the cost of one more padded row, beyond that of the cases in it. Short rows need less
# padding, but there are more of them to sum over.
_ROW_OVERHEAD = 0.5
# In cases: the longest row to consider. A person with more cases takes several rows.
_LONGEST_ROW = 64


class Moments(NamedTuple):
    """Weighted sums over the cases, for residuals e: of the features times e, and of ee'."""

    cross: Float[Array, "F J"]
    square: Float[Array, "J J"]


class NormalEquations(NamedTuple):
    """Σ X'PX and Σ X'Pe, for residuals e and the errors' precision P.

    Generalized least squares changes β by information⁻¹ score.
    """

    information: Float[Array, "K K"]
    score: Float[Array, " K"]


class RegressionData(eqx.Module):
    """The data, arranged for the samplers.

    The L cases form B padded rows of equal length, each with the cases of one person, so that a sum
    over a person's cases is quick. Padding has no weight, no features and no available alternative.

    The rows are divided among the devices, and JAX's sharding turns a sum over cases into a sum
    over devices and hosts. Every device has the whole of each array that has no case axis.

    Attributes:
        features: The distinct columns of X.
        cells: The alternative and the feature of each entry of X that has a coefficient.
        offset, basis: The coefficients of the `cells` are offset + basis · beta.
        gram: The weighted products of the features.
        incidence: Z.
        ranks: `Design.ranks`, or None for choices.
        person: The person of each row. Without a panel, each case is a person.
        draw_id: The number that selects a case's random draws, on whichever device it lies.
        shards: The number of devices that share the rows.
    """

    features: Float[Array, "F L"]
    cells: Int[Array, "2 C"]
    offset: Float[Array, " C"]
    basis: Float[Array, "C K"]
    gram: Float[Array, "F F"]
    incidence: Float[Array, "J M L"]
    available: Bool[Array, "J L"]
    chosen: Int[Array, " L"]
    weight: Float[Array, " L"]
    person: Int[Array, " B"]
    person_weight: Float[Array, " I"]
    draw_id: UInt32[Array, " L"]
    base: int = eqx.field(static=True)
    shards: int = eqx.field(static=True)
    ranks: Int[Array, "J L"] | None = None

    @property
    def contrasts(self) -> Float[np.ndarray, "D J"]:
        """The matrix that takes utilities to their differences from the base."""
        identity = np.eye(len(self.available))
        return np.delete(identity, self.base, axis=0) - identity[self.base]

    def precision(self, covariance: Float[Array, "D D"]) -> Float[Array, "J J"]:
        """The precision P of the J errors, given the covariance Σ of their differences."""
        return self.contrasts.T @ small_matrices.inverse(covariance) @ self.contrasts

    def fixed_part(self, beta: Float[Array, " K"]) -> Float[Array, "J L"]:
        """Xβ."""
        return self._by_feature(self.offset + self.basis @ beta) @ self.features

    def random_part(self, effects: Float[Array, "M I"]) -> Float[Array, "J L"]:
        """Zb."""
        by_case = self.by_case(effects)
        return sum((self.incidence[:, m] * b for m, b in enumerate(by_case)), jnp.zeros(()))

    def moments(self, residual: Float[Array, "J L"]) -> Moments:
        weighted = residual * self.weight
        return Moments(
            cross=over_cases(self.features, weighted), square=over_cases(residual, weighted)
        )

    def normal_equations(self, moments: Moments, precision: Float[Array, "J J"]) -> NormalEquations:
        """The normal equations for regressing the residuals that have these `moments` on X."""
        alternative, feature = self.cells
        products = precision[alternative][:, alternative] * self.gram[feature][:, feature]
        return NormalEquations(
            information=self.basis.T @ products @ self.basis,
            score=(moments.cross @ precision)[feature, alternative] @ self.basis,
        )

    def scatter(self, moments: Moments, beta_change: Float[Array, " K"]) -> Float[Array, "D D"]:
        """The sum of ee' over the cases, for the residuals' differences from the base.

        The residuals are taken after β has changed by `beta_change`.
        """
        change = self._by_feature(self.basis @ beta_change)
        mixed = change @ moments.cross
        square = moments.square - mixed - mixed.T + change @ self.gram @ change.T
        others = np.delete(np.arange(len(square)), self.base)
        base_first = np.append(self.base, others)
        return differenced(square[np.ix_(base_first, base_first)], len(others))

    def by_person(self, values: Float[Array, "*S L"]) -> Float[Array, "*S I"]:
        """The sum over each person's cases."""
        leading = values.shape[:-1]
        by_row = values.reshape(*leading, *self._grid).sum(-2).reshape(*leading, len(self.person))
        if self.shards == 1 and len(self.person) == len(self.person_weight):
            return by_row
        total = jnp.zeros((*leading, len(self.person_weight)), by_row.dtype)
        return total.at[..., self.person].add(by_row)

    def by_case(self, values: Shaped[Array, "*S I"]) -> Shaped[Array, "*S L"]:
        """Each person's value, repeated for all their cases."""
        leading = values.shape[:-1]
        by_row = values[..., self.person].reshape(*leading, self.shards, 1, self._grid[-1])
        return jnp.broadcast_to(by_row, (*leading, *self._grid)).reshape(*leading, len(self.weight))

    def with_choices(
        self, order: Int[Array, " N"], observed: Int[Array, "N *J"]
    ) -> "RegressionData":
        """The same cases with another `Design.observed`, for a study, given `Problem.order`."""
        cases = order[self.draw_id % len(order)]
        is_case = self.chosen >= 0
        padded = jnp.where(is_case, observed[cases].T, -1)
        if self.ranks is None:
            return eqx.tree_at(lambda data: data.chosen, self, padded)
        first = jnp.where(is_case, (padded == 0).argmax(0), -1).astype(self.chosen.dtype)
        return eqx.tree_at(lambda data: (data.chosen, data.ranks), self, (first, padded))

    @property
    def _grid(self) -> tuple[int, int, int]:
        """The case axis unfolded: the devices, the length of a row, and the rows on a device."""
        rows = len(self.person)
        return self.shards, len(self.weight) // rows, rows // self.shards

    def _by_feature(self, coefficients: Float[Array, " C"]) -> Float[Array, "J F"]:
        """The coefficient of each feature in each alternative's utility."""
        empty = jnp.zeros((len(self.available), len(self.features)), coefficients.dtype)
        return empty.at[self.cells[0], self.cells[1]].set(coefficients, unique_indices=True)


def map_chains(
    is_sharded: bool,
    advance: Callable[[Any], T],
    chains: Iterable,
    compile_first: Callable[[], object],
) -> list[T]:
    """Advance independent Markov chains, at the same time if each can have a device or core."""
    if is_sharded:
        # Chains that span the devices take turns, or they would wait for each other.
        return [advance(chain) for chain in chains]
    return list(parallel_map(advance, chains, compile_first))


def regression_data(
    problem: Problem,
    incidence: Float[np.ndarray, "N J M"],
    *,
    copies: int = 1,
    sharded: bool = False,
) -> RegressionData:
    """Arrange a problem's data, leaving out the cases of no weight.

    Args:
        incidence: Z.
        copies: The number of copies of the sample, which share its weight and give a small sample
            several draws in one sweep. Person i of one copy is person i + I/copies of the next.
        sharded: Divide the cases among all the devices of all the hosts.
    """
    design = problem.design
    hosts = problem.hosts if sharded else ALONE
    shards = len(hosts.devices()) if sharded else 1
    padded = _pad(problem, copies, shards, hosts)
    cases = padded.cases
    is_case = cases >= 0
    available = design.available[cases] & is_case[:, None]
    weight = design.weight[cases] * is_case / copies
    columns = (
        _centred(design.generic[cases], available),
        design.case[cases],
        _filled_in(design.specific[cases], available, hosts),
    )
    features = np.concatenate([x.reshape(len(cases), -1).T for x in columns]) * is_case
    along_cases = dict(
        features=features,
        incidence=np.moveaxis(_centred(incidence[cases], available), 0, -1),
        available=available.T,
        chosen=np.where(is_case, design.chosen[cases], -1).astype(np.int32),
        weight=weight,
        person=padded.person.astype(np.int32),
        draw_id=padded.draw_id.astype(np.uint32),
    )
    if design.ranks is not None:
        along_cases["ranks"] = np.where(is_case, design.ranks[cases].T, -1).astype(np.int32)

    transform = problem.parameterization.coefficients
    positions = _coefficient_positions(problem.encoding.layout, len(transform.offset))
    cells = np.array(np.nonzero(positions < len(transform.offset)), np.int32)
    used = positions[tuple(cells)]
    person = problem.decision_maker_numbers
    person_weight = np.zeros(problem.decision_makers)
    person_weight[person[person >= 0]] = design.weight[person >= 0] / copies
    on_every_device = dict(
        cells=cells,
        offset=np.asarray(transform.offset)[used],
        basis=np.asarray(transform.basis)[used],
        gram=hosts.total(features * weight @ features.T),
        person_weight=np.tile(hosts.total(person_weight), copies),
    )
    return RegressionData(
        **(hosts.sharded(along_cases) if sharded else jax.device_put(along_cases)),
        **jax.device_put(on_every_device),
        base=problem.parameterization.covariance.base,
        shards=shards,
    )


class _Padded(NamedTuple):
    """This host's part of the case axis. `cases` are positions in the data, or -1 for padding."""

    cases: Int[np.ndarray, " L"]
    draw_id: Int[np.ndarray, " L"]
    person: Int[np.ndarray, " B"]


def _pad(problem: Problem, copies: int, shards: int, hosts: Hosts) -> _Padded:
    """Copy the rows, and add empty ones until every device has the same number."""
    person = problem.decision_maker_numbers
    all_cases = int(hosts.largest(problem.rank.max())) + 1
    rows = _padded_rows(problem.rank, person, hosts)
    copy = np.arange(copies).repeat(len(rows))
    rows = np.tile(rows, (copies, 1))

    devices_here = shards // hosts.count
    rows_a_device = int(hosts.largest(_ceiling(len(rows), devices_here)))
    empty_rows = devices_here * rows_a_device - len(rows)
    copy = np.pad(copy, (0, empty_rows))
    rows = np.pad(rows, ((0, empty_rows), (0, 0)), constant_values=-1)

    def flattened(by_row: np.ndarray) -> np.ndarray:
        return by_row.reshape(devices_here, -1, rows.shape[1]).swapaxes(1, 2).ravel()

    first_case = rows[:, 0]
    return _Padded(
        cases=flattened(rows),
        draw_id=flattened(problem.rank[rows] + all_cases * copy[:, None]),
        person=np.where(first_case >= 0, person[first_case], 0) + problem.decision_makers * copy,
    )


def _padded_rows(
    rank: Int[np.ndarray, " N"], person: Int[np.ndarray, " N"], hosts: Hosts
) -> Int[np.ndarray, "B S"]:
    """Each person's cases in rows of the cheapest length, with -1 for padding."""
    in_order = np.lexsort((rank, person))[np.count_nonzero(person < 0) :]
    counts = np.unique(person[in_order], return_counts=True)[1]
    all_counts = hosts.gathered(counts)
    length = min(
        range(1, min(all_counts.max(), _LONGEST_ROW) + 1),
        key=lambda length: _ceiling(all_counts, length).sum() * (length + _ROW_OVERHEAD),
    )
    padding = _ceiling(counts, length) * length - counts
    padding_before = np.cumsum(padding) - padding
    cases = np.full(len(in_order) + padding.sum(), -1)
    cases[np.repeat(padding_before, counts) + np.arange(len(in_order))] = in_order
    return cases.reshape(-1, length)


def _ceiling(numerator: int | np.ndarray, denominator: int) -> np.ndarray:
    """The quotient, rounded up."""
    return np.floor_divide(numerator + denominator - 1, denominator)


def _centred(columns: np.ndarray, available: Bool[np.ndarray, "L J"]) -> np.ndarray:
    """The columns less their mean in each case, which affects no choice but costs accuracy."""
    mask = available[..., None]
    mean = (columns * mask).sum(1, keepdims=True) / np.maximum(mask.sum(1, keepdims=True), 1)
    return (columns - mean) * mask


def _filled_in(columns: np.ndarray, available: Bool[np.ndarray, "L J"], hosts: Hosts) -> np.ndarray:
    """The columns, each with its mean wherever an alternative is unavailable.

    Any value would be valid there, but an outlier would slow the chains.
    """
    mask = available[..., None]
    total, count = hosts.total((columns * mask).sum(0), mask.sum(0))
    return np.where(mask, columns, total / np.maximum(count, 1))


def _coefficient_positions(layout: Layout, absent: int) -> Int[np.ndarray, "J F"]:
    """The position of each feature's coefficient in each alternative's utility, or `absent`."""
    alternatives = len(layout.case)
    same_alternative = np.eye(alternatives, dtype=bool)[..., None]
    generic = np.where(same_alternative, layout.generic, absent)
    specific = np.where(same_alternative & (layout.specific >= 0), layout.specific, absent)
    return np.hstack(
        [generic.reshape(alternatives, -1), layout.case, specific.reshape(alternatives, -1)]
    )
