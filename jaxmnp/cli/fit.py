"""`jaxmnp fit`: from flags and a model file to a result."""

from argparse import Namespace
from contextlib import nullcontext

import jaxmnp as jm
from jaxmnp.cli import destinations, model_file, reading, settings
from jaxmnp.cli.flags import UsageError
from jaxmnp.cli.interrupt import Interruption
from jaxmnp.cli.objects import SettingError
from jaxmnp.cli.wording import with_flags

# These return the work done so far when they are interrupted.
_STOPPABLE = (jm.MCEM, jm.Hybrid, jm.Gibbs)


def run(args: Namespace, interruption: Interruption) -> jm.Result:
    path, toml = args.file, args.model
    if toml is None and path is not None and path.lower().endswith(".toml"):
        path, toml = None, path
    tables, file = model_file.read(toml)
    keys = {key for table in tables.values() for key in table if getattr(args, key, None) is None}
    model = settings.model(args, tables["model"], file)
    method = settings.method(args, tables["method"], file, model)
    options = settings.options(args, tables["fit"], file)
    layout = reading.options(args, tables["data"], file)
    if "choice" not in layout and "count" not in layout:
        raise UsageError("Name the column of choices, with --choice or in [data] of a model file.")
    named = model_file.data_file(tables["data"], file)
    if (path := named if path is None else path) is None:
        raise UsageError("Name the data file, after `fit` or as file in [data] of a model file.")
    if args.save is not None:
        destinations.check("--save", args.save, [path, named, toml])
    try:
        # The file is read last, because a mistake in a flag is quicker to find.
        data = reading.read(path, layout)
        with interruption.deferred() if isinstance(method, _STOPPABLE) else nullcontext():
            return jm.fit(model, data, method, **options)
    except (jm.DataError, jm.ModelError) as error:
        raise SettingError(with_flags(str(error), keep=keys)) from None
