"""Where, and in what precision, compiled work runs: the one place that knows of devices."""

import math
import os
import queue
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from jaxmnp.errors import ModelError
from jaxmnp.numerics import blas

T = TypeVar("T")

PRECISIONS = ("float64", "float32")
_CONTROL_GROUP = Path("/sys/fs/cgroup")


def precision() -> str:
    """JAX's precision in this thread."""
    return PRECISIONS[not jax.enable_x64.value]


@contextmanager
def computing(precision: str = "float64") -> Iterator[None]:
    """Compute in this precision, on a device that has it. Other threads are not affected."""
    with ExitStack() as stack:
        stack.enter_context(jax.enable_x64(precision == "float64"))
        stack.enter_context(unrounded_products())
        if falls_back_to_cpu():
            stack.enter_context(jax.default_device(local_devices()[0]))
        yield


@contextmanager
def unrounded_products() -> Iterator[None]:
    """Keep accelerators from rounding float32 matrix products to two or three digits.

    JAX traces a custom derivative after its function has returned, so the rule needs this too.
    """
    with nullcontext() if jax.enable_x64.value else jax.default_matmul_precision("highest"):
        yield


def on_host() -> AbstractContextManager:
    """Compute on the CPU, if JAX has one. Work on the parameters alone is quicker there."""
    if _wanted_devices()[0].platform != "cpu":
        with suppress(RuntimeError):
            return jax.default_device(jax.local_devices(backend="cpu")[0])
    return nullcontext()


def _wanted_devices() -> list[Any]:
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def local_devices() -> list[Any]:
    """This host's devices, or the one that `jax.default_device` names."""
    return jax.local_devices(backend="cpu") if falls_back_to_cpu() else _wanted_devices()


def on_cpu() -> bool:
    return local_devices()[0].platform == "cpu"


def falls_back_to_cpu() -> bool:
    """Whether the user's device is a TPU, which has no float64, and so is left unused.

    Work in float64 is refused if JAX has started no CPU beside the TPU.
    """
    if not (jax.enable_x64.value and _wanted_devices()[0].platform == "tpu"):
        return False
    if best_precision() != "float64":
        raise ModelError(
            "This needs float64, which a TPU lacks, and JAX was started without a CPU to do it. "
            "Set JAX_PLATFORMS=tpu,cpu in the environment before Python starts. With the TPU "
            "alone, jaxmnp can fit its own models with precision='float32', and summarize them."
        )
    return True


def best_precision() -> str:
    """The best precision: float64, unless the device is a TPU and JAX has started no CPU."""
    if _wanted_devices()[0].platform == "tpu":
        try:
            jax.local_devices(backend="cpu")
        except RuntimeError:
            return "float32"
    return "float64"


def description() -> str:
    """A phrase that says where, and in what precision, work runs in this thread."""
    in_use = local_devices()
    name = "CPU" if in_use[0].platform == "cpu" else in_use[0].device_kind
    count = f"{len(in_use)} × " if len(in_use) > 1 else ""
    return f"{count}{name}, in {precision()}"


def placed(tree: T) -> T:
    """The tree on the default device. An array already on a device, perhaps a remote one, stays."""
    return jax.tree.map(lambda x: x if isinstance(x, jax.Array) else jax.device_put(x), tree)


def in_float32(tree: T) -> T:
    """The tree with every array of 64 bits cast to 32."""
    return _cast(tree, {np.float64: np.float32, np.int64: np.int32})


def in_precision(tree: T) -> T:
    """The tree with every array of floats in this thread's precision."""
    return _cast(tree, {np.float32: np.float64}) if jax.enable_x64.value else in_float32(tree)


def _cast(tree: T, types: dict[type, type]) -> T:
    def cast(array: Any) -> Any:
        wanted = types.get(array.dtype.type)
        if wanted is None:
            return array
        # NumPy casts at once, where JAX would compile the cast.
        return (array if isinstance(array, jax.core.Tracer) else np.asarray(array)).astype(wanted)

    return jax.tree.map(cast, tree)


def workers() -> list[Any]:
    """A device for each thread that should run at once. None stands for the only device."""
    if len(devices := local_devices()) > 1:
        return devices
    return [None] * (cores() if on_cpu() else 1)


def cores() -> int:
    """The number of cores that this process may use, within its container's quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, math.ceil(min(allowed or 1, _quota(_CONTROL_GROUP))))


@cache
def _quota(folder: Path) -> float:
    """The container's quota in cores, under either version of Linux's control groups."""
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            quota, period = " ".join((folder / name).read_text() for name in names).split()
            return int(quota) / int(period) if int(quota) > 0 else math.inf
    return math.inf


def _as_in_this_thread(task: Callable[..., T]) -> Callable[..., T]:
    """The task with this thread's precision and default device, which JAX keeps for each thread."""
    setting = precision()
    device = jax.default_device.value

    def run(*arguments: Any) -> T:
        with jax.default_device(device), computing(setting):
            return task(*arguments)

    return run


def in_background(task: Callable[[], T]) -> Callable[[], T]:
    """Start a task, such as a compilation, on another core. The returned call waits for it."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(_as_in_this_thread(task))
    pool.shutdown(wait=False)
    return future.result


def parallel_map(
    task: Callable[[Any], T], items: Iterable, compile_task: Callable[[], object]
) -> Iterator[T]:
    """`map(task, items)` on all local devices, or on all of a CPU's cores, yielded in order.

    A task's arrays move to the device that runs it, so the number of devices changes no result.
    `compile_task` compiles what the tasks need. Calling it first keeps the threads of a CPU from
    each compiling, and lets Ctrl-C through.
    """
    items = list(items)
    available = workers()
    if available[0] is None and (len(available) == 1 or len(items) == 1):
        yield from map(_as_in_this_thread(task), items)
        return
    if available[0] is None:
        compile_task()
    free: queue.SimpleQueue = queue.SimpleQueue()
    for device in available:
        free.put(device)

    def on_a_free_device(item: Any) -> T:
        device = free.get()
        try:
            with nullcontext() if device is None else jax.default_device(device):
                return task(item)
        finally:
            free.put(device)

    pool = ThreadPoolExecutor(len(available))
    try:
        with blas.one_thread():
            yield from pool.map(_as_in_this_thread(on_a_free_device), items)
    finally:
        pool.shutdown(cancel_futures=True)
