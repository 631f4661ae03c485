"""Saving and loading results. docs/saving.md describes the format."""

import os
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from jaxmnp.data import stored
from jaxmnp.errors import ModelError
from jaxmnp.models.registry import build, describe
from jaxmnp.models.specification import Specification
from jaxmnp.results.posterior import Posterior
from jaxmnp.results.result import Details, Result
from jaxmnp.runtime import archive

_FORMAT, _VERSION = "saved jaxmnp fit", 2
_SCALARS = ("llf", "simulation_error", "simulation_shift", "iterations", "converged", "warnings")


def save(fit: Result, path: str | os.PathLike) -> None:
    specification, encoding = fit._specification, fit._encoding
    content: dict[str, Any] = {
        "model": describe(fit.model),
        "base": specification.base,
        "names": specification.names,
        "params": fit._params,
        "covariance": fit._covariance,
        "fixed": fit._fixed,
        **{name: getattr(fit, name) for name in _SCALARS},
        "draws": fit.simulation_draws,
        "clusters": fit._clusters,
        "details": {key: x for key, x in asdict(fit._details).items() if key != "kind"},
        "path": None
        if fit.path is None
        else {"index": stored.store_index(fit.path.index), "values": fit.path.to_numpy(float)},
        "encoding": stored.store_encoding(encoding),
        "data": stored.store_data(fit._data, encoding.variables(fit._data)),
    }
    if isinstance(fit, Posterior):
        people = fit._people
        content["posterior"] = {
            "sample": fit._sample,
            "prior": describe(fit.prior),
            "warmup": fit.warmup,
            "thin": fit.thin,
            "people": people and {"index": stored.store_index(people[0]), "draws": people[1]},
        }
    archive.write(path, _FORMAT, _VERSION, content)


def load(path: str | os.PathLike) -> Result:
    """The result that `save` wrote. Nothing in the file is run.

    Raises:
        DataError: If the file is missing or damaged, or comes from a newer jaxmnp.
    """
    content = archive.read(path, _FORMAT, _VERSION)
    try:
        return _result(content)
    except archive.DAMAGE as error:
        raise archive.damaged(path, _FORMAT, error) from None


def _result(content: dict[str, Any]) -> Result:
    model, data = build(content["model"]), stored.restore_data(content["data"])
    encoding = stored.restore_encoding(content["encoding"], model.formula, data, content["base"])
    specification, names = Specification.of(model, encoding), content["names"]
    shapes = [content[name].shape for name in ("params", "fixed", "covariance")]
    if specification.names != names or shapes != [(len(names),)] * 2 + [(len(names),) * 2]:
        raise ValueError("its parameters are not those of its model")
    path = content["path"]
    arguments: dict[str, Any] = {name: content[name] for name in (*_SCALARS, "fixed", "draws")} | {
        "model": model,
        "specification": specification,
        "encoding": encoding,
        "data": data,
        "details": Details(kind=_kind(content["details"]["method"]), **content["details"]),
        "path": path and pd.DataFrame(path["values"], stored.restore_index(path["index"]), names),
    }
    if (posterior := content.get("posterior")) is None:
        result = Result(params=content["params"], covariance=content["covariance"], **arguments)
        result._clusters = content.get("clusters")
        return result
    people = posterior["people"]
    return Posterior(
        sample=np.array(posterior["sample"]),
        prior=build(posterior["prior"]),
        warmup=posterior["warmup"],
        thin=posterior["thin"],
        people=people and (stored.restore_index(people["index"]), people["draws"]),
        resume=_cannot_resume,
        **arguments,
    )


def _kind(method: str) -> str:
    """A file has the method's title, from which its kind follows."""
    if method.startswith("Gibbs sampling"):
        return "gibbs"
    return {"MACML": "macml", "Monte Carlo EM": "mcem"}.get(method, "likelihood")


def _cannot_resume(draws: int, progress: bool | None) -> Posterior:
    raise ModelError(
        "A saved posterior has its draws, but not its chains' latent utilities, so it cannot be "
        "extended. Fit again with more draws."
    )
