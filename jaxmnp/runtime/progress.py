"""Progress on standard error: one line that is redrawn, or a few lines in a log."""

import contextlib
import sys
from collections import Counter
from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from time import monotonic
from typing import ParamSpec, TypeVar

from tqdm import tqdm

P = ParamSpec("P")
T = TypeVar("T")

# Seconds before progress appears, so that a quick fit shows none.
_DELAY = 5.0
# Seconds between updates on a terminal or in a notebook, which is about as fast as anyone reads.
_LIVE_INTERVAL = 0.2
# A log keeps every line, so the seconds between lines double, from the first interval to the last.
_FIRST_LOG_INTERVAL = 10.0
_LAST_LOG_INTERVAL = 600.0


def _can_redraw() -> bool:
    """Whether standard error is a terminal or a notebook's cell, which can replace a line."""
    return sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")


class _LiveLine:
    """One line that is redrawn, and erased at the end."""

    def __init__(self, delay: float) -> None:
        self._bar = tqdm(
            desc="Compiling",
            delay=delay,
            mininterval=_LIVE_INTERVAL,
            miniters=0,
            leave=False,
            bar_format="{desc} [{unit}, {elapsed}]",
            unit="0 evaluations",
        )

    def show(self, text: str, count: str) -> None:
        self._bar.set_description_str(text, refresh=False)
        self._bar.unit = count
        self._bar.update()

    def close(self, count: str) -> None:
        self._bar.close()


class _Log:
    """Progress as whole lines at growing intervals, and a last line if the delay has passed."""

    def __init__(self, delay: float) -> None:
        self._start = monotonic()
        self._due = self._start + delay
        self._interval = _FIRST_LOG_INTERVAL
        self._has_written = False

    def show(self, text: str, count: str) -> None:
        if monotonic() >= self._due:
            self._write(text, count)
            self._due = monotonic() + self._interval
            self._interval = min(2 * self._interval, _LAST_LOG_INTERVAL)

    def close(self, count: str) -> None:
        if self._has_written or monotonic() >= self._due:
            self._write("Ended", count)

    def _write(self, text: str, count: str) -> None:
        self._has_written = True
        elapsed = tqdm.format_interval(monotonic() - self._start)
        # A closed or full log is no reason to lose a fit.
        with contextlib.suppress(OSError, ValueError):
            print(f"{text} [{count}, {elapsed}]", file=sys.stderr, flush=True)


class Progress:
    """Counts evaluations of the likelihood, or sweeps of a sampler, and says what they are for."""

    def __init__(self, shown: bool | None) -> None:
        self._counts: Counter[str] = Counter()
        self._text = "Compiling"
        self._count = "0 evaluations"
        self._display: _LiveLine | _Log | None = None
        if sys.stderr is not None and (shown is None or shown):
            delay = _DELAY if shown is None else 0
            self._display = _LiveLine(delay) if _can_redraw() else _Log(delay)

    def say(self, text: str) -> None:
        self._text = text

    def tick(self, count: int = 1, unit: str = "evaluations") -> None:
        self._counts[unit] += count
        self._count = f"{self._counts[unit]:,} {unit}"
        if self._display is not None:
            self._display.show(self._text, self._count)

    def close(self) -> None:
        if self._display is not None:
            self._display.close(self._count)
            self._display = None


_CURRENT: ContextVar[Progress | None] = ContextVar("progress", default=None)


def reported(text: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Make a function show this text and a count of its steps, if it takes over a few seconds."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @wraps(function)
        def with_progress(*arguments: P.args, **options: P.kwargs) -> T:
            if _CURRENT.get() is not None:
                return function(*arguments, **options)
            progress = Progress(None)
            progress.say(text)
            progress.tick(0, "steps")
            token = _CURRENT.set(progress)
            try:
                return function(*arguments, **options)
            finally:
                _CURRENT.reset(token)
                progress.close()

        return with_progress

    return decorate


def tick_current() -> None:
    """Count a step of the `reported` function that is running, if there is one."""
    if (progress := _CURRENT.get()) is not None:
        progress.tick(unit="steps")
