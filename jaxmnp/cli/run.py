"""One run of the command, from its arguments to its exit status."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import nullcontext

from jaxmnp.cli import fit, output, questions
from jaxmnp.cli.cache import compilation_cache
from jaxmnp.cli.flags import QUESTIONS, UsageError, parse
from jaxmnp.cli.interrupt import INTERRUPTED, Interruption, exit_on_interrupt
from jaxmnp.cli.model_file import SettingError
from jaxmnp.data.column import DataWarning
from jaxmnp.errors import DataError, FitWarning, ModelError
from jaxmnp.runtime.archive import replacing

# The exit status if the result could not be written.
_UNWRITTEN = 1
# The exit status for a mistake in the command, the model or the data.
_MISTAKE = 2
# The exit status if the reader of the output has gone, which is what a shell reports for SIGPIPE.
_CLOSED_PIPE = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run `jaxmnp` with these arguments, by default the process's, and return its exit status."""
    # A caller who passes arguments is a program, whose process is not ours to end.
    with exit_on_interrupt() if argv is None else nullcontext(), output.guarded_streams():
        try:
            return _run(argv)
        except (UsageError, DataError, ModelError) as error:
            output.tell("error", output.with_flags(str(error)))
            return _MISTAKE
        except SettingError as error:
            output.tell("error", str(error))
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
    if args.command == "check":
        # Imported here, since the check's examples would lengthen the start of every other command.
        from jaxmnp.cli import check

        return check.run(args, _print)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        warnings.simplefilter("always", DataWarning)
        # A fit's own warnings are printed from the result, so that no warning filter can hide them.
        has_folds = getattr(args, "folds", None) is not None
        has_result = not (args.command in QUESTIONS or has_folds)
        warnings.simplefilter("ignore" if has_result else "default", FitWarning)
        with compilation_cache(args.cache):
            if has_folds:
                return _print(fit.cross_validate(args))
            return _answer(args) if args.command in QUESTIONS else _fit(args)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    output.tell("warning", output.with_flags(str(message)))


def _fit(args: Namespace) -> int:
    interruption = Interruption()
    if args.command == "demo" and args.save is not None:
        output.check_destination("--save", args.save, [])
    result = fit.demo(args) if args.command == "demo" else fit.run(args, interruption)
    for message in result.warnings:
        output.tell("warning", output.with_flags(message))
    status = INTERRUPTED if interruption.happened else 0
    # The fit is saved before it is printed, so that a closed pipe does not lose it.
    if args.save is not None:
        try:
            result.save(args.save)
        except (OSError, ValueError, MemoryError) as error:
            output.tell("error", f"The fit was not saved: {output.cause(error)}.")
            status = _UNWRITTEN
    heading = fit.ABOUT_DEMO if args.command == "demo" else ""
    text = output.as_json(result) if args.json else heading + output.summary(result, "text")
    return _print(text) or status


def _answer(args: Namespace) -> int:
    text = questions.run(args)
    if args.output is None:
        return _print(text)
    try:
        with replacing(args.output) as file:
            file.write(f"{text}\n".encode(errors="backslashreplace"))
    except OSError as error:
        output.tell("error", f"Cannot write {args.output!r}: {output.cause(error)}.")
        return _UNWRITTEN
    return 0


def _print(text: str) -> int:
    try:
        print(output.encodable(text, sys.stdout), flush=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        output.tell("error", f"Cannot write the result: {error.strerror}.")
        return _UNWRITTEN
    return 0
