"""Measuring the terms of a scale's formula from origins other than zero."""

import math
from numbers import Real

from jaxmnp.errors import ModelError, suggestion
from jaxmnp.models.terms.base import named_pairs

Origins = tuple[tuple[str, float], ...]


def read_origins(given: object, formula: str) -> Origins:
    origins = []
    for name, value in named_pairs(given, "Scale(origin=)", "{'year': 2019}"):
        if not has_term(formula, str(name)):
            raise ModelError(
                f"Scale(origin=) names {name!r}, which is not a term of its own in {formula!r}. "
                + suggestion(name, _terms(formula))
            )
        if not (isinstance(value, Real) and math.isfinite(value)):
            raise ModelError(f"Scale(origin=) needs a number for {name!r}, not {value!r:.60}.")
        origins.append((str(name), float(value)))
    return tuple(origins)


def has_term(formula: str, name: str) -> bool:
    """Whether the name is one of the terms between the plus signs, and is no interaction."""
    return ":" not in name and _bare(name) in map(_bare, _terms(formula))


def from_origins(formula: str, origins: dict[str, float]) -> str:
    """The formula with a term such as `year` written as `I(year - 2019.0)`."""
    if not origins:
        return formula
    by_term = {_bare(name): value for name, value in origins.items()}
    return " + ".join(
        _less(term, by_term[_bare(term)]) if _bare(term) in by_term else term
        for term in _terms(formula)
    )


def plain_names(columns: tuple[str, ...], origins: dict[str, float]) -> tuple[str, ...]:
    """The names of the measured formula's columns, with `year` in place of `I(year - 2019.0)`."""
    names = {_bare(_less(name, value)): name for name, value in origins.items()}
    return tuple(names.get(_bare(column), column) for column in columns)


def _less(term: str, origin: float) -> str:
    return f"I({term} {'-' if origin > 0 else '+'} {abs(origin)!r})"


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
