"""Models and priors as the plain values that a saved fit holds.

The tables here are part of the file format. To rename a class or a field, change the code's name
for it and leave the stored name as it is.
"""

from dataclasses import is_dataclass
from typing import Any, NamedTuple

import pandas as pd

from jaxmnp.data.labels import label
from jaxmnp.errors import ModelError
from jaxmnp.models.covariance import Diagonal, Fixed, Full, Independent, labelled_matrix
from jaxmnp.models.model import Logit, Probit
from jaxmnp.models.nests.kernel import Nests
from jaxmnp.models.priors.covariance import IdentifiedPrior, NormalizedPrior, UnidentifiedPrior
from jaxmnp.models.square import Square
from jaxmnp.models.terms.autoregressive import Autoregressive
from jaxmnp.models.terms.coefficients import RandomCoefficients
from jaxmnp.models.terms.components import ErrorComponents, Heteroscedastic, RandomEffects
from jaxmnp.models.terms.factors import Factors


class Stored(NamedTuple):
    """A class, and for each of its fields: the name in a file, and the name in the code."""

    kind: type
    fields: dict[str, str]


_MODEL = {"formula": "formula", "base": "base", "random": "random"}
_TERM = {"per_occasion": "per_occasion"}
_TERM_COVARIANCE = {"correlated": "correlated", "shared_sd": "shared_sd"}
_PRIOR = {
    "coefficient_mean": "coefficient_mean",
    "coefficient_variance": "coefficient_variance",
    "expected_covariance": "expected_covariance",
    "deviation_scale": "deviation_scale",
}

# By the name that a file gives the class.
STORED = {
    "Probit": Stored(Probit, _MODEL | {"covariance": "covariance"}),
    "Logit": Stored(Logit, _MODEL | {"nests": "nests"}),
    "Nests": Stored(Nests, {"groups": "groups", "shared": "shared"}),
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
    "NormalizedPrior": Stored(NormalizedPrior, _PRIOR | {"nu": "nu", "scale": "scale"}),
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
    if not is_dataclass(value):
        return value
    name = next((name for name, stored in STORED.items() if stored.kind is type(value)), None)
    if name is None:
        raise ModelError(
            f"A {type(value).__name__} cannot be saved, because loading builds only jaxmnp's own "
            "classes. Save fit.params and fit.cov_params() instead."
        )
    arguments = {key: getattr(value, field) for key, field in STORED[name].fields.items()}
    if arguments.get("nests") is None:  # so that a jaxmnp without nests can open the file
        arguments.pop("nests", None)
    if arguments.get("base") is not None:
        arguments["base"] = label(arguments["base"])
    return {"type": name} | {key: describe(part) for key, part in arguments.items()}


def build(description: Any) -> Any:
    """The object that `describe` described, once a file has turned its lists into tuples."""
    if isinstance(description, tuple):
        return tuple(map(build, description))
    if not isinstance(description, dict):
        return description
    arguments = {key: build(part) for key, part in description.items() if key != "type"}
    if description["type"] == "matrix":
        return pd.DataFrame(arguments["rows"], columns=arguments["labels"])
    stored = STORED[description["type"]]
    return stored.kind(**{stored.fields[key]: part for key, part in arguments.items()})
