"""Models and priors as the plain values that a saved fit holds.

The tables here are part of the file format. To rename a class or a field, change the code's name
for it and leave the stored name as it is.
"""

from collections.abc import Callable
from dataclasses import is_dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmnp.data.labels import label
from jaxmnp.errors import ModelError, listing
from jaxmnp.models.classes import LatentClasses
from jaxmnp.models.covariance import Diagonal, Fixed, Full, Independent, labelled_matrix
from jaxmnp.models.custom_utility import Utility
from jaxmnp.models.model import OPTIONAL, Logit, Probit
from jaxmnp.models.nests.kernel import Nests
from jaxmnp.models.priors.covariance import IdentifiedPrior, NormalizedPrior, UnidentifiedPrior
from jaxmnp.models.scale import Scale
from jaxmnp.models.square import Square
from jaxmnp.models.terms.autoregressive import Autoregressive
from jaxmnp.models.terms.coefficients import RandomCoefficients
from jaxmnp.models.terms.components import ErrorComponents, Heteroscedastic, RandomEffects
from jaxmnp.models.terms.factors import Factors


class Stored(NamedTuple):
    """A class, and for each of its fields: the name in a file, and the name in the code."""

    kind: type
    fields: dict[str, str]


_MODEL = {
    "formula": "formula",
    "base": "base",
    "random": "random",
    "classes": "classes",
    "scale": "scale",
    "wtp": "wtp",
    "utility": "utility",
}
_TERM = {"per_occasion": "per_occasion"}
_TERM_COVARIANCE = {"correlated": "correlated", "shared_sd": "shared_sd"}
_PRIOR = {
    "coefficient_mean": "coefficient_mean",
    "coefficient_variance": "coefficient_variance",
    "expected_covariance": "expected_covariance",
    "deviation_scale": "deviation_scale",
}
_RANDOM_PRIOR = {
    "random_nu": "random_nu",
    "random_scale": "random_scale",
    "random_mean_weight": "random_mean_weight",
}

# By the name that a file gives the class.
STORED = {
    "Probit": Stored(Probit, _MODEL | {"covariance": "covariance"}),
    "Logit": Stored(Logit, _MODEL | {"nests": "nests"}),
    "Nests": Stored(Nests, {"groups": "groups", "shared": "shared"}),
    "LatentClasses": Stored(
        LatentClasses, {"count": "count", "membership": "membership", "shared": "shared"}
    ),
    "Scale": Stored(
        Scale,
        {"formula": "formula", "random": "random", "constants": "constants", "origin": "origin"},
    ),
    "Full": Stored(Full, {}),
    "Diagonal": Stored(Diagonal, {}),
    "Independent": Stored(Independent, {}),
    "Fixed": Stored(Fixed, {"matrix": "matrix"}),
    "RandomCoefficients": Stored(
        RandomCoefficients, _TERM | {"distributions": "distributions"} | _TERM_COVARIANCE
    ),
    "RandomEffects": Stored(RandomEffects, _TERM | _TERM_COVARIANCE),
    "Heteroscedastic": Stored(Heteroscedastic, _TERM | {"zero": "zero"}),
    "ErrorComponents": Stored(ErrorComponents, _TERM | {"groups": "groups"}),
    "Factors": Stored(Factors, _TERM | {"count": "count", "pattern": "pattern"}),
    "Autoregressive": Stored(
        Autoregressive,
        {
            **_TERM,
            "weights": "weights",
            "distances": "distances",
            "heteroscedastic": "heteroscedastic",
        },
    ),
    "IdentifiedPrior": Stored(
        IdentifiedPrior,
        {
            **_PRIOR,
            "kappa": "kappa",
            "tau": "tau",
            "gamma_mean": "gamma_mean",
            "gamma_variance": "gamma_variance",
            "scale": "scale",
        },
    ),
    "NormalizedPrior": Stored(
        NormalizedPrior, _PRIOR | {"nu": "nu", "scale": "scale"} | _RANDOM_PRIOR
    ),
    "UnidentifiedPrior": Stored(
        UnidentifiedPrior, _PRIOR | {"nu": "nu", "scale": "scale", "rescale": "rescale"}
    ),
}
CLASSES: dict[str, type] = {name: stored.kind for name, stored in STORED.items()}


def describe(value: Any) -> Any:
    """A model, a prior or a part of one, as dicts, tuples, numbers and text."""
    if isinstance(value, Square):
        return {"type": "matrix", "rows": value.rows, "labels": value.labels}
    if isinstance(value, tuple):
        return [describe(part) for part in value]
    if isinstance(value, Fixed):
        return {"type": "Fixed", "matrix": describe(labelled_matrix(value))}
    if isinstance(value, Utility):
        return _describe_utility(value)
    if not is_dataclass(value):
        return value
    name = next((name for name, stored in STORED.items() if stored.kind is type(value)), None)
    if name is None:
        raise ModelError(
            f"A {type(value).__name__} cannot be saved, because loading builds only jaxmnp's own "
            "classes. Nothing was written. Save fit.params and fit.cov_params() instead: "
            "fit(model, data, start=params) then starts at the estimates."
        )
    arguments = {key: getattr(value, field) for key, field in STORED[name].fields.items()}
    # So that a jaxmnp without an option can open a file that does not use it.
    optional = OPTIONAL if isinstance(value, Logit | Probit) else (*_RANDOM_PRIOR, "origin")
    arguments = {k: v for k, v in arguments.items() if v is not None or k not in optional}
    if arguments.get("base") is not None:
        arguments["base"] = label(arguments["base"])
    return {"type": name} | {key: describe(part) for key, part in arguments.items()}


def _describe_utility(utility: Utility) -> dict[str, Any]:
    """All but its code. The start is kept if it holds only numbers."""
    start = None
    if all(isinstance(value, np.ndarray) for value in utility.start.values()):
        start = [[name, value.tolist()] for name, value in utility.start.items()]
    return {"type": "Utility", "names": utility.names, "columns": utility.columns, "start": start}


def build(description: Any, utility: Utility | Callable | None = None) -> Any:
    """The object that `describe` described, once a file has turned its lists into tuples.

    A model that has a `Utility` needs that again, or its function.
    """
    if isinstance(description, tuple):
        return tuple(map(build, description))
    if not isinstance(description, dict):
        return description
    if description["type"] == "Utility":
        return _build_utility(description, utility)
    arguments = {key: build(part, utility) for key, part in description.items() if key != "type"}
    if description["type"] == "matrix":
        return pd.DataFrame(arguments["rows"], columns=arguments["labels"])
    stored = STORED[description["type"]]
    return stored.kind(**{stored.fields[key]: part for key, part in arguments.items()})


class OtherUtility(ModelError):
    """A saved fit needs a `Utility` that it was not given. The file itself is sound."""


def _build_utility(description: dict[str, Any], given: Utility | Callable | None) -> Utility:
    names = tuple(description["names"])
    columns = tuple(description["columns"])
    wanted = f"of the parameters {listing(map(repr, names))} and the columns {listing(columns)}"
    if not isinstance(given, Utility):
        if not callable(given) or description["start"] is None:
            raise OtherUtility(
                f"This fit has a Utility {wanted}, and a saved fit holds no code. Give that "
                "Utility again, as in load(path, utility=utility)."
            )
        return Utility(given, start=dict(description["start"]), columns=columns)
    if (given.names, given.columns) != (names, columns):
        raise OtherUtility(
            f"The fit was made with a Utility {wanted}, in that order. Give that one as utility=."
        )
    return given
