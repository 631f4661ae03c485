"""The folder that keeps compiled code for later processes.

A failure to read or write the cache costs only time, so it is not reported. The code is compiled.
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
# The cache's size limit, enough for a few hundred kinds of model. Least recently used go first.
_MOST_BYTES = 2**28
_SUFFIX = ".code"
# The files to prune: entries, interrupted writes, and JAX's own entries from earlier versions.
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
    """The folder in the user's cache, created if absent. None if it is unusable or not private."""
    try:
        folder = _user_cache() / "jaxmnp"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):  # RuntimeError means that there is no home folder
        return None
    return folder if _is_private(status) else None


def _is_private(status: os.stat_result) -> bool:
    """Whether only this user can write the file or folder. The cache holds code that will run."""
    if sys.platform == "win32":
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _user_cache() -> Path:
    configured = Path(os.environ.get("XDG_CACHE_HOME", ""))
    if configured.is_absolute():  # the XDG specification says to ignore a relative path
        return configured
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def read(key: str) -> bytes | None:
    """The entry under this key. None if it is missing, damaged, or writable by another user."""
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
    """Store an entry atomically, so that any number of processes may share the folder."""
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
