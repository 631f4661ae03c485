"""Ctrl-C, which ends the command at once or lets a method return the work done so far."""

import _thread
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

# The exit status that a shell reports for SIGINT.
INTERRUPTED = 130
# The wait before a lost Ctrl-C is sent again: long enough for a garbage-collection hook to return.
_RETRY_SECONDS = 0.05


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


class Interruption:
    """Whether Ctrl-C cut a fit short."""

    happened = False

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """Let the first Ctrl-C reach a method that can sum up its work. A second ends the run."""
        if signal.getsignal(signal.SIGINT) is not _exit:
            yield
            return
        report = sys.unraisablehook
        timers = []

        def stop(*_: object) -> None:
            self.happened = True
            signal.signal(signal.SIGINT, _exit)
            raise KeyboardInterrupt

        def retry(lost: Any) -> None:
            if lost.exc_type is not KeyboardInterrupt:
                return report(lost)
            # The Ctrl-C fell in a garbage-collection hook, so send it again after the hook returns.
            signal.signal(signal.SIGINT, stop)
            timers.append(threading.Timer(_RETRY_SECONDS, _thread.interrupt_main))
            timers[-1].start()

        sys.unraisablehook = retry
        signal.signal(signal.SIGINT, stop)
        try:
            yield
        except KeyboardInterrupt:  # there was no work to keep
            _exit(signal.SIGINT, None)
        finally:
            for timer in timers:
                timer.cancel()
            signal.signal(signal.SIGINT, _exit)
            sys.unraisablehook = report


def _exit(*_: object) -> None:
    with suppress(OSError):
        os.write(2, b"\n")  # ends the progress line
    os._exit(INTERRUPTED)
