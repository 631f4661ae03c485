"""One run of the command, from its arguments to its exit status."""

import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext

from jaxmnp.cli import demo, fit, streams
from jaxmnp.cli.cache import compilation_cache
from jaxmnp.cli.flags import UsageError, parse
from jaxmnp.cli.interrupt import INTERRUPTED, exit_on_interrupt
from jaxmnp.cli.output import as_json, as_table
from jaxmnp.cli.wording import with_flags
from jaxmnp.errors import DataError, FitWarning, ModelError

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
        warnings.showwarning = lambda message, *_, **__: streams.tell("warning", str(message))
        # These are printed from the result, so that no warning filter can hide them.
        warnings.simplefilter("ignore", FitWarning)
        with compilation_cache(args.cache):
            result = demo.run(args) if args.command == "demo" else fit.run(args)
    for message in result.warnings:
        streams.tell("warning", with_flags(message))
    heading = demo.ABOUT if args.command == "demo" else ""
    return _print(as_json(result) if args.json else heading + as_table(result))


def _print(text: str) -> int:
    try:
        print(streams.encodable(text, sys.stdout), flush=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        streams.tell("error", f"Cannot write the result: {error.strerror}.")
        return _UNWRITTEN
    return 0
