"""Coefficients that vary both between people and between a person's occasions."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxmnp.models.terms.base import BoundTerm


class Within(NamedTuple):
    """A coefficient that one term varies about the value that another gives to each person.

    Attributes:
        term, row: The term that is drawn for each occasion, and the coefficient's place in it.
        person_term, person_row: The person's term, and the coefficient's place in it.
        multiplies: The coefficient is lognormal, so the occasion's part is a factor.
    """

    coefficient: int
    term: int
    row: int
    person_term: int
    person_row: int
    multiplies: bool


def on_two_levels(terms: Sequence[BoundTerm]) -> Iterator[Within]:
    for term, bound in enumerate(terms):
        for k in bound.within:
            other = next(m for m, person in enumerate(terms) if m != term and k in person.varied)
            row = bound.varied.index(k)
            multiplies = bound.distributions[row] != "normal"
            yield Within(k, term, row, other, terms[other].varied.index(k), multiplies)
