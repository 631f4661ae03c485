"""A line on standard error that shows how a fit is going."""

import sys

from tqdm import tqdm

# Seconds before a fit counts as long.
_DELAY = 5.0


class Progress:
    """Counts evaluations of the likelihood, and says what they are for."""

    def __init__(self, shown: bool | None) -> None:
        self._bar = tqdm(
            desc="Compiling",
            disable=shown is not None and not shown,
            delay=_DELAY if shown is None else 0,
            # A log file keeps every line, so it gets few.
            mininterval=0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else _DELAY,
            miniters=1,
            leave=False,
            bar_format="{desc} [{n} evaluations, {elapsed}]",
        )

    def say(self, text: str) -> None:
        self._bar.set_description_str(text, refresh=False)

    def tick(self) -> None:
        self._bar.update()

    def close(self) -> None:
        self._bar.close()
