"""A data file, read as the flags, a model file or a saved fit say."""

from argparse import ArgumentTypeError, Namespace
from collections.abc import Callable, Mapping
from typing import Any

import jaxmnp as jm
from jaxmnp.cli import objects, values
from jaxmnp.cli.flags import UsageError, by_name, given
from jaxmnp.cli.objects import Place, Table
from jaxmnp.data import stored
from jaxmnp.data.labels import label, match

_PLAIN = (
    *("case", "choice", "alternative", "alternatives", "panel", "weight", "drop_incomplete"),
    *("sep", "decimal", "encoding", "header", "sheet"),
)
FLAGS = (*_PLAIN, "varying", "available")


def options(args: Namespace, table: Table, file: Place) -> Table:
    """The reader's arguments. An empty flag takes back what the table says."""
    long = args.alternative is not None or "alternative" in table
    if long and args.varying:
        raise UsageError(
            "--varying is for wide files, and --alternative for long ones. Drop --varying if the "
            "file has a row for each alternative of each case. Otherwise list the labels with "
            "--alternatives, in place of --alternative."
        )
    if long and "varying" in table:
        (file / "data").refuse("varying is for wide files, and alternative for long. Drop one.")
    reader: Callable[..., Any] = jm.read_long if long else jm.read_wide
    if not long and "alternatives" not in table:
        # The layout is not known yet, so a misspelt key may be either reader's.
        reader = (
            jm.read_wide if args.alternatives is not None or "varying" in table else jm.read_long
        )
    found = objects.arguments(reader, table, file / "data", own=["file"], supplied=["source"])
    found |= given(args, *_PLAIN, "available")
    revocable = table if args.command == "fit" else found
    found = {name: x for name, x in found.items() if x != "" or name not in revocable}
    if long and "case" not in found:
        raise UsageError(
            "--alternative is for long files, which also need --case: the column that identifies "
            "a choice situation. For a wide file, list the labels with --alternatives."
        )
    return found if long else _wide(args, found)


def read(path: str, options: Table) -> jm.ChoiceData:
    return (jm.read_long if "alternative" in options else jm.read_wide)(path, **options)


def remembered(args: Namespace, fit: jm.Result) -> Table:
    """What the data of a fit say about another file's columns."""
    layout = stored.layout_of(fit.data)
    long = args.alternative is not None or ("alternative" in layout and not args.varying)
    # Long data can lack rows instead, but wide data need columns to close an alternative.
    needed = "available" in layout or not (long or fit.data.available.all())
    if long != ("alternative" in layout):
        layout = {name: layout[name] for name in ("case", "weight") if name in layout}
    if needed and "available" not in layout and args.available is None:
        raise UsageError(
            "Availability varied in the data of the fit, but the fit does not know this file's "
            "columns for it. Give --available, or --available '' if there are none."
        )
    if long:
        return layout
    labels = args.alternatives or list(fit.data.alternatives)

    def listed(columns: object) -> object:
        if not isinstance(columns, Mapping):
            return columns
        return {key: part for key, part in columns.items() if match(key, labels) is not None}

    layout["varying"] = {name: listed(x) for name, x in layout.get("varying", {}).items()}
    return layout | {"alternatives": labels, "available": listed(layout.get("available", {}))}


def _wide(args: Namespace, found: Table) -> Table:
    if "alternatives" not in found:
        raise UsageError(
            "Say where the alternatives are. For a long file (a row for each alternative of each "
            "case), give --alternative COLUMN and --case COLUMN. For a wide file (a row for each "
            "case), give --alternatives A,B,C."
        )

    def columns(flag: str, text: str) -> str | dict[str, str | float]:
        try:
            return values.columns(text, list(map(label, found["alternatives"])))
        except ArgumentTypeError as error:
            raise UsageError(
                f"argument {flag}: {error}. If the file is long, add --alternative."
            ) from None

    texts = by_name("--varying", args.varying)
    varying = {name: columns("--varying", text) for name, text in texts.items()}
    if args.available:
        found["available"] = columns("--available", args.available)
    return found | {"varying": found.get("varying", {}) | varying}
