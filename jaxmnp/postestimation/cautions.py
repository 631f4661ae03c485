"""Warnings about a result, which point at the line of the user's code that asked for it."""

import inspect

from jaxmnp.errors import warn_of


def warn(*messages: str) -> None:
    """Raise each message as a `FitWarning`, however deep in the package the call is."""
    warn_of(messages, stacklevel=_frames_inside_package())


def _frames_inside_package() -> int:
    count = 0
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jaxmnp."):
        count += 1
        frame = frame.f_back
    return count
