"""A line on standard error that shows how a fit is going."""

import sys

from tqdm import tqdm

# Seconds before a fit counts as long.
_DELAY = 5.0


class Progress:
    """Counts evaluations of the likelihood, and says what they are for."""

    def __init__(self, shown: bool | None) -> None:
        # A log file keeps every line, so it gets few, and the last one is ended rather than erased.
        live = (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules
        self._bar = tqdm(
            desc="Compiling",
            disable=sys.stderr is None or (shown is not None and not shown),
            delay=_DELAY if shown is None else 0,
            mininterval=0.2 if live else _DELAY,
            miniters=1,
            leave=not live,
            bar_format="{desc} [{n} evaluations, {elapsed}]",
        )

    def say(self, text: str) -> None:
        self._bar.set_description_str(text, refresh=False)

    def tick(self) -> None:
        self._bar.update()

    def close(self) -> None:
        self.say("Ended")
        self._bar.close()
