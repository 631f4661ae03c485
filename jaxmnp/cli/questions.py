"""The commands that ask something of a saved fit."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import pandas as pd

import jaxmnp as jm
from jaxmnp.cli import changes, destinations, model_file, output, reading, streams
from jaxmnp.cli.flags import UsageError, given
from jaxmnp.cli.objects import Table


def run(args: Namespace) -> str:
    form = _form(args)
    tables, file = model_file.read(args.model)
    named = model_file.data_file(tables["data"], file)
    if args.output is not None:
        inputs = [args.fit, args.file, args.baseline, args.model, named]
        destinations.check("--output", args.output, inputs)
    fit = jm.load(args.fit)
    if args.command == "summary":
        return output.summary(fit, form, args.alpha)
    if not fit.converged:
        streams.tell("warning", "This fit did not converge. `jaxmnp summary` shows its warnings.")
    if args.command == "wtp":
        options = given(args, "cost", "statistic", "alpha", "interval")
        return output.frame(fit.willingness_to_pay(args.attributes, **options), form)

    def read(path: str) -> jm.ChoiceData:
        table = _needed(args, tables["data"] or reading.remembered(args, fit))
        return reading.read(path, reading.options(args, table, file))

    path = named if args.file is None else args.file
    unused = given(args, "model", *reading.FLAGS)
    if unused and path is None and args.baseline is None:
        flag = next(iter(unused)).replace("_", "-")
        raise UsageError(f"--{flag} describes a data file, but none is given. Name it after FIT.")
    before = fit.data if path is None else read(path)
    data, changed = changes.applied(args, before), args.change or args.close
    if args.command not in ("scenario", "surplus"):
        return output.frame(_answer(args, fit, data), form)
    if not changed and args.file is None and args.baseline is None:
        raise UsageError("Say what changes: give a data file, --change or --close.")
    baseline = read(args.baseline) if args.baseline else before if changed else fit.data
    ask = fit.scenario if args.command == "scenario" else fit.consumer_surplus
    return output.frame(
        ask(data, baseline, **given(args, "cost", "by_case", "alpha", "interval")), form
    )


def _answer(args: Namespace, fit: jm.Result, data: jm.ChoiceData) -> pd.DataFrame:
    if args.command == "predict":
        table = fit.predict(data, **given(args, "seed"))
        unnamed = table.index.names == [None]
        return table.rename_axis("case") if unnamed else table
    methods: dict[str, Callable[..., pd.DataFrame]] = {
        "shares": fit.shares,
        "elasticities": fit.elasticities,
        "marginal-effects": fit.marginal_effects,
        "diversion": fit.diversion_ratios,
    }
    return methods[args.command](data=data, **given(args, "variable", "by_case", "alpha"))


def _needed(args: Namespace, table: Table) -> Table:
    """Without the columns that the answer does not use, so that new data may lack them."""
    by_case = args.command == "predict" or args.by_case
    unused = ("choice", "count", "panel", "weight") if by_case else ("choice", "panel")
    return {name: value for name, value in table.items() if name not in unused}


def _form(args: Namespace) -> str:
    suffix = Path(args.output or "").suffix.lower()
    if suffix in (".xlsx", ".xls", ".ods", ".parquet", ".dta"):
        raise UsageError(f"--output cannot write {suffix} files. Give a name that ends in .csv.")
    usual = "csv" if args.command == "predict" else "text"
    return args.form or (suffix[1:] if suffix in (".csv", ".json") else usual)
