"""`--utility FILE.py:NAME`, the only way in which the command runs a user's code."""

import os
import sys
import traceback
from argparse import Namespace
from contextlib import redirect_stdout
from pathlib import Path
from types import ModuleType

import jaxmnp as jm
from jaxmnp.cli.flags import UsageError
from jaxmnp.errors import listing

# Any name but __main__ will do, so that a script's main block is not run.
_MODULE = "jaxmnp_utility_file"


def path_of(args: Namespace) -> str | None:
    return None if args.utility is None else args.utility[0]


def load(args: Namespace) -> jm.Utility | None:
    """Run the file that the flag names, and take the `Utility` from it."""
    if args.utility is None:
        return None
    path, name = args.utility
    defined = _run(Path(path).expanduser())
    utility = defined.get(name)
    if isinstance(utility, jm.Utility):
        return utility
    others = [key for key, value in defined.items() if isinstance(value, jm.Utility)]
    fault = (
        f"In {path}, {name!r} is not a Utility" if name in defined else f"{path} has no {name!r}"
    )
    remedy = "Define one there as jm.Utility(function, start=..., columns=...), and name that."
    if others:
        remedy = f"Choose from: {listing(map(repr, others))}."
    raise UsageError(f"{fault}. {remedy}")


def _run(path: Path) -> dict[str, object]:
    try:
        source = path.read_bytes()
    except OSError as error:
        raise UsageError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    module = ModuleType(_MODULE)
    module.__file__ = os.fspath(path)
    # Dataclasses look their module up by its name, and a script may import its neighbours.
    sys.modules[_MODULE] = module
    folder = os.fspath(path.resolve().parent)
    sys.path.insert(0, folder)
    try:
        # What the file prints must not mix with a result in JSON or CSV.
        with redirect_stdout(sys.stderr):
            exec(compile(source, path, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == module.__file__]
        where = f"{path}, line {lines[-1]}," if lines else path
        cause = f"{type(error).__name__}: {error}".rstrip(".")
        raise UsageError(f"{where} failed with {cause}. Correct the file.") from None
    finally:
        sys.path.remove(folder)
    return vars(module)
