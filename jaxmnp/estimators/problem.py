"""A model, its data and its start, checked and ready for any method."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmnp.data import ChoiceData, Design, Encoding, check_estimable, fingerprint
from jaxmnp.estimators.pilot import logit_pilot
from jaxmnp.models.probit import Probit
from jaxmnp.models.space import Space
from jaxmnp.models.specification import Params, Specification


@dataclass(frozen=True)
class Problem:
    """What every method needs. Making one compiles nothing.

    Attributes:
        fixed: The value of each fixed parameter, and NaN for the others.
        start: The θ to start from.
        automatic_start: The same, without the user's values.
        separated: The coefficients that have no finite estimate.
        order: The cases, sorted by what they contain. Draws are dealt in this order, so a result
            depends on neither the order of the rows nor the ids.
        moments: How many free choice probabilities the distinct cases have between them. No more
            parameters than that can be identified.
    """

    model: Probit
    data: ChoiceData
    specification: Specification
    encoding: Encoding
    design: Design
    fixed: Float[np.ndarray, " P"]
    space: Space
    start: Float[np.ndarray, " T"]
    automatic_start: Float[np.ndarray, " T"]
    separated: Bool[np.ndarray, " K"]
    order: Int[np.ndarray, " N"]
    moments: int


def prepare(
    model: Probit, data: ChoiceData, start: Params | None = None, fixed: Params | None = None
) -> Problem:
    """Check a model against its data, and find where to start."""
    specification, encoding = Specification.learn(model, data)
    design = encoding.encode(data)
    held, given = specification.read(fixed, "fixed"), specification.read(start, "start")
    root = check_estimable(encoding, design, np.isnan(specification.split(held)[0]))
    pilot = logit_pilot(design, encoding.layout, specification.split(held)[0], root)
    space = Space.build(specification, held, pilot.root)

    def theta(values: np.ndarray) -> np.ndarray:
        coefficients, entries = specification.split(values)
        coefficients = np.where(np.isnan(coefficients), pilot.coefficients, coefficients)
        return space.invert(coefficients, specification.complete_covariance(entries, "start"))

    key = fingerprint(design)
    order = np.lexsort((design.weight, design.chosen, key))
    counted = design.weight > 0
    _, distinct = np.unique(key[counted], return_index=True)
    moments = int((design.available[counted][distinct].sum(axis=1) - 1).sum())
    return Problem(
        model=model,
        data=data,
        specification=specification,
        encoding=encoding,
        design=design,
        fixed=held,
        space=space,
        start=theta(np.where(np.isnan(held), given, held)),
        automatic_start=theta(held),
        separated=pilot.separated,
        order=order,
        moments=moments,
    )
