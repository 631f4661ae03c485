"""Copies of the host's arrays on an accelerator. An array is copied once, however many use it."""

import threading
import weakref
from dataclasses import dataclass
from typing import Any

import jax
from jaxtyping import PyTree

from jaxmnp.numerics import devices


@dataclass(frozen=True)
class _Copy:
    """A copy on a device. Holding the original stops another array from taking the same `id`."""

    original: Any
    on_device: jax.Array


# A copy leaves the device when the last `Copies` that holds it is dropped.
_IN_USE: "weakref.WeakValueDictionary[tuple, _Copy]" = weakref.WeakValueDictionary()
_LOCK = threading.Lock()


class Copies:
    """Keeps copies on their devices while it exists. The originals must not change meanwhile."""

    def __init__(self) -> None:
        self._held: dict[tuple, _Copy] = {}

    def of(self, tree: PyTree, device: Any) -> PyTree:
        """Copies of the tree's arrays on the device. `device` is None if there is only one."""
        place = (device or devices.local_devices()[0], devices.precision())

        def copied(array: Any) -> jax.Array:
            key = (id(array), *place)
            copy = _IN_USE.get(key) or _Copy(array, jax.device_put(array, device))
            self._held[key] = _IN_USE[key] = copy
            return copy.on_device

        with _LOCK:
            return jax.tree.map(copied, tree)
