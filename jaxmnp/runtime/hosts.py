"""The processes that `jax.distributed` has joined, each of which holds its own rows of the data.

Every host runs the same steps, and they meet wherever one of these methods is called. They exchange
sums, and a few numbers for each case, but never rows.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxmnp.errors import DataError, ModelError
from jaxmnp.numerics.devices import local_devices

T = TypeVar("T")


@dataclass(frozen=True)
class Hosts:
    """The number of hosts, and this host's index. With one host, nothing is exchanged."""

    count: int = 1
    index: int = 0

    @classmethod
    def joined(cls) -> "Hosts":
        return cls(jax.process_count(), jax.process_index())

    def each(self, array: Any) -> list[np.ndarray]:
        """Every host's array, in order. The arrays may differ in their first dimension."""
        array = np.asarray(array)
        if self.count == 1:
            return [array]
        from jax.experimental.multihost_utils import process_allgather

        # Arrays travel as bytes, so that no precision is lost. They are padded to a power of 4,
        # because each length is compiled anew.
        raw = np.frombuffer(array.tobytes(), np.uint8)
        sizes = np.ravel(process_allgather(np.int32(len(raw))))
        padded = np.pad(raw, (0, 4 ** (int(sizes.max()).bit_length() // 2 + 1) - len(raw)))
        shape = (-1, *array.shape[1:]) if array.ndim and array.size else array.shape
        parts = zip(np.asarray(process_allgather(padded)), sizes, strict=True)
        flat = [np.frombuffer(part[:size].tobytes(), array.dtype) for part, size in parts]
        return [part if array.ndim == 1 else part.reshape(shape) for part in flat]

    def gathered(self, array: np.ndarray) -> np.ndarray:
        """All hosts' arrays, end to end."""
        return array if self.count == 1 else np.concatenate(self.each(array))

    def local_part(self, whole: np.ndarray, length: int) -> np.ndarray:
        """This host's `length` rows of an array that `gathered` has joined."""
        first = sum(self.each(length)[: self.index])
        return whole[first : first + length]

    def total(self, *values: Any) -> Any:
        """The sum of each value over the hosts: a list of sums, or the sum if there is only one."""
        if self.count > 1:
            arrays = [np.asarray(value, float) for value in values]
            sums = np.sum(self.each(np.concatenate([x.ravel() for x in arrays])), axis=0)
            parts = np.split(sums, np.cumsum([x.size for x in arrays])[:-1])
            values = tuple(part.reshape(x.shape)[()] for part, x in zip(parts, arrays, strict=True))
        return values[0] if len(values) == 1 else list(values)

    def largest(self, value: Any) -> Any:
        """The maximum of a value over the hosts."""
        return np.max(self.each(value), axis=0)

    def each_value(self, value: Any) -> list[Any]:
        """Every host's plain value, as JSON carries it."""
        if self.count == 1:
            return [value]
        text = json.dumps(value, default=lambda x: np.asarray(x).tolist())
        return [json.loads(x.tobytes()) for x in self.each(np.frombuffer(text.encode(), np.uint8))]

    def attempt(self, step: Callable[[], T]) -> T:
        """Run a step that needs no other host. Every host raises any refusal, so none waits."""
        if self.count == 1:
            return step()
        refusal = None
        try:
            result = step()
        except (DataError, ModelError) as error:
            refusal = {"of_data": isinstance(error, DataError), "message": str(error)}
        for index, refused in enumerate(self.each_value(refusal)):
            if refused is not None:
                kind = DataError if refused["of_data"] else ModelError
                raise kind(f"On host {index}: {refused['message']}")
        return result

    def ranks(self, values: np.ndarray) -> tuple[np.ndarray, int]:
        """Each value's position among the distinct values of all hosts, and how many those are."""
        local, positions = np.unique(values, return_inverse=True)
        if self.count == 1:
            return positions, len(local)
        distinct = np.unique(self.gathered(local))
        return np.searchsorted(distinct, local)[positions], len(distinct)

    def devices(self) -> list[Any]:
        """The devices of all hosts, host by host."""
        local = local_devices()
        of_all_hosts = jax.devices(local[0].platform) if self.count > 1 else local
        return sorted(of_all_hosts, key=lambda device: device.process_index)

    def sharded(self, tree: PyTree) -> PyTree:
        """Arrays whose last axis joins all hosts' parts, with an equal piece on each device."""
        devices = self.devices()
        if len(devices) == 1:
            return jax.device_put(tree)
        mesh = Mesh(np.array(devices), ("cases",))

        def distribute(part: np.ndarray) -> jax.Array:
            layout = NamedSharding(mesh, PartitionSpec(*[None] * (part.ndim - 1), "cases"))
            local = local_devices()
            pieces = np.split(part, len(local), axis=-1)
            shape = (*part.shape[:-1], pieces[0].shape[-1] * len(devices))
            return jax.make_array_from_single_device_arrays(
                shape, layout, jax.device_put(pieces, local)
            )

        return jax.tree.map(distribute, tree)


ALONE = Hosts()


def fetch(tree: PyTree) -> PyTree:
    """The tree's arrays as NumPy arrays, whichever hosts' devices hold them."""

    def whole(array: Any) -> np.ndarray:
        if isinstance(array, jax.Array) and not (
            array.is_fully_addressable or array.is_fully_replicated
        ):
            from jax.experimental.multihost_utils import process_allgather

            return process_allgather(array, tiled=True)
        return np.asarray(array)

    return jax.tree.map(whole, tree)
