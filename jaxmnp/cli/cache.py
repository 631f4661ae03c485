"""Which cache of compiled code a command uses."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from jaxmnp.runtime import cache

# How JAX words its warning about an entry of its cache, which costs only time.
_FAULT = "Error (reading|writing) persistent compilation cache entry"


@contextmanager
def compilation_cache(wanted: bool) -> Iterator[None]:
    """Use JAX's cache if its variable names a folder, else ours; or if not `wanted`, neither."""
    wanted = wanted and cache.is_on()
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    settings = {
        "jax_compilation_cache_dir": folder if wanted else None,
        "jax_persistent_cache_min_compile_time_secs": 0,
        "jax_persistent_cache_min_entry_size_bytes": 0,
    }
    before = {name: getattr(jax.config, name) for name in settings}
    try:
        _configure(settings)
        with warnings.catch_warnings(), nullcontext() if wanted else cache.turned_off():
            warnings.filterwarnings("ignore", _FAULT)
            yield
    finally:
        _configure(before)


def _configure(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    reset_cache()  # JAX reads the settings only when it opens the cache
