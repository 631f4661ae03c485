"""The folder that keeps compiled code for later processes.

A fault here costs only time, so none is reported: the code is compiled instead.
"""

import os
import secrets
import stat
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

SWITCH = "JAXMNP_CACHE"
_OFF = ("0", "false", "no", "off")
# In bytes: room for a few hundred kinds of model. The entries longest unused go first.
_MOST_BYTES = 2**28
_SUFFIX = ".code"
# Entries, writes that were cut short, and what JAX's cache left here for earlier versions.
_PATTERNS = (f"*{_SUFFIX}", "*.part", "*-cache", "*-atime")


def is_on() -> bool:
    return os.environ.get(SWITCH, "").strip().lower() not in _OFF


@contextmanager
def turned_off() -> Iterator[None]:
    before = os.environ.get(SWITCH)
    os.environ[SWITCH] = _OFF[0]
    try:
        yield
    finally:
        if before is None:
            del os.environ[SWITCH]
        else:
            os.environ[SWITCH] = before


def private_folder() -> Path | None:
    """Our folder in the user's cache, made if need be. None if it cannot be had or trusted."""
    try:
        folder = _user_cache() / "jaxmnp"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):  # the second if there is no home
        return None
    return folder if _is_private(status) else None


def _is_private(status: os.stat_result) -> bool:
    """Entries are machine code, so whoever can write one can run code as this user."""
    if sys.platform == "win32":
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _user_cache() -> Path:
    named = Path(os.environ.get("XDG_CACHE_HOME", ""))
    if named.is_absolute():  # the XDG specification has a relative path ignored
        return named
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def read(key: str) -> bytes | None:
    """The entry, unless it is missing, fails its checksum, or could be someone else's work."""
    if (folder := private_folder()) is None:
        return None
    path = folder / f"{key}{_SUFFIX}"
    try:
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            content = zlib.decompress(file.read())
    except (OSError, zlib.error):
        return None
    with suppress(OSError):
        os.utime(path)
    return content


def write(key: str, content: bytes) -> None:
    """An entry appears whole or not at all, so any number of processes may share the folder."""
    if (folder := private_folder()) is None:
        return
    temporary = folder / f"{key}.{secrets.token_hex(4)}.part"
    with suppress(OSError):
        try:
            temporary.touch(mode=0o600, exist_ok=False)
            temporary.write_bytes(zlib.compress(content, 1))
            temporary.replace(folder / f"{key}{_SUFFIX}")
        finally:
            temporary.unlink(missing_ok=True)
        _prune(folder)


def _prune(folder: Path) -> None:
    files = {}
    for pattern in _PATTERNS:
        for path in folder.glob(pattern):
            with suppress(FileNotFoundError):  # another process has just removed it
                files[path] = path.stat()
    total = 0
    for path in sorted(files, key=lambda path: -files[path].st_mtime_ns):
        total += files[path].st_size
        if total > _MOST_BYTES:
            path.unlink(missing_ok=True)
