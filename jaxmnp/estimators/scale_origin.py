"""Measuring a `Scale`'s variable from its lowest value, if it lies far from zero as a year does.

The coefficients are those of a scale of 1. At the year 0 they could be e^1000 times those of any
year in the data, which no float holds. Another origin gives the same model in usable parameters.
"""

from dataclasses import replace

import numpy as np

from jaxmnp.data import ChoiceData, Design
from jaxmnp.data.counts import as_choices
from jaxmnp.errors import listing
from jaxmnp.estimators import host_agreement
from jaxmnp.estimators.problem import Problem
from jaxmnp.models.model import Model
from jaxmnp.models.named_values import Params
from jaxmnp.models.parts.scale import ScalePart
from jaxmnp.models.parts.scale_terms import has_term
from jaxmnp.models.specification import Specification
from jaxmnp.runtime.hosts import Hosts

# A variable whose mean is this many standard deviations from zero can spoil a search.
_FAR = 10
# From this many standard deviations on, a search from the origin of zero all but always fails.
_TOO_FAR = 100


def with_origins(model: Model, data: ChoiceData, fixed: Params | None, hosts: Hosts) -> Model:
    """The same model, with an origin for each of the scale's terms that is too far from zero."""
    scale = model.scale
    if scale is None or not scale.formula:
        return model
    choices = hosts.attempt(lambda: as_choices(data)).data
    specification, _, design, _ = host_agreement.encode(model, data, choices, hosts)
    lowest = _lowest_of_far(specification, design, hosts, _TOO_FAR)
    origins = {
        name: value
        for name, value in lowest.items()
        if has_term(scale.formula, name) and name not in scale._origins
    }
    # A fixed coefficient holds where the variables are zero, so another origin is another model.
    if not origins or specification.coefficient_sets_scale(specification.read(fixed, "fixed")):
        return model
    return replace(model, scale=replace(scale, origin=scale._origins | origins))


def cautions(problem: Problem) -> tuple[str, ...]:
    """A warning, for a fit that did not converge, of a variable that is far from its origin."""
    far = _lowest_of_far(problem.specification, problem.design, problem.hosts, _FAR)
    message = (
        f"The scale's {listing(map(repr, far))} lies far from zero, where the scale is 1 and the "
        "coefficients hold, fixed ones included. That can spoil the search and its other warnings. "
        "Centre the variable, as in Scale('year', origin={'year': 2020}), or write it as C(year)."
    )
    return (message,) if far else ()


def _lowest_of_far(
    specification: Specification, design: Design, hosts: Hosts, deviations: float
) -> dict[str, float]:
    """The lowest value of each column whose mean is over `deviations` std. deviations from zero."""
    part = specification.part(ScalePart)
    if part is None or not part.formulas:
        return {}
    lowest = {}
    for name, column in zip(part.names, design.added.scale.T, strict=True):
        values = hosts.gathered(column[design.weight > 0])
        if len(values) and np.ptp(values) > 0 and abs(values.mean()) > deviations * values.std():
            lowest[name] = float(values.min())
    return lowest
