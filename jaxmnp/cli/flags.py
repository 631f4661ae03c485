"""The commands and their flags. Scripts depend on these names, so none may change."""

from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from jaxmnp import __version__
from jaxmnp.cli import values
from jaxmnp.models.covariance import Covariance, Diagonal, Full, Independent
from jaxmnp.numerics import points
from jaxmnp.results import inference

COVARIANCES: dict[str, Callable[[], Covariance]] = {
    "full": Full,
    "diagonal": Diagonal,
    "independent": Independent,
}


class UsageError(Exception):
    """The command cannot run as it was typed."""


class _Parser(ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a later flag shares it.
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See `{self.prog} --help`.")


def parse(argv: Sequence[str] | None) -> Namespace:
    parser = _Parser(prog="jaxmnp", description="Fit multinomial probit choice models.")
    parser.add_argument("--version", action="version", version=f"jaxmnp {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="{demo,fit}", required=True)
    demo = commands.add_parser("demo", help="fit a probit to real travel data")
    fit = commands.add_parser(
        "fit",
        help="fit a probit to a CSV file",
        usage="%(prog)s FILE --formula F --choice C --case I --alternative A [options]\n"
        "       %(prog)s FILE --formula F --choice C --alternatives A,B,... [options]",
        description="Fit a multinomial probit to a CSV file. The file is long (a row for each "
        "alternative of each case) with --alternative, and otherwise wide (a row for each case).",
    )
    for add_flags in (_data, _model, _estimation, _output):
        add_flags(fit)
    _output(demo)
    args, unknown = parser.parse_known_args(argv)
    if unknown:
        stray = not unknown[0].startswith("-") and args.command == "fit"
        hint = ". Quote a value that has spaces, and put commas between labels" if stray else ""
        commands.choices[args.command].error(f"unrecognized arguments: {' '.join(unknown)}{hint}")
    return args


def _data(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("data").add_argument
    add("file", metavar="FILE", help="a CSV file with column names in its first row")
    add("--choice", metavar="COLUMN", required=True, help="marks or names the chosen alternative")
    add("--case", metavar="COLUMN", help="identifies a choice situation")
    add("--alternative", metavar="COLUMN", help="the alternatives' labels, in a long file")
    add("--alternatives", metavar="A,B,...", type=values.items, help="every label, in order")
    add(
        "--varying",
        metavar="NAME=PATTERN",
        type=values.variable,
        action="append",
        help="a variable of a wide file, as 'cost=cost.{}' or wait=bus:headway,car:0; repeatable",
    )
    add(
        "--available",
        metavar="COLUMN",
        help="says what could be chosen; in a wide file a pattern, as 'av.{}' or car:has_car",
    )
    add("--weight", metavar="COLUMN", help="case weights")
    add("--panel", metavar="COLUMN", help="identifies the person who chose")


def _model(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("model")
    add = group.add_argument
    add("--formula", required=True, help="'generic | case variables | alternative-specific'")
    add("--base", metavar="LABEL", help="the base alternative (default: the first)")
    either = group.add_mutually_exclusive_group().add_argument
    either("--covariance", choices=COVARIANCES, help="of the errors (default: full)")
    either(
        "--covariance-matrix",
        metavar="ROWS",
        type=values.matrix,
        help="a known covariance of the errors or their differences, as '1,0.5;0.5,2'",
    )
    for flag, purpose in ("--fixed", "hold a parameter"), ("--start", "a starting value"):
        text = f"{purpose}; repeatable"
        add(flag, metavar="NAME=VALUE", type=values.parameter, action="append", help=text)


def _estimation(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("estimation").add_argument
    add("--draws", metavar="N", type=int, help="for each case (default: as many as needed)")
    add("--points", choices=points.KINDS, help="the kind of draws (default: sobol)")
    add("--ordering", action=BooleanOptionalAction, help="GHK's variable ordering (default: on)")
    add("--tilting", action=BooleanOptionalAction, help="GHK's minimax tilting (default: on)")
    add("--optimizer", choices=("lbfgs", "bhhh"), help="how to climb (default: lbfgs)")
    add("--starts", metavar="N", type=int, help="how many starts to try (default: 1)")
    add("--max-iterations", metavar="N", type=int, help="for each start (default: 1000)")
    add("--standard-errors", choices=inference.KINDS, help="their kind (default: hessian)")
    add("--cluster", metavar="COLUMN", help="cluster the standard errors on this column")
    add("--seed", metavar="N", type=int, help="the same seed gives the same result (default: 0)")


def _output(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("running").add_argument
    add("--json", action="store_true", help="print JSON in place of the table")
    add("--progress", action=BooleanOptionalAction, help="show progress (default: on long fits)")
    add("--no-cache", dest="cache", action="store_false", help="neither use nor keep compiled code")
