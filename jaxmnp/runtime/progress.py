"""A line on standard error that shows how a fit is going."""

import sys
from collections import Counter

from tqdm import tqdm

# Seconds before the line appears, so that a quick fit shows none. A log gets a line this often.
_DELAY = 5.0
# Seconds between updates on a terminal or in a notebook, which is about as fast as anyone reads.
_LIVE_INTERVAL = 0.2


class Progress:
    """Counts evaluations of the likelihood, or sweeps of a sampler, and says what they are for."""

    def __init__(self, shown: bool | None) -> None:
        # A log file keeps every line, so it gets few, and the last one is ended rather than erased.
        live = (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules
        self._counts: Counter[str] = Counter()
        self._bar = tqdm(
            desc="Compiling",
            disable=sys.stderr is None or (shown is not None and not shown),
            delay=_DELAY if shown is None else 0,
            mininterval=_LIVE_INTERVAL if live else _DELAY,
            miniters=1,
            leave=not live,
            unit="evaluations",
            bar_format="{desc} [{n:,} {unit}, {elapsed}]",
        )

    def say(self, text: str) -> None:
        self._bar.set_description_str(text, refresh=False)

    def tick(self, count: int = 1, unit: str = "evaluations") -> None:
        self._counts[unit] += count
        self._bar.unit = unit
        self._bar.n = self._counts[unit] - count
        self._bar.last_print_n = self._bar.n
        self._bar.update(count)

    def close(self) -> None:
        self.say("Ended")
        self._bar.close()
