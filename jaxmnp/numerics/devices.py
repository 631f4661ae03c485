"""Where, and in what precision, compiled work runs: the one place that knows of devices."""

import math
import os
import queue
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import jax

T = TypeVar("T")

PRECISIONS = ("float64", "float32")
_HOT = {
    # XLA leaves AVX-512 unused unless asked; other processors ignore the request.
    "xla_cpu_prefer_vector_width": 512,
    # Splitting kernels this small over threads costs several times what it saves.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    # XLA's library is quick at small matrix products, but far slower than XLA itself at small sums.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
# The older emitters compile in half the time, and their code takes up to twice as long.
_WARM = _HOT | {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
_COLD = _WARM | {"xla_backend_optimization_level": 0}
_CPU_OPTIONS = {"hot": _HOT, "warm": _WARM, "cold": _COLD}
# The share of the system's limit on memory maps at which compiled code is dropped.
_MAP_SHARE = 0.75
_CONTROL_GROUP = Path("/sys/fs/cgroup")


def precision() -> str:
    """JAX's, in this thread."""
    return PRECISIONS[not jax.enable_x64.value]


@contextmanager
def computing(precision: str = "float64") -> Iterator[None]:
    """For this thread alone. Accelerators would otherwise round matrix products to a few digits."""
    with ExitStack() as stack:
        stack.enter_context(jax.enable_x64(precision == "float64"))
        if precision == "float32":
            stack.enter_context(jax.default_matmul_precision("highest"))
        elif jax.default_backend() == "tpu" and on_cpu():
            stack.enter_context(jax.default_device(local_devices()[0]))
        yield


def local_devices() -> list[Any]:
    """Those of this host, or the one that `jax.default_device` names.

    A TPU has no float64, so that goes to the CPU.
    """
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        found = jax.local_devices(backend=chosen)
    else:
        found = [chosen]
    if found[0].platform == "tpu" and jax.enable_x64.value:
        return jax.local_devices(backend="cpu")
    return found


def on_cpu() -> bool:
    return local_devices()[0].platform == "cpu"


def compiled(function: Callable, use: str = "hot", **settings: Any) -> Callable:
    """`jax.jit`, for a function that runs on one core of a CPU, or on an accelerator.

    A CPU compiles it the better, and the slower, the more `use` it gets: "hot" for every draw,
    "warm" for every case, and "cold" for the parameters alone. It cannot be traced.
    """

    @cache
    def jitted(for_cpu: bool) -> Callable:
        wanted = _CPU_OPTIONS[use].items() if for_cpu else ()
        known = {name: value for name, value in wanted if _is_option(name, value)}
        return jax.jit(function, compiler_options=known or None, **settings)

    return lambda *args: jitted(on_cpu())(*args)


@cache
def _is_option(name: str, value: Any) -> bool:
    """XLA's options come and go with its versions."""
    try:
        jax.jit(lambda: ()).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def make_room_for_code() -> None:
    """Drop JAX's compiled code if there is nearly too much of it.

    Each kind of model takes hundreds of memory maps, and Linux allows a process some 65,000. The
    compiler crashes when they run out, which a loop over a hundred models would reach.
    """
    with suppress(OSError, ValueError):
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        if Path("/proc/self/maps").read_bytes().count(b"\n") > _MAP_SHARE * limit:
            jax.clear_caches()


def placed(tree: T) -> T:
    """On the default device, but for arrays that are on devices already, perhaps other hosts'."""
    return jax.tree.map(lambda x: x if isinstance(x, jax.Array) else jax.device_put(x), tree)


def workers() -> list[Any]:
    """A device for each thread that should run at once. None stands for the only one."""
    if len(devices := local_devices()) > 1:
        return devices
    return [None] * (cores() if on_cpu() else 1)


def cores() -> int:
    """Those that this process may use, within its container's quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, math.ceil(min(allowed or 1, _quota(_CONTROL_GROUP))))


@cache
def _quota(folder: Path) -> float:
    """In cores, under either version of Linux's control groups."""
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            quota, period = " ".join((folder / name).read_text() for name in names).split()
            return int(quota) / int(period) if int(quota) > 0 else math.inf
    return math.inf


def _as_in_this_thread(task: Callable[..., T]) -> Callable[..., T]:
    """JAX's precision and default device are settings of a thread, so another must be told them."""
    setting = precision()
    device = jax.default_device.value

    def run(*arguments: Any) -> T:
        with jax.default_device(device), computing(setting):
            return task(*arguments)

    return run


def in_background(task: Callable[[], T]) -> Callable[[], T]:
    """Start a task, such as a compilation, on another core. What is returned waits for it."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(_as_in_this_thread(task))
    pool.shutdown(wait=False)
    return future.result


def parallel_map(
    task: Callable[[Any], T], items: Iterable, compile_task: Callable[[], object]
) -> Iterator[T]:
    """`map(task, items)` on all local devices, or on all of a CPU's cores, yielded in order.

    A task's arrays move to the device that runs it, so its result does not depend on how many there
    are. `compile_task` compiles what the tasks need. That keeps the threads of a CPU from each
    doing it, and lets Ctrl-C through.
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
        yield from pool.map(_as_in_this_thread(on_a_free_device), items)
    finally:
        pool.shutdown(cancel_futures=True)
