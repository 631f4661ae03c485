"""Standard output and error, which may be closed, full, or unable to show a label."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import TextIO


def encodable(text: str, stream: TextIO) -> str:
    """The text, with an escape for each character that the stream cannot take."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def tell(kind: str, message: str) -> None:
    """Write an error or a warning on standard error, if anyone is listening."""
    with suppress(OSError):
        print(encodable(f"{kind}: {message}", sys.stderr), file=sys.stderr)


@contextmanager
def guarded() -> Iterator[None]:
    """Stand in for a stream that is not open, and afterwards drop what cannot be written."""
    with (
        open(os.devnull, "w", encoding="utf-8") as nowhere,
        redirect_stdout(sys.stdout or nowhere),
        redirect_stderr(sys.stderr or nowhere),
    ):
        yield
        for stream in (sys.stdout, sys.stderr):
            try:
                stream.flush()
            except OSError:
                # Otherwise Python flushes again as it exits, and complains.
                os.dup2(nowhere.fileno(), stream.fileno())
