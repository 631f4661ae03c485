"""A stand-in for `jax.jit` that hands over each call which would start a program on a device."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, update_wrapper
from typing import Any, NamedTuple

import jax

_jit = jax.jit
_thread = threading.local()


class Call(NamedTuple):
    """A jitted function and its arguments. Those at the `static` positions are not arrays."""

    function: Callable
    jitted: Any
    static: frozenset[int]
    arguments: tuple

    @property
    def name(self) -> str:
        """With the names of the functions that it takes, as in `at_once(block_scores)`."""
        given = [
            _name(self.arguments[k]) for k in sorted(self.static) if callable(self.arguments[k])
        ]
        return _name(self.function) + (f"({', '.join(given)})" if given else "")

    @property
    def signature(self) -> tuple:
        """Calls that share this share a program."""
        static = tuple(self.arguments[k] for k in sorted(self.static))
        arrays = [x for k, x in enumerate(self.arguments) if k not in self.static]
        leaves, structure = jax.tree.flatten(arrays)
        types = tuple(map(jax.typeof, leaves))
        return self.function, static, structure, types, jax.enable_x64.value

    def run(self) -> Any:
        with handled_by(None):
            return self.jitted(*self.arguments)

    def lowered(self, replace: Callable[[Any], Any]) -> Any:
        """With `replace(array)` in place of each array."""
        arguments = [
            x if k in self.static else jax.tree.map(replace, x)
            for k, x in enumerate(self.arguments)
        ]
        with handled_by(None):
            return self.jitted.lower(*arguments)


Handler = Callable[[Call], Any]


def _name(function: Any) -> str:
    function = function.func if isinstance(function, partial) else function
    return getattr(function, "__name__", type(function).__name__).lstrip("_")


@contextmanager
def handled_by(handler: Handler | None) -> Iterator[None]:
    """In this thread, `handler(call)` gives each call's result. With None, calls run as usual."""
    outer = getattr(_thread, "handlers", ())
    _thread.handlers = (*outer, handler)
    try:
        yield
    finally:
        _thread.handlers = outer


class _Jitted:
    def __init__(self, function: Callable, **options: Any) -> None:
        update_wrapper(self, function, updated=())
        self._function = function
        self._jitted = _jit(function, **options)
        static = options.get("static_argnums", ())
        self._static = frozenset([static] if isinstance(static, int) else static)

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        handlers = getattr(_thread, "handlers", ())
        is_traced = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(arguments))
        if not handlers or handlers[-1] is None or is_traced:
            return self._jitted(*arguments, **named)
        if named:
            raise TypeError(f"Give {_name(self._function)} its arguments by position.")
        return handlers[-1](Call(self._function, self._jitted, self._static, arguments))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._jitted, name)


def replace_jit() -> None:
    """For the modules that are imported from now on."""
    jax.jit = _Jitted
