"""Models and priors as plain values: the name of a listed class, and its arguments."""

from dataclasses import fields, is_dataclass
from typing import Any

import pandas as pd

from jaxmnp.data.labels import label
from jaxmnp.errors import ModelError
from jaxmnp.models.covariance import Diagonal, Fixed, Full, Independent
from jaxmnp.models.model import Logit, Probit
from jaxmnp.models.priors.covariance import IdentifiedPrior, NormalizedPrior, UnidentifiedPrior
from jaxmnp.models.square import Square
from jaxmnp.models.terms.autoregressive import Autoregressive
from jaxmnp.models.terms.coefficients import RandomCoefficients
from jaxmnp.models.terms.components import ErrorComponents, Heteroscedastic, RandomEffects
from jaxmnp.models.terms.factors import Factors

CLASSES: dict[str, type] = {
    kind.__name__: kind
    for kind in (
        *(Probit, Logit, Full, Diagonal, Independent, Fixed),
        *(RandomCoefficients, RandomEffects, Heteroscedastic, ErrorComponents, Factors),
        *(Autoregressive, IdentifiedPrior, NormalizedPrior, UnidentifiedPrior),
    )
}


def describe(value: Any) -> Any:
    if isinstance(value, Square):
        return {"type": "matrix", "rows": value.rows, "labels": value.labels}
    if isinstance(value, tuple):
        return [describe(part) for part in value]
    if isinstance(value, Fixed):
        return {"type": "Fixed", "matrix": describe(Square(value.matrix, value._labels))}
    if not is_dataclass(value):
        return value
    if CLASSES.get(name := type(value).__name__) is not type(value):
        raise ModelError(
            f"A {name} cannot be saved, because loading builds only jaxmnp's own classes. Save "
            "fit.params and fit.cov_params() instead."
        )
    arguments = {field.name: getattr(value, field.name) for field in fields(value)}
    if arguments.get("base") is not None:
        arguments["base"] = label(arguments["base"])
    return {"type": name} | {key: describe(part) for key, part in arguments.items()}


def build(description: Any) -> Any:
    """What `describe` described."""
    if isinstance(description, tuple):
        return tuple(map(build, description))
    if not isinstance(description, dict):
        return description
    arguments = {key: build(part) for key, part in description.items() if key != "type"}
    if description["type"] == "matrix":
        return pd.DataFrame(arguments["rows"], columns=arguments["labels"])
    return CLASSES[description["type"]](**arguments)
