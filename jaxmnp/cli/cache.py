"""JAX's persistent compilation cache, which spares a second run the compiling."""

import os
import re
import stat
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache

# How JAX words its warning about an entry of the cache.
_FAULT = (
    r"Error (?P<action>reading|writing) persistent compilation cache entry "
    r"for '(?P<function>[\w.-]*)"
)


@contextmanager
def compilation_cache(wanted: bool) -> Iterator[None]:
    """Use the cache if it is wanted and possible. JAX's settings are put back afterwards."""
    chosen = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    own = private_folder() if wanted and not chosen else None
    folder = str(own) if own else chosen
    settings = {
        "jax_compilation_cache_dir": folder if wanted else None,
        "jax_persistent_cache_min_compile_time_secs": 0,
        "jax_persistent_cache_min_entry_size_bytes": 0,
    }
    before = {name: getattr(jax.config, name) for name in settings}
    try:
        _configure(settings)
        with _repairing(own):
            yield
    finally:
        _configure(before)


def private_folder() -> Path | None:
    """Our folder in the user's cache, made if need be. None if it cannot be had or trusted."""
    try:
        folder = _user_cache() / "jaxmnp"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):  # the second if there is no home
        return None
    if sys.platform == "win32":
        return folder
    # Entries are machine code, so whoever can write one can run code as this user.
    shared = status.st_uid != os.geteuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return None if shared else folder


def _user_cache() -> Path:
    named = Path(os.environ.get("XDG_CACHE_HOME", ""))
    if named.is_absolute():  # the XDG specification has a relative path ignored
        return named
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _configure(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    reset_cache()  # JAX reads the settings only when it opens the cache


@contextmanager
def _repairing(own: Path | None) -> Iterator[None]:
    """Keep quiet about faults of the cache, which cost only time, and clear damaged entries."""
    show_others = warnings.showwarning

    def show(message: Warning | str, *details: Any, **more: Any) -> None:
        fault = re.match(_FAULT, str(message))
        if not fault:
            show_others(message, *details, **more)
        elif own and fault["action"] == "reading":
            # JAX never overwrites an entry, and it names only the function whose entry failed.
            with suppress(OSError):
                for entry in own.glob(f"{fault['function']}-*-cache"):
                    entry.unlink(missing_ok=True)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _FAULT)
        warnings.showwarning = show
        yield
