"""One run of the command, from its arguments to its exit status."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import nullcontext

from jaxmnp.cli import demo, destinations, fit, questions, streams
from jaxmnp.cli.cache import compilation_cache
from jaxmnp.cli.flags import QUESTIONS, UsageError, parse
from jaxmnp.cli.interrupt import INTERRUPTED, Interruption, exit_on_interrupt
from jaxmnp.cli.objects import SettingError
from jaxmnp.cli.output import as_json, as_table
from jaxmnp.cli.wording import with_flags
from jaxmnp.data.column import DataWarning
from jaxmnp.errors import DataError, FitWarning, ModelError
from jaxmnp.runtime.archive import replacing

# The last is what a shell reports for SIGPIPE.
_UNWRITTEN, _MISTAKE, _CLOSED_PIPE = 1, 2, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run `jaxmnp` with these arguments, by default the process's, and return its exit status."""
    # A caller who passes arguments is a program, whose process is not ours to end.
    with exit_on_interrupt() if argv is None else nullcontext(), streams.guarded():
        try:
            return _run(argv)
        except (UsageError, DataError, ModelError) as error:
            streams.tell("error", with_flags(str(error)))
            return _MISTAKE
        except SettingError as error:
            streams.tell("error", str(error))
            return _MISTAKE
        except KeyboardInterrupt:
            return INTERRUPTED
        except BrokenPipeError:
            return _CLOSED_PIPE


def _run(argv: Sequence[str] | None) -> int:
    try:
        args = parse(argv)
    except SystemExit:  # after --help or --version
        return 0
    with warnings.catch_warnings():
        warnings.showwarning = lambda text, *_, **__: streams.tell("warning", with_flags(str(text)))
        warnings.simplefilter("always", DataWarning)
        # A fit's own are printed from the result, so that no warning filter can hide them.
        warnings.simplefilter("default" if args.command in QUESTIONS else "ignore", FitWarning)
        with compilation_cache(args.cache):
            return _answer(args) if args.command in QUESTIONS else _fit(args)


def _fit(args: Namespace) -> int:
    interruption = Interruption()
    if args.command == "demo" and args.save is not None:
        destinations.check("--save", args.save, [])
    result = demo.run(args) if args.command == "demo" else fit.run(args, interruption)
    for message in result.warnings:
        streams.tell("warning", with_flags(message))
    status = INTERRUPTED if interruption.happened else 0
    # Saved first, so that a closed pipe does not lose the fit.
    if args.save is not None:
        try:
            result.save(args.save)
        except (OSError, ValueError, MemoryError) as error:
            streams.tell("error", f"The fit was not saved: {destinations.cause(error)}.")
            status = _UNWRITTEN
    heading = demo.ABOUT if args.command == "demo" else ""
    return _print(as_json(result) if args.json else heading + as_table(result)) or status


def _answer(args: Namespace) -> int:
    text = questions.run(args)
    if args.output is None:
        return _print(text)
    try:
        with replacing(args.output) as file:
            file.write(f"{text}\n".encode(errors="backslashreplace"))
    except OSError as error:
        streams.tell("error", f"Cannot write {args.output!r}: {destinations.cause(error)}.")
        return _UNWRITTEN
    return 0


def _print(text: str) -> int:
    try:
        print(streams.encodable(text, sys.stdout), flush=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        streams.tell("error", f"Cannot write the result: {error.strerror}.")
        return _UNWRITTEN
    return 0
