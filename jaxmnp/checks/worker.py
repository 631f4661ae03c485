"""The process that runs the rows: `python -m jaxmnp.checks.worker NUMBER ...`.

A fault in a driver or a compiler can end a process, or leave its device unusable. So the rows run
apart from the command, which starts another worker for the rows that remain.
"""

import json
import signal
import sys
import time
import traceback
from typing import NamedTuple

import jax

from jaxmnp.checks.rows import ROWS, Row
from jaxmnp.numerics import devices

# The start of each line that is meant for the command, since a device's libraries may print too.
PREFIX = "jaxmnp check: "
PASSED, MISMATCH, CRASHED, SKIPPED = "ok", "MISMATCH", "CRASHED", "skipped"


class Outcome(NamedTuple):
    verdict: str
    seconds: float
    detail: str


def device_name() -> str:
    local = jax.local_devices()
    if local[0].platform == "cpu":
        return "CPU (JAX sees no GPU or TPU)"
    return f"{len(local)} × {local[0].device_kind}"


def outcome_of(row: Row) -> Outcome:
    """Run a row. The detail is each comparison that fails, or else the one nearest its limit."""
    if reason := _reason_to_skip(row):
        return Outcome(SKIPPED, 0.0, reason)
    start = time.perf_counter()
    try:
        comparisons = row.run()
    except Exception as error:
        traceback.print_exc()
        cause = str(error).partition("\n")[0]
        return Outcome(CRASHED, time.perf_counter() - start, f"{type(error).__name__}: {cause}")
    seconds = time.perf_counter() - start
    if failed := [str(comparison) for comparison in comparisons if not comparison.passes]:
        return Outcome(MISMATCH, seconds, "; ".join(failed))
    nearest = max(comparisons, key=lambda comparison: comparison.share_of_limit)
    return Outcome(PASSED, seconds, str(nearest))


def _reason_to_skip(row: Row) -> str | None:
    if row.precision != "float32" and jax.local_devices()[0].platform == "tpu":
        return "a TPU has no float64"
    if "study" in row.words and devices.best_precision() != "float64":
        return "a study draws its choices on a CPU; set JAX_PLATFORMS=tpu,cpu"
    return None


def _send(message: object) -> None:
    print(f"\n{PREFIX}{json.dumps(message)}", flush=True)


def main(numbers: list[int]) -> None:
    """Send the device's name, and then each row's outcome, until a row crashes."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C ends the worker with no traceback
    _send(device_name())
    for number in numbers:
        outcome = outcome_of(ROWS[number])
        _send(outcome)
        if outcome.verdict == CRASHED:
            return


if __name__ == "__main__":
    main([int(number) for number in sys.argv[1:]])
