"""A file's bytes, unpacked if need be, and its kind. The bytes decide, not the name."""

import bz2
import contextlib
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxmnp.data import limits
from jaxmnp.errors import DataError, listing

# The bytes that each kind of file begins with.
_KINDS = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9]1AY&SY",
    "xz": rb"\xfd7zXZ\x00",
    "zip": rb"PK\x03\x04",
    "Excel": rb"\xd0\xcf\x11\xe0",
    "Parquet": rb"PAR1[\x00-\x08\x0e-\x1f]",
    "Stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "Feather": rb"ARROW1\x00\x00|FEA1\x00",
    "SPSS": rb"\$FL[23]",
    "R": rb"(RD[XAB][23]\n)?(X\n\0\0\0[\x02\x03]|B\n[\x02\x03]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n)",
}
_STREAMS: dict[str, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
# A zip archive that holds one of these files is a workbook.
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
# Layers of packing to open, plus the file itself. An archive can be made to contain itself.
_MAX_LAYERS = 3
# Bytes to unpack between two checks of the size, so that the limit is overshot by little.
_UNPACK_BYTES = 2**24
MEMORY_REMEDY = "Keep only the columns and the cases that the model needs."


def read_file(path: Path) -> tuple[bytes, str]:
    """A file's unpacked bytes, and its kind: "text", or a format such as "Excel" or "Stata"."""
    try:
        file = path.expanduser()
        _check_size(file.stat().st_size, path)
        raw = file.read_bytes()
    except DataError:
        raise
    except FileNotFoundError:
        raise DataError(
            f"There is no file {path}. Give the path of a local file, or a pandas data frame."
        ) from None
    except (OSError, ValueError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise DataError(f"Cannot read {path}: {cause}. Give the path of a data file.") from None
    for _ in range(_MAX_LAYERS):
        kind = next((kind for kind, start in _KINDS.items() if re.match(start, raw)), "text")
        if kind not in (*_STREAMS, "zip"):
            return raw, kind
        with reading(str(path), kind):
            if kind in _STREAMS:
                raw = _unpack(_STREAMS[kind](io.BytesIO(raw)), path)
                continue
            with zipfile.ZipFile(io.BytesIO(raw)) as archive:
                limits.check_memory(
                    sum(part.file_size for part in archive.infolist()),
                    f"Reading {path}",
                    MEMORY_REMEDY,
                )
                if _WORKBOOK_PARTS.intersection(archive.namelist()):
                    return raw, "Excel"
                raw = _unpack(archive.open(_member(archive, path)), path)
    raise DataError(f"The file {path} is an archive within archives. Unpack it first.")


@contextlib.contextmanager
def reading(name: str, kind: str, extra: str | None = None) -> Iterator[None]:
    """Turn whatever another library's reader raises into an error that names the file.

    `extra` is the optional part of jaxmnp that installs the library.
    """
    try:
        yield
    except DataError:
        raise
    except ImportError as error:
        remedy = "Install jaxmnp again, with its dependencies."
        if extra:
            remedy = f'Install it with pip install "jaxmnp[{extra}]".'
        raise DataError(
            f"Reading {name} needs a package that is missing ({error}). {remedy}"
        ) from None
    except Exception as error:
        raise DataError(
            f"The file {name} is binary and begins like {kind}, but cannot be read as that "
            f"({error!s:.200}). If it is damaged or has a password, save it again."
        ) from None


def _check_size(size: int, path: Path) -> None:
    limits.check_memory(limits.FILE_GROWTH * size, f"Reading {path}", MEMORY_REMEDY)


def _unpack(stream: Any, path: Path) -> bytes:
    pieces = []
    size = 0
    with stream:
        while piece := stream.read(_UNPACK_BYTES):
            size += len(piece)
            _check_size(size, path)
            pieces.append(piece)
    return b"".join(pieces)


def _member(archive: zipfile.ZipFile, path: Path) -> str:
    """The name of the archive's only file."""
    # macOS adds hidden files to the archives that it makes.
    names = [name for name in archive.namelist() if name.rpartition("/")[2][:1] not in ("", ".")]
    if len(names) != 1:
        raise DataError(
            f"The archive {path} holds {len(names)} files ({listing(names)}). Unpack it, and give "
            "the path of the one with the data."
        )
    return names[0]
