"""A probit as a linear regression, U = Xβ + Zb + ε, once its utilities U are drawn.

Utilities are held for all J alternatives, in lanes along the last axis. Only their differences
count, so the errors' precision is J × J and singular: it takes a constant to zero.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped, UInt32

from jaxmnp.data import Design, Layout
from jaxmnp.models.parameterization import Parameterization
from jaxmnp.runtime.hosts import ALONE, Hosts

# A person's slot costs about this many lanes more than it has.
_SLOT_COST = 0.5


class Moments(NamedTuple):
    """Weighted sums over cases of the residuals' products with the features and with themselves."""

    cross: Float[Array, "F J"]
    square: Float[Array, "J J"]


class Augmented(eqx.Module):
    """The data, in lanes: on each of some devices B slots, each with S occasions of one person.

    JAX's own sharding turns sums over lanes into sums over devices and hosts. What belongs to
    people, and not to lanes, is whole on every device.

    A lane that holds no case has no weight, no features and no available alternative. Free
    coefficients are in the whitened form of `Parameterization`, and are called `linear`.

    Attributes:
        features: The distinct columns of X.
        cells: The alternative and the feature of each entry of X that has a coefficient.
        offset, basis: Those entries' coefficients are offset + basis·linear.
        gram: The weighted products of the features.
        incidence: Z.
        person: Of each slot. Without a panel, each case is a person.
        number: Of each lane's case. It selects the lane's draws, wherever that lies.
        shards: The devices that the lanes are spread over.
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
    number: UInt32[Array, " L"]
    base: int = eqx.field(static=True)
    shards: int = eqx.field(static=True)

    @property
    def contrasts(self) -> Float[np.ndarray, "D J"]:
        """From utilities to their differences from the base."""
        identity = np.eye(len(self.available))
        return np.delete(identity, self.base, axis=0) - identity[self.base]

    def precision(self, covariance: Float[Array, "D D"]) -> Float[Array, "J J"]:
        """Of the errors, given Σ."""
        return self.contrasts.T @ jnp.linalg.inv(covariance) @ self.contrasts

    def _map(self, coefficients: Float[Array, " C"]) -> Float[Array, "J F"]:
        empty = jnp.zeros((len(self.available), len(self.features)), coefficients.dtype)
        return empty.at[self.cells[0], self.cells[1]].set(coefficients, unique_indices=True)

    def mean(self, linear: Float[Array, " K"]) -> Float[Array, "J L"]:
        """Xβ."""
        return self._map(self.offset + self.basis @ linear) @ self.features

    def moments(self, residual: Float[Array, "J L"]) -> Moments:
        weighted = (residual * self.weight).T
        return Moments(self.features @ weighted, residual @ weighted)

    def regression(
        self, moments: Moments, precision: Float[Array, "J J"]
    ) -> tuple[Float[Array, "K K"], Float[Array, " K"]]:
        """Σ X'PX and Σ X'Pe, for the errors' precision P: a GLS step solves one for the other."""
        j, f = self.cells
        information = self.basis.T @ (precision[j][:, j] * self.gram[f][:, f]) @ self.basis
        return information, (moments.cross @ precision)[f, j] @ self.basis

    def scatter(self, moments: Moments, step: Float[Array, " K"]) -> Float[Array, "D D"]:
        """Σ ee' for the residuals' differences from the base, after `linear` moves by `step`."""
        change = self._map(self.basis @ step)
        mixed = change @ moments.cross
        square = moments.square - mixed - mixed.T + change @ self.gram @ change.T
        return self.contrasts @ square @ self.contrasts.T

    @property
    def _grid(self) -> tuple[int, int, int]:
        return self.shards, len(self.weight) // len(self.person), len(self.person) // self.shards

    def by_person(self, values: Float[Array, "*S L"]) -> Float[Array, "*S I"]:
        """Sums over each person's occasions."""
        lead = values.shape[:-1]
        slots = values.reshape(*lead, *self._grid).sum(-2).reshape(*lead, len(self.person))
        if self.shards == 1 and len(self.person) == len(self.person_weight):
            return slots
        total = jnp.zeros((*slots.shape[:-1], len(self.person_weight)), slots.dtype)
        return total.at[..., self.person].add(slots)

    def by_lane(self, values: Shaped[Array, "*S I"]) -> Shaped[Array, "*S L"]:
        """Each person's value in all their lanes."""
        lead, (shards, _, slots) = values.shape[:-1], self._grid
        each = values[..., self.person].reshape(*lead, shards, 1, slots)
        return jnp.broadcast_to(each, (*lead, *self._grid)).reshape(*lead, len(self.weight))

    def random_part(self, effects: Float[Array, "M I"]) -> Float[Array, "J L"]:
        """Zb."""
        lanes = self.by_lane(effects)
        return sum((self.incidence[:, m] * b for m, b in enumerate(lanes)), jnp.zeros(()))


