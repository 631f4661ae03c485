"""Ctrl-C."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

# What a shell reports for SIGINT.
INTERRUPTED = 130


@contextmanager
def exit_on_interrupt() -> Iterator[None]:
    """Make Ctrl-C end the process at once.

    A KeyboardInterrupt will not do. One raised in JAX's garbage-collection hook is printed and
    ignored, and XLA crashes if Python shuts down while it compiles.
    """
    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not usual or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, _exit)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _exit(*_: object) -> None:
    with suppress(OSError):
        os.write(2, b"\n")  # ends the progress line
    os._exit(INTERRUPTED)
