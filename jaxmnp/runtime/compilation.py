"""Compiling a function for its device, and keeping the code in memory and on disk."""

import ctypes
import gc
import os
import pickle
import sys
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable

from jaxmnp.numerics import devices
from jaxmnp.runtime import cache as disk
from jaxmnp.runtime import cache_key

_DISABLED_PASSES = (
    "cpu-parallel-task-assigner",  # threads cost kernels this small more than they save
    "cse_barrier_expander",  # drops the barriers of `elementary.stored`
    "tree_reduction_rewriter",  # makes two kernels of every sum over draws
)
_HOT = {
    # XLA leaves AVX-512 unused unless asked; other processors ignore the request.
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": ",".join(_DISABLED_PASSES),
    # XLA's library is quick at small matrix products, but far slower than XLA itself at small sums.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # Higher levels take up to a third longer to compile, and their code is no faster.
    "xla_backend_optimization_level": 1,
    # Each part of a program costs its own start, and other programs are compiling beside it.
    "xla_cpu_parallel_codegen_split_count": 2,
}
# The older emitters compile in half the time, and their code takes up to twice as long.
_WARM = _HOT | {"xla_cpu_use_fusion_emitters": False}
_COLD = _WARM | {"xla_backend_optimization_level": 0}
_CPU_OPTIONS = {"hot": _HOT, "warm": _WARM, "cold": _COLD}
# By default XLA times many versions of each kernel on a GPU. That takes most of the time to
# compile, and gains little for products this small.
_ACCELERATOR_OPTIONS = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}
# The share of the system's limit on memory maps at which compiled code is dropped.
_MAP_SHARE = 0.75
# On some Intel processors XLA logs that the host lacks these, which are hints and not instructions.
_TUNING_HINT = b"+prefer-no-"

_INTERPRETER = threading.RLock()
# More large programs at once would finish the first one later, and take more memory.
_COMPILERS = threading.Semaphore(max(2, devices.cores()))
_FUNCTIONS: "weakref.WeakSet[CompiledFunction]" = weakref.WeakSet()
_STANDARD_ERROR = threading.Lock()
_factorization = jax.jit(jax.lax.linalg.cholesky)


@contextmanager
def interpreting() -> Iterator[None]:
    """Hold the one turn at tracing, or other long work in Python, and pause garbage collection.

    Two threads that take turns finish no later than two that compete, and XLA can compile for the
    first while the second has its turn. Collecting garbage would add a quarter to the time.
    """
    with _INTERPRETER:
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if was_collecting:
                gc.enable()


def compiled(function: Callable, use: str = "hot", static: int = 0) -> "CompiledFunction":
    """`jax.jit`, for a function that runs on one core of a CPU, or on an accelerator.

    The result cannot be traced.

    Args:
        use: How often the function runs: "hot" for every draw, "warm" for every case, and "cold"
            for the parameters alone. A CPU spends longer compiling hotter code, to make it faster.
        static: The number of leading arguments that are not arrays.
    """
    return CompiledFunction(function, use, static)


def best_options() -> dict[str, Any]:
    """XLA's options for code that runs for every draw, on this thread's device."""
    return _options("hot", devices.on_cpu()) or {}


def traceable(function: Callable) -> Callable:
    """`jax.jit`, with the `best_options` unless the call is traced, where JAX refuses options."""
    plain = jax.jit(function)
    tuned = cache(lambda on_cpu: jax.jit(function, compiler_options=_options("hot", on_cpu)))

    @wraps(function)
    def call(*arguments: Any) -> Any:
        # Under `jit`, even a sum of constants is traced.
        leaves = [jax.lax.add(0, 0), *jax.tree.leaves(arguments)]
        is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
        return (plain if is_traced else tuned(devices.on_cpu()))(*arguments)

    return call


class _Call(NamedTuple):
    """Everything about a call that its compiled code depends on."""

    function: Callable
    use: str
    on_cpu: bool
    precision: str
    matmul_precision: str | None
    static: tuple
    structure: Any
    shapes: tuple


class _Program(NamedTuple):
    """Compiled code from flat arrays to flat arrays, and the tree structure of its results."""

    code: Any
    results: Any


class CompiledFunction:
    def __init__(self, function: Callable, use: str, static: int) -> None:
        self._function = function
        self._use = use
        self._static = static
        self._jitted = cache(self._jit)
        # For each call, a function that waits until the program is compiled, and returns it.
        self._programs: dict[_Call, Callable[[], _Program]] = {}
        _FUNCTIONS.add(self)

    def __call__(self, *arguments: Any) -> Any:
        if not _on_the_only_device():
            return self._jitted(devices.on_cpu())(*arguments)
        arrays, wait = self._started(arguments)
        program = wait()
        return jax.tree.unflatten(program.results, program.code(*arrays))

    def prepare(self, *arguments: Any) -> None:
        """Trace the function for such arguments, and let XLA compile it on another core."""
        if _on_the_only_device():
            self._started(arguments)

    def _started(self, arguments: tuple) -> tuple[list, Callable[[], _Program]]:
        arrays, structure = jax.tree.flatten(arguments[self._static :])
        call = _Call(
            function=self._function,
            use=self._use,
            on_cpu=devices.on_cpu(),
            precision=devices.precision(),
            matmul_precision=jax.default_matmul_precision.value,
            static=arguments[: self._static],
            structure=structure,
            shapes=tuple(map(_shape, arrays)),
        )
        wait = self._programs.get(call)
        if wait is None:
            with interpreting():
                wait = self._programs[call] = self._programs.get(call) or _start(call, arrays)
        return arrays, wait

    def _jit(self, on_cpu: bool) -> Callable:
        options = _options(self._use, on_cpu)
        return jax.jit(self._function, static_argnums=range(self._static), compiler_options=options)

    def forget(self) -> None:
        self._programs.clear()