def augment(
    design: Design,
    layout: Layout,
    parameterization: Parameterization,
    incidence: Float[np.ndarray, "N J M"],
    rank: Int[np.ndarray, " N"],
    unit: Int[np.ndarray, " N"],
    copies: int = 1,
    hosts: Hosts | None = None,
) -> Augmented:
    """`rank` numbers the cases, and `unit` their people, with -1 for a case to leave out. With
    `hosts`, the lanes are spread over all their devices.

    Several `copies` of the people, which share their weight, give a small sample several draws in
    one sweep. Person i of the first copy is person i + I/copies of the next.
    """
    shards, spreading, hosts = len(hosts.devices()) if hosts else 1, hosts, hosts or ALONE
    people, numbers = (int(x) + 1 for x in hosts.largest([unit.max(), rank.max()]))
    grid = _slots(rank, unit, hosts)
    copy, grid = np.arange(copies).repeat(len(grid)), np.tile(grid, (copies, 1))
    local = shards // hosts.count
    spare = local * int(hosts.largest(-(-len(grid) // local))) - len(grid)
    copy, grid = np.pad(copy, (0, spare)), np.pad(grid, ((0, spare), (0, 0)), constant_values=-1)
    person = np.where(grid[:, 0] >= 0, unit[grid[:, 0]], 0) + people * copy
    cases, number = (
        x.reshape(local, -1, grid.shape[1]).swapaxes(1, 2).ravel()
        for x in (grid, rank[grid] + numbers * copy[:, None])
    )
    available = design.available[cases] & (cases >= 0)[:, None]

    def centred(columns: np.ndarray) -> np.ndarray:
        """What is common to a case's alternatives has no effect, but would cost digits."""
        mask = available[..., None]
        mean = (columns * mask).sum(1, keepdims=True) / np.maximum(mask.sum(1, keepdims=True), 1)
        return (columns - mean) * mask

    def typical(columns: np.ndarray) -> np.ndarray:
        """An unavailable alternative may have any value, but an outlier would slow the chains."""
        mask = available[..., None]
        total, count = hosts.total((columns * mask).sum(0), mask.sum(0))
        return np.where(mask, columns, total / np.maximum(count, 1))

    parts = (centred(design.generic[cases]), design.case[cases], typical(design.specific[cases]))
    features = np.concatenate([x.reshape(len(cases), -1).T for x in parts]) * (cases >= 0)
    index = _index(layout, len(parameterization.coefficients.offset))
    cells = np.array(np.nonzero(index < len(parameterization.coefficients.offset)), np.int32)
    weight, used = design.weight[cases] * (cases >= 0) / copies, index[tuple(cells)]
    lanes = dict(
        features=features,
        incidence=np.moveaxis(centred(incidence[cases]), 0, -1),
        available=available.T,
        chosen=np.where(cases >= 0, design.chosen[cases], -1).astype(np.int32),
        weight=weight,
        person=person.astype(np.int32),
        number=number.astype(np.uint32),
    )
    person_weight = np.zeros(people)
    person_weight[unit[unit >= 0]] = design.weight[unit >= 0] / copies
    whole = dict(
        cells=cells,
        offset=np.asarray(parameterization.coefficients.offset)[used],
        basis=np.asarray(parameterization.coefficients.basis)[used],
        gram=hosts.total(features * weight @ features.T),
        person_weight=np.tile(hosts.total(person_weight), copies),
    )
    lanes = spreading.sharded(lanes) if spreading else jax.device_put(lanes)
    return Augmented(
        **lanes, **jax.device_put(whole), base=parameterization.covariance.base, shards=shards
    )


def _index(layout: Layout, count: int) -> Int[np.ndarray, "J F"]:
    """The coefficient of each feature in each alternative's utility; `count` for none."""
    size = len(layout.case)
    own = np.eye(size, dtype=bool)[..., None]
    generic = np.where(own, layout.generic, count)
    specific = np.where(own & (layout.specific >= 0), layout.specific, count)
    return np.hstack([generic.reshape(size, -1), layout.case, specific.reshape(size, -1)])


def _slots(rank: np.ndarray, unit: np.ndarray, hosts: Hosts) -> Int[np.ndarray, "B S"]:
    """The case in each occasion of each slot, or -1."""
    grouped = np.lexsort((rank, unit))[np.count_nonzero(unit < 0) :]
    counts = np.unique(unit[grouped], return_counts=True)[1]
    everyone = hosts.gathered(counts)
    length = min(
        range(1, min(everyone.max(), 64) + 1),
        key=lambda s: (-(-everyone // s)).sum() * (s + _SLOT_COST),
    )
    slots, starts = -(-counts // length), np.cumsum(counts) - counts
    cases = np.full(slots.sum() * length, -1)
    shift = (np.cumsum(slots) - slots) * length - starts
    cases[np.repeat(shift, counts) + np.arange(len(grouped))] = grouped
    return cases.reshape(-1, length)


def with_choices(data: Augmented, order: Int[Array, " N"], chosen: Int[Array, " N"]) -> Augmented:
    """The same cases with other choices, as a study needs. `order` is that of the problem."""
    lanes = jnp.where(data.chosen >= 0, chosen[order[data.number % len(order)]], -1)
    return eqx.tree_at(lambda d: d.chosen, data, lanes)
