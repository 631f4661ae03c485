"""The files that a command writes, checked before the work that fills them."""

import os
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from jaxmnp.cli.flags import UsageError


def check(flag: str, path: str, inputs: Iterable[str | None]) -> None:
    """Refuse a path that cannot be written, or that is one of the inputs under any name."""
    try:
        target = Path(path).expanduser().resolve()
        if _is_among(target, inputs):
            fault = "it is an input of this command"
        elif path.endswith(("/", os.sep)) or (target.exists() and not target.is_file()):
            fault = "it is a folder or a device"
        elif target.exists() and not os.access(target, os.W_OK):
            fault = "it is read-only"
        elif not target.parent.is_dir():
            fault = "its folder does not exist"
        else:
            tempfile.TemporaryFile(dir=target.parent).close()
            return
    except (OSError, ValueError, RuntimeError) as error:
        fault = cause(error)
    raise UsageError(f"{flag} cannot write {path!r}: {fault}. Give another path.")


def cause(error: Exception) -> str:
    return str(getattr(error, "strerror", None) or error).rstrip(".")


def _is_among(target: Path, inputs: Iterable[str | None]) -> bool:
    for other in filter(None, inputs):
        with suppress(OSError):
            if target.samefile(os.path.expanduser(other)):
                return True
    return False
