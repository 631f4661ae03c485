"""Measuring a `Scale`'s variable from its lowest value, if it lies far from zero as a year does.

The coefficients are those of a scale of 1. At the year 0 they could be e^1000 times those of any
year in the data, which no float holds. Another origin gives the same model in usable parameters.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmnp.data import ChoiceData
from jaxmnp.data.counts import as_choices
from jaxmnp.errors import listing
from jaxmnp.estimators import host_agreement
from jaxmnp.models.identification import coefficient_sets_scale
from jaxmnp.models.model import Model
from jaxmnp.models.named_values import Params
from jaxmnp.runtime.hosts import Hosts

# A variable of one sign is far from zero if its mean is so many standard deviations from there.
_FAR = 10


class Shifted(NamedTuple):
    """A model with its start and fixed values, and a warning of any variable that is still far."""

    model: Model
    start: Params | None
    fixed: Params | None
    cautions: tuple[str, ...] = ()


def near_zero(
    model: Model, data: ChoiceData, start: Params | None, fixed: Params | None, hosts: Hosts
) -> Shifted:
    """The same model, with a term such as `year` in its scale written as `I(year - 2019)`."""
    if model.scale is None or not model.scale.formula:
        return Shifted(model, start, fixed)
    choices = hosts.attempt(lambda: as_choices(data)).data
    specification, _, design, _ = host_agreement.encode(model, data, choices, hosts)
    if design.scale is None:
        return Shifted(model, start, fixed)
    origins = {}
    for name, column in zip(specification.scale_columns, design.scale.T, strict=True):
        values = hosts.gathered(column[design.weight > 0])
        if _is_far(values):
            origins[name] = values.min()
    if not origins:
        return Shifted(model, start, fixed)

    # A fixed coefficient holds where the variables are zero, so another origin is another model.
    pairs = fixed.items() if fixed is not None and hasattr(fixed, "items") else ()
    held = {name: value for name, value in pairs if name in specification.names}
    if coefficient_sets_scale(specification, specification.read(held, "fixed")):
        return Shifted(model, start, fixed, (_far_from_zero(list(origins)),))
    terms = _terms(model.scale.formula)
    shifted = {}
    for place, term in enumerate(terms):
        for name, origin in origins.items():
            if _bare(term) == _bare(name) and ":" not in term:
                sign = "-" if origin > 0 else "+"
                terms[place] = f"I({term} {sign} {abs(origin):.10g})"
                shifted[name] = terms[place]
    left = [name for name in origins if name not in shifted]
    cautions = (_far_from_zero(left),) if left else ()
    if not shifted:
        return Shifted(model, start, fixed, cautions)
    model = replace(model, scale=replace(model.scale, formula=" + ".join(terms)))
    names = host_agreement.encode(model, data, choices, hosts)[0].blocks.scale.names
    new_names = dict(zip(specification.blocks.scale.names, names, strict=True))
    return Shifted(model, _renamed(start, new_names), _renamed(fixed, new_names), cautions)


def _is_far(values: np.ndarray) -> bool:
    if not len(values) or np.ptp(values) == 0 or values.min() <= 0 <= values.max():
        return False
    return bool(abs(values.mean()) > _FAR * values.std())


def _terms(formula: str) -> list[str]:
    """The formula, split at each + outside brackets."""
    terms: list[str] = []
    for piece in formula.split("+"):
        if terms and (terms[-1].count("(") > terms[-1].count(")") or terms[-1].count("`") % 2):
            terms[-1] += "+" + piece
        else:
            terms.append(piece)
    return [term.strip() for term in terms]


def _bare(text: str) -> str:
    return text.replace(" ", "").replace("`", "").casefold()


def _renamed(values: Params | None, new_names: dict[str, str]) -> Params | None:
    if values is None or not hasattr(values, "items"):
        return values
    return {new_names.get(name, name): value for name, value in values.items()}


def _far_from_zero(names: list[str]) -> str:
    return (
        f"The scale's {listing(map(repr, names))} lies far from zero, where the scale is 1 and the "
        "coefficients hold, fixed ones included. That can spoil the search and its other warnings. "
        "Centre the variable, as in Scale('I(year - 2020)'), or write it as C(year)."
    )
