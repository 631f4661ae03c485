"""`jaxmnp fit`: from flags to the library's data, model and method."""

from argparse import ArgumentTypeError, Namespace
from typing import Any, TypeVar

import jaxmnp as jm
from jaxmnp.cli import values
from jaxmnp.cli.flags import COVARIANCES, UsageError

T = TypeVar("T")


def run(args: Namespace) -> jm.Result:
    # The file is read last, because a mistake in a flag is quicker to find.
    if args.covariance_matrix is None:
        covariance = COVARIANCES[args.covariance or "full"]()
    else:
        covariance = jm.Fixed(args.covariance_matrix)
    model = jm.Probit(args.formula, base=args.base, covariance=covariance)
    settings = _given(args, "draws", "points", "ordering", "tilting")
    simulator = jm.GHK(**settings) if settings else None
    method = jm.SML(simulator, **_given(args, "optimizer", "starts", "max_iterations"))
    start, fixed = _by_name("--start", args.start), _by_name("--fixed", args.fixed)
    data = _read_wide(args) if args.alternative is None else _read_long(args)
    options = _given(args, "seed", "standard_errors", "cluster", "progress")
    return jm.fit(model, data, method, start=start, fixed=fixed, **options)


def _read_long(args: Namespace) -> jm.ChoiceData:
    if args.varying:
        raise UsageError(
            "--varying is for wide files, and --alternative for long ones. Drop --varying if the "
            "file has a row for each alternative of each case. Otherwise list the labels with "
            "--alternatives, in place of --alternative."
        )
    if args.case is None:
        raise UsageError(
            "--alternative is for long files, which also need --case: the column that identifies "
            "a choice situation. For a wide file, list the labels with --alternatives."
        )
    return jm.read_long(args.file, **_roles(args), **_given(args, "alternative", "available"))


def _read_wide(args: Namespace) -> jm.ChoiceData:
    if args.alternatives is None:
        raise UsageError(
            "Say where the alternatives are. For a long file (a row for each alternative of each "
            "case), give --alternative COLUMN and --case COLUMN. For a wide file (a row for each "
            "case), give --alternatives A,B,C."
        )

    def columns(flag: str, text: str) -> str | dict[str, str | float]:
        try:
            return values.columns(text, args.alternatives)
        except ArgumentTypeError as error:
            raise UsageError(
                f"argument {flag}: {error}. If the file is long, add --alternative."
            ) from None

    texts = _by_name("--varying", args.varying)
    varying = {name: columns("--varying", text) for name, text in texts.items()}
    available = None if args.available is None else columns("--available", args.available)
    return jm.read_wide(args.file, varying=varying, available=available, **_roles(args))


def _roles(args: Namespace) -> dict[str, Any]:
    return _given(args, "case", "choice", "alternatives", "panel", "weight")


def _given(args: Namespace, *names: str) -> dict[str, Any]:
    """Those of the flags that were given, so that the library's defaults hold for the rest."""
    return {name: value for name in names if (value := getattr(args, name)) is not None}


def _by_name(flag: str, pairs: list[tuple[str, T]] | None) -> dict[str, T]:
    named: dict[str, T] = {}
    for name, value in pairs or []:
        if name in named:
            raise UsageError(f"{flag} names {name!r} twice. Give it once.")
        named[name] = value
    return named
