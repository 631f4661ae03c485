"""`jaxmnp check`: a table of this machine's results beside known answers.

This process leaves the device alone, since a TPU serves one process and JAX claims most of a GPU's
memory. `checks/worker.py` does the work.
"""

import json
import os
import platform
import subprocess
import sys
import time
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Generator
from contextlib import closing
from typing import Any

import jax

from jaxmnp import __version__
from jaxmnp.checks import rows, worker
from jaxmnp.checks.worker import CRASHED, MISMATCH, PASSED, SKIPPED, Outcome
from jaxmnp.cli import output
from jaxmnp.cli.flags import UsageError

# The exit status if a row has failed, or none could run.
_FAILED = 1
# -P keeps the files of the current folder from being imported in place of libraries.
_WORKER = [sys.executable, "-P", "-m", worker.__name__]
_LINE = "{:<13} {:<17} {:<10} {:>7}  {:<9} {}"
_HEADER = _LINE.format("model", "task", "precision", "seconds", "result", "gap nearest its limit")


class _WorkerEnded(Exception):
    """The worker ended before it had sent all that was expected. The message says how it ended."""


def run(args: Namespace, show: Callable[[str], object]) -> int:
    """Hand each line to `show` as soon as it is known, and return the exit status."""
    numbers = rows.selected(args.rows)
    if not numbers:
        raise UsageError(rows.unmatched(args.rows))
    start = time.perf_counter()
    show(f"jaxmnp {__version__}, JAX {jax.__version__}, Python {platform.python_version()}")
    verdicts: list[str] = []
    while remaining := numbers[len(verdicts) :]:
        with closing(_messages(remaining, args.cache)) as messages:
            try:
                device = next(messages)
            except _WorkerEnded as ending:
                remedy = "Check JAX's installation, and that no other program holds the device."
                output.tell("error", f"JAX could not start: {ending}. {remedy}")
                return _FAILED
            if not verdicts:
                show(f"Device: {device}\n\n{_HEADER}")
            for number in remaining:
                outcome = _next_outcome(messages)
                show(_line(rows.ROWS[number], outcome))
                verdicts.append(outcome.verdict)
                if outcome.verdict == CRASHED:
                    break
    counts = Counter(verdicts)
    failed = counts[MISMATCH] + counts[CRASHED]
    seconds = time.perf_counter() - start
    tally = f"{counts[PASSED]} passed, {failed} failed, {counts[SKIPPED]} skipped"
    show(f"\n{tally}, in {seconds:.0f} seconds.")
    return _FAILED if failed or not counts[PASSED] else 0


def _line(row: rows.Row, outcome: Outcome) -> str:
    names = (row.example.title, row.task, row.precision)
    return _LINE.format(*names, f"{outcome.seconds:.1f}", outcome.verdict, outcome.detail)


def _next_outcome(messages: Generator[Any, None, None]) -> Outcome:
    start = time.perf_counter()
    try:
        return Outcome(*next(messages))
    except _WorkerEnded as ending:
        return Outcome(CRASHED, time.perf_counter() - start, str(ending))


def _messages(numbers: list[int], uses_cache: bool) -> Generator[Any, None, None]:
    """The messages of a new worker that runs these rows. Closing the generator ends the worker."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    if not uses_cache:
        environment["JAXMNP_CACHE"] = "0"
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [*_WORKER, *map(str, numbers)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) as process:
        assert process.stdout is not None
        try:
            for encoded in process.stdout:
                line = encoded.decode(errors="replace").strip()
                if line.startswith(worker.PREFIX):
                    yield json.loads(line.removeprefix(worker.PREFIX))
                elif line:
                    output.tell("warning", line)
            status = process.wait()
            how = f"by signal {-status}" if status < 0 else f"with status {status}"
            raise _WorkerEnded(f"the process ended {how}")
        finally:
            process.kill()
