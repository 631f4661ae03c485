"""Copies of the host's arrays on an accelerator, each made once for all who use the array."""

import threading
import weakref
from dataclasses import dataclass
from typing import Any

import jax
from jaxtyping import PyTree

from jaxmnp.numerics import devices


@dataclass(frozen=True)
class _Copy:
    """It holds the original, so that no other array can take the original's `id`."""

    original: Any
    on_device: jax.Array


# A copy leaves the device when the last `Copies` that holds it is dropped.
_IN_USE: "weakref.WeakValueDictionary[tuple, _Copy]" = weakref.WeakValueDictionary()
_LOCK = threading.Lock()


class Copies:
    """One user's hold on some copies. The host's arrays must not change while it lasts."""

    def __init__(self) -> None:
        self._held: dict[tuple, _Copy] = {}

    def of(self, tree: PyTree, device: Any) -> PyTree:
        """The arrays on that device, which is None for the only one."""
        place = (device or devices.local_devices()[0], devices.precision())

        def copied(array: Any) -> jax.Array:
            key = (id(array), *place)
            copy = _IN_USE.get(key) or _Copy(array, jax.device_put(array, device))
            self._held[key] = _IN_USE[key] = copy
            return copy.on_device

        with _LOCK:
            return jax.tree.map(copied, tree)
