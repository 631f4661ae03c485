"""`Binary` and `Ordered` at the command line: when they are meant, and which flags suit them."""

import re
from argparse import Namespace
from collections.abc import Iterator, Sequence

from jaxmnp.cli import model_file
from jaxmnp.cli.flags import UsageError, given
from jaxmnp.cli.model_file import Location, Table
from jaxmnp.models.equations.equation import Equation
from jaxmnp.models.model import Model

# The flags and the keys of [data] that say where a file's alternatives are.
_LAYOUT = ("alternative", "alternatives", "unlabelled", "varying")
_CHOICE_DATA = (*_LAYOUT, "choice", "count", "rank", "score", "worst", "outside", "available")
_CHOICE_KEYS = ("base", "covariance", "nests", "wtp")
_CHOICE_FLAGS = (
    *_CHOICE_DATA,
    *("base", "covariance", "covariance_matrix", "nest", "shared_lambda", "wtp"),
    *("unscaled_constants", "utility", "close"),
)
_CHOICE_QUESTIONS = (
    "diversion",
    "surplus",
    "part-worths",
    "importance",
    "optimal-price",
    "calibrate",
)
_EQUATION_FLAGS = ("link", "levels", "time")
_NO_ALTERNATIVES = "is for a choice among alternatives, which a binary or ordered outcome lacks"


def with_kernel(args: Namespace, tables: dict[str, Table], file: Location) -> Table | None:
    """The table [model] with its kernel, link and levels set; None for a choice model.

    A formula with a ~ is binary unless the kernel or the levels say that it is ordered. The number
    of values in the data does not decide, since their numbers may stand for unordered labels.
    """
    table = dict(tables["model"])
    location = file / "model"
    flagged_kind, flagged_link = _kind_and_link(given(args, "kernel", "link"), location)
    kind, link = _kind_and_link(table, location)
    kind = flagged_kind or kind
    formula = str(table.get("formula", "") if args.formula is None else args.formula)
    has_outcome = "~" in re.sub("`[^`]*`", "", formula)
    has_layout = any(_flags(args, _LAYOUT)) or not tables["data"].keys().isdisjoint(_LAYOUT)
    if kind is None and (has_layout or not has_outcome):
        _refuse_equation_flags(args)
        return None
    _refuse_choice_flags(args)
    _refuse_keys(table, _CHOICE_KEYS, location)
    _refuse_keys(tables["data"], _CHOICE_DATA, file / "data")
    if flagged_link and args.link not in (None, flagged_link):
        raise UsageError(f"--kernel {args.kernel} contradicts --link {args.link}. Give only one.")
    if link and table.get("link", link) != link:
        location.refuse(f"the kernel {link} contradicts the link {table['link']}. Give only one.")
    if link := flagged_link or link:
        table["link"] = link
    if args.levels is not None:
        table["levels"] = args.levels
        location.flagged.add((location / "levels").keys)
    has_many_levels = isinstance(table.get("levels"), list) and len(table["levels"]) > 2
    return table | {"kernel": kind or ("ordered" if has_many_levels else "binary")}


def check_question(args: Namespace, model: Model, data: Table, file: Location) -> None:
    """Refuse a command, a flag or a key of [data] that does not suit the saved fit's model."""
    if not isinstance(model, Equation):
        _refuse_equation_flags(args)
        return
    if args.command in _CHOICE_QUESTIONS:
        raise UsageError(
            f"`jaxmnp {args.command}` {_NO_ALTERNATIVES}. Use `jaxmnp scenario` or "
            "`jaxmnp marginal-effects`."
        )
    _refuse_choice_flags(args)
    _refuse_keys(data, _CHOICE_DATA, file / "data")


def _kind_and_link(settings: Table, location: Location) -> tuple[str | None, str | None]:
    """The equation and the link that the settings name. "probit" or "logit" names only a link."""
    link = settings.get("link")
    if "kernel" not in settings:
        return None, link
    kind = model_file.class_of(Model, settings, location, "kernel")
    name = kind.__name__.lower()
    return (name, link) if issubclass(kind, Equation) else (None, name)


def _flags(args: Namespace, names: Sequence[str]) -> Iterator[str]:
    """The named flags that the user gave, spelled as they are typed."""
    for name, value in given(args, *names).items():
        if value is not False:
            yield "--" + name.replace("_", "-")


def _refuse_choice_flags(args: Namespace) -> None:
    for flag in _flags(args, _CHOICE_FLAGS):
        hint = ": the formula names the outcome, before its ~" if flag == "--choice" else ""
        raise UsageError(f"{flag} {_NO_ALTERNATIVES}. Leave it out{hint}.")


def _refuse_equation_flags(args: Namespace) -> None:
    for flag in _flags(args, _EQUATION_FLAGS):
        remedy = "Use --kernel" if flag == "--link" else "Leave it out"
        raise UsageError(
            f"{flag} is for a binary or ordered outcome, whose formula is like 'y ~ x' and whose "
            f"data have no alternatives. {remedy} for a choice among alternatives."
        )


def _refuse_keys(table: Table, keys: Sequence[str], location: Location) -> None:
    for key in keys:
        if key in table:
            location.refuse(f"{key} {_NO_ALTERNATIVES}. Remove it.")
