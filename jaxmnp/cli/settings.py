"""The model, the method and fit's options, from a model file with the flags laid over it."""

from argparse import Namespace
from typing import Any

import jaxmnp as jm
from jaxmnp.cli import objects, streams
from jaxmnp.cli.flags import UsageError, by_name, given
from jaxmnp.cli.objects import Place, Table
from jaxmnp.estimators.fit import fit
from jaxmnp.estimators.method import Method
from jaxmnp.models.model import Model
from jaxmnp.models.terms.base import RandomTerm
from jaxmnp.simulators.base import ProbabilityMethod


def model(args: Namespace, table: Table, file: Place) -> Model:
    place = file / "model"
    if args.kernel == "logit" and "covariance" in table:
        streams.tell("warning", f"--kernel logit sets aside the covariance in {place.file}.")
        del table["covariance"]
    table = {"kernel": "probit", **table, **given(args, "kernel")}
    kind = objects.class_of(Model, table, place, "kernel")
    flags = given(args, "formula", "base", "covariance")
    if args.covariance_matrix is not None:
        flags["covariance"] = {"type": "Fixed", "matrix": args.covariance_matrix}
    _override(table, kind, flags, place)
    if "formula" not in table and not table.keys() - {"kernel", *objects.parameters(kind)}:
        raise UsageError("Give the formula, with --formula or in [model] of a --model file.")
    if args.random:
        table["random"] = _with_random(table, by_name("--random", args.random), place / "random")
    return objects.build(Model, table, place, "kernel")


def method(args: Namespace, table: Table, file: Place, model: Model) -> Method:
    place = file / "method"
    table = _retyped(Method, table, "method", args.method, "SML", place)
    kind = objects.class_of(Method, table, place)
    simulation = given(args, "simulator", "draws", "points", "ordering", "tilting")
    search = given(args, "optimizer", "starts", "max_iterations")
    if kind is jm.SML:
        _sml(table, simulation, search, place, model)
    elif kind is jm.Hybrid:
        if "sml" in table or simulation or search:
            table["sml"] = objects.as_table(table.get("sml", {}), place / "sml")
            _sml(table["sml"], simulation, search, place / "sml", model)
    else:
        _override(table, kind, simulation | search, place)
    if kind is jm.Gibbs and isinstance(table.get("prior"), dict):
        table["prior"].setdefault("type", type(jm.Gibbs()._prior).__name__)
    return objects.build(Method, table, place)


def options(args: Namespace, table: Table, file: Place) -> Table:
    found = objects.arguments(fit, table, file / "fit", supplied=("model", "data", "method"))
    for name in ("start", "fixed"):
        if pairs := getattr(args, name):
            found[name] = found.get(name, {}) | by_name(f"--{name}", pairs)
    return found | given(args, "seed", "standard_errors", "cluster", "progress")


def _sml(table: Table, simulation: Table, search: Table, place: Place, model: Model) -> None:
    _override(table, jm.SML, search, place)
    logit = isinstance(model, jm.Logit)
    if simulation and logit and not model.random:
        raise UsageError(
            f"--{next(iter(simulation))} does not apply to a logit with no random term, which "
            "needs no simulation. Leave it out."
        )
    if simulation or "simulator" in table:
        place /= "simulator"
        inner = objects.as_table(table.get("simulator", {}), place)
        name, usual = simulation.pop("simulator", None), "LogitKernel" if logit else "GHK"
        table["simulator"] = inner = _retyped(
            ProbabilityMethod, inner, "simulator", name, usual, place
        )
        _override(inner, objects.class_of(ProbabilityMethod, inner, place), simulation, place)


def _retyped(
    base: type, table: Table, flag: str, name: str | None, usual: str, place: Place
) -> Table:
    """The table with its class named. Settings for one class are not passed on to another."""
    if name is not None and "type" in table and len(table) > 1:
        old, new = (objects.class_of(base, each, place) for each in (table, {"type": name}))
        if old is not new:
            message = f"--{flag} {name} sets aside the settings of {old.__name__} in {place.file}."
            streams.tell("warning", message)
            table = {}
    return table | {"type": name or table.get("type", usual)}


def _override(table: Table, kind: type, flags: Table, place: Place) -> None:
    for name, value in flags.items():
        if name not in objects.parameters(kind):
            flag = "no-" * (value is False) + name.replace("_", "-")
            flag += "-matrix" * isinstance(value, dict)
            raise UsageError(f"--{flag} does not apply to {kind.__name__}. Leave it out.")
        table[name] = value
        place.flagged.add((place / name).keys)


def _with_random(table: Table, distributions: dict[str, str], place: Place) -> list[Any]:
    """A coefficient that is random already keeps its term. The others share a new one."""
    jm.RandomCoefficients(distributions)  # so that a mistake is not blamed on the file
    found = table.get("random", [])
    terms = [objects.as_table(x, place) for x in (found if isinstance(found, list) else [found])]
    for term in terms:
        own = term.get("distributions")
        kind = objects.class_of(RandomTerm, term, place)
        if kind is jm.RandomCoefficients and isinstance(own, dict):
            own |= {name: distributions.pop(name) for name in own if name in distributions}
    new = {"type": "RandomCoefficients", "distributions": distributions}
    return [*terms, new] if distributions else terms
