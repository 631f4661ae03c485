"""Plain values and arrays in a ZIP file, written atomically and read without running anything."""

import io
import json
import math
import os
import secrets
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxmnp.errors import DataError

_INDEX = "index.json"
# The errors that can come from reading a file that was cut short or altered.
DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    NotImplementedError,
    RuntimeError,
    ArithmeticError,
    AttributeError,
    LookupError,
    TypeError,
    ValueError,
    MemoryError,
)


@contextmanager
def replacing(path: str | os.PathLike) -> Iterator[IO[bytes]]:
    """An open file that replaces `path` only once it has been written completely."""
    target = Path(path).expanduser().resolve()
    if target.is_dir() or not target.parent.is_dir():
        fault = "is a folder" if target.is_dir() else "is in a folder that does not exist"
        raise DataError(f"Cannot write {str(path)!r}, which {fault}. Give another path.")
    temporary = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        with open(temporary, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            temporary.chmod(target.stat().st_mode)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def write(path: str | os.PathLike, kind: str, version: int, content: dict[str, Any]) -> None:
    """Write content that holds None, numbers, text, sequences, dicts and numeric arrays."""
    arrays: list[np.ndarray] = []

    def plain(value: Any) -> Any:
        """The value in JSON's types. A key that starts with $ marks a type that JSON lacks."""
        if isinstance(value, np.ndarray):
            arrays.append(value)
            return {"$array": len(arrays) - 1}
        if isinstance(value, np.generic):
            return plain(value.item())
        if isinstance(value, float) and not math.isfinite(value):
            return {"$float": str(value)}
        if isinstance(value, dict):
            if all(isinstance(key, str) and not key.startswith("$") for key in value):
                return {key: plain(part) for key, part in value.items()}
            return {"$dict": plain(list(value.items()))}
        return [plain(part) for part in value] if isinstance(value, list | tuple) else value

    index = json.dumps({"format": kind, "version": version, **plain(content)}, indent=1)
    with (
        replacing(path) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_INDEX, index)
        for k, array in enumerate(arrays):
            with archive.open(f"{k}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read(path: str | os.PathLike, kind: str, version: int) -> dict[str, Any]:
    """The content, with sequences as tuples, of a file of this `version` or an earlier one."""
    name = repr(str(path))
    if not isinstance(path, str | os.PathLike) or not Path(path).expanduser().is_file():
        raise DataError(f"There is no file {name[:200]}. Check the path.")

    def restored(value: Any) -> Any:
        match value:
            case {"$array": number}:
                # The member is read whole, so that its checksum is checked before it is parsed.
                return np.load(io.BytesIO(archive.read(f"{number}.npy")), allow_pickle=False)
            case {"$float": text}:
                return float(text)
            case {"$dict": pairs}:
                return dict(restored(pairs))
            case dict():
                return {key: restored(part) for key, part in value.items()}
        return tuple(map(restored, value)) if isinstance(value, list) else value

    try:
        with zipfile.ZipFile(Path(path).expanduser()) as archive:
            index = json.loads(archive.read(_INDEX))
            if index["format"] != kind or not index["version"] >= 1:
                raise ValueError(f"its format is {index['format']!r}")
            if index["version"] <= version:
                return restored(index)
    except DAMAGE as error:
        raise damaged(path, kind, error) from None
    raise DataError(
        f"{name} was written by a newer jaxmnp, in format version {index['version']}; this one "
        f"reads up to version {version}. Upgrade jaxmnp."
    )


def damaged(path: str | os.PathLike, kind: str, error: Exception) -> DataError:
    return DataError(
        f"{str(path)!r} is damaged, or is not a {kind} ({type(error).__name__}: {error}). Restore "
        "it from a copy, or make it again."
    )