def _on_the_only_device() -> bool:
    """Whether a `_Program`, which is tied to one device, can serve. Otherwise `jax.jit` does."""
    alone = jax.device_count() == 1 and devices.local_devices() == jax.local_devices()
    return alone and not jax.config.jax_disable_jit  # type: ignore[attr-defined]


def _shape(array: Any) -> tuple:
    """An argument's shape and type. A Python number has a weak type, unlike NumPy's."""
    if isinstance(array, int | float) and not isinstance(array, np.generic):
        return (type(array),)
    return array.shape, array.dtype, getattr(array, "weak_type", False)


def _options(use: str, on_cpu: bool) -> dict[str, Any] | None:
    wanted = _CPU_OPTIONS[use] if on_cpu else _ACCELERATOR_OPTIONS
    return {name: value for name, value in wanted.items() if name in _known_options()} or None


@cache
def _known_options() -> set[str]:
    """The names of the options above that this version of XLA accepts."""
    lowered = jax.jit(lambda: ()).lower()

    def is_known(options: dict[str, Any]) -> bool:
        try:
            lowered.compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    options = _COLD | _ACCELERATOR_OPTIONS
    if is_known(options):
        return set(options)
    return {name for name, value in options.items() if is_known({name: value})}


def disk_key(call: Any) -> str | None:
    """The key under which the disk cache keeps a call's result, or None if it keeps none."""
    # A user who has turned on JAX's own cache gets that instead.
    uses_disk = disk.is_on() and not jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    return cache_key.key(call, jax.local_devices()[0]) if uses_disk else None


def _start(call: _Call, arrays: list) -> Callable[[], _Program]:
    """Load a program from disk or start compiling it, and return a function that waits for it."""
    key = disk_key(call)
    # JAX does not document what loading and saving can raise, and a failure costs only time.
    if key is not None and (entry := disk.read(key)) is not None:
        with suppress(Exception):
            _set_up_libraries(call, arrays)
            loaded = _loaded(entry)
            return lambda: loaded
    lowered, results = _lowered(call, arrays)
    options = _options(call.use, call.on_cpu)

    def compile_and_keep() -> _Program:
        with nullcontext() if call.use == "cold" else _COMPILERS:
            code = lowered.compile(options)
            _release_memory()
        if key is not None:
            with suppress(Exception):
                disk.write(key, pickle.dumps((serialize_executable.serialize(code), results)))
        return _Program(code, results)

    return devices.in_background(compile_and_keep)


def _release_memory() -> None:
    """Return to the system some 100 MB that the compiler frees, and glibc keeps for one thread."""
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            ctypes.CDLL(None).malloc_trim(0)


def _lowered(call: _Call, arrays: list) -> tuple[Any, Any]:
    """The call lowered for XLA, and the tree structure of its results."""
    structures = []

    def on_arrays(*arrays: Any) -> list:
        outputs = call.function(*call.static, *jax.tree.unflatten(call.structure, arrays))
        results, structure = jax.tree.flatten(outputs)
        structures.append(structure)
        return results

    on_arrays.__name__ = call.function.__name__  # for JAX's logs and profiles
    return jax.jit(on_arrays).lower(*arrays), structures[0]


def _set_up_libraries(call: _Call, arrays: list) -> None:
    """Make JAX set up the libraries that code loaded from disk calls, or that code would crash.

    JAX does so when it lowers a call. On a CPU or a GPU, any factorization will do.
    """
    if jax.default_backend() in ("cpu", "gpu"):
        _factorization.lower(np.eye(1))
    else:
        _lowered(call, arrays)


def _loaded(entry: bytes) -> _Program:
    serialized, results = pickle.loads(entry)
    with _without_false_alarm() if _TUNING_HINT in entry else nullcontext():
        return _Program(serialize_executable.deserialize_and_load(*serialized), results)


@contextmanager
def _without_false_alarm() -> Iterator[None]:
    """Hold back standard error, and then pass on all but XLA's lines about its tuning hints."""
    with _STANDARD_ERROR, tempfile.TemporaryFile() as held:
        original = os.dup(2)
        os.dup2(held.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(original, 2)
            os.close(original)
            held.seek(0)
            os.write(2, b"".join(line for line in held if _TUNING_HINT not in line))


def make_room_for_code() -> None:
    """Drop the compiled code in memory if there is nearly too much of it.

    Each kind of model takes hundreds of memory maps, and Linux allows a process some 65,000. The
    compiler crashes when they run out, which a loop over a hundred models would reach.
    """
    with suppress(OSError, ValueError):
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        if Path("/proc/self/maps").read_bytes().count(b"\n") > _MAP_SHARE * limit:
            jax.clear_caches()
            for function in _FUNCTIONS:
                function.forget()
