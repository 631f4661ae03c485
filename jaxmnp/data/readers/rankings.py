"""Reading a ranking: from ranks, from scores, or from the best and the worst alternative."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmnp.data.column import Column, warn_of_data
from jaxmnp.data.ranks import dense_ranks
from jaxmnp.data.readers.choices import long_marks, positions
from jaxmnp.data.variables import Variables
from jaxmnp.errors import DataError

# The roles in which a blank is an answer, and so does not make a case incomplete.
MAY_BE_BLANK = ("rank", "score", "worst")
# In place of a position, for a case that names no worst alternative.
_NO_WORST = -1


def read_ranks(variables: Variables) -> Int[np.ndarray, "N J"]:
    """The ranking in the variable that has the role of rank or of score."""
    role = "rank" if "rank" in variables.roles else "score"
    column = variables.column(variables.roles[role])
    numbers = _numbers_or_blanks(column, role)
    if role == "rank" and (numbers <= 0).any():
        column.refuse(
            numbers <= 0,
            "The best rank is 1. If that stands for 'not ranked', leave the cell blank, which puts "
            "it below all that are ranked. If the ranks count from 0, add 1. If higher is better, "
            "give it as score=.",
        )
    places = np.full(variables.available.shape, np.nan)
    places[variables.available] = numbers if role == "rank" else -numbers
    ranks = dense_ranks(places, variables.available)
    if ranks.max() == 1 and variables.counts.max() > 1:
        raise DataError(
            f"{column.title} puts no alternative above another in any case. Check {role}=, which "
            "takes a number for each alternative."
        )
    if role == "rank":
        _warn_of_blanks_in_the_middle(column, places, variables)
    return ranks


def _numbers_or_blanks(column: Column, role: str) -> Float[np.ndarray, " cells"]:
    """The cells as numbers, with NaN for a blank."""
    filled = ~column.missing()
    numbers = np.full(len(filled), np.nan)
    if not filled.any():
        return numbers
    cells = _part(column, filled)
    try:
        numbers[filled] = cells.numbers()
    except DataError as error:
        # The usual remedies are for the variables of a formula.
        cause = str(error).partition(", or wrap a categorical")[0].rstrip(".")
        raise DataError(
            f"{cause}. {role}= takes numbers, and a blank for an alternative that is not ranked."
        ) from None
    return numbers


def _part(column: Column, kept: Bool[np.ndarray, " cells"]) -> Column:
    """Some of a column's cells, whose errors still name the right cases."""

    def where(bad: Bool[np.ndarray, " kept"]) -> str:
        among_all = np.zeros_like(kept)
        among_all[kept] = bad
        return column.where(among_all)

    return replace(column, values=column.values[kept], where=where)


def _warn_of_blanks_in_the_middle(
    column: Column, places: Float[np.ndarray, "N J"], variables: Variables
) -> None:
    """Warn of ranks such as 1, blank, blank, 4, which probably mean the best and the worst."""
    has_blank = (np.isnan(places) & variables.available).any(axis=1)
    has_last = (places == variables.counts[:, None]).any(axis=1)
    doubtful = has_blank & has_last
    if 2 * doubtful.sum() > has_blank.sum():
        warn_of_data(
            f"{column.title} gives one alternative the last rank and leaves others blank "
            f"({variables.name_cases(doubtful)}). A blank counts as below all that are ranked. If "
            "the blanks lie in between, give them one rank in between, or use choice= and worst=."
        )


def long_worst(variables: Variables) -> Int[np.ndarray, " N"]:
    """The position of each case's worst alternative in long data."""
    column = variables.column(variables.roles["worst"])
    blank = column.missing(variables.alternatives)
    answered = np.flatnonzero(~np.logical_and.reduceat(blank, variables.starts))
    worst = np.full(len(variables.cases), _NO_WORST)
    if len(answered):
        marked = long_marks(variables.take(answered, variables.cases[answered]), "worst")
        worst[answered] = np.where(marked.any(axis=1), marked.argmax(axis=1), _NO_WORST)
    return worst


def wide_worst(column: Column, alternatives: tuple[str, ...]) -> Int[np.ndarray, " N"]:
    """The position of each case's worst alternative in wide data."""
    answered = ~column.missing(alternatives)
    worst = np.full(len(answered), _NO_WORST)
    if answered.any():
        worst[answered] = positions(_part(column, answered), alternatives)
    return worst


def best_and_worst(
    variables: Variables, best: Int[np.ndarray, " N"], worst: Int[np.ndarray, " N"]
) -> Int[np.ndarray, "N J"]:
    """The ranking in which all the other alternatives are tied between the best and the worst."""
    name = variables.roles["worst"]
    if (worst == _NO_WORST).all():
        raise DataError(
            f"Column {name!r} names no worst alternative in any case. Check it, or drop worst=."
        )
    position = np.arange(len(variables.alternatives))
    is_worst = position == worst[:, None]
    unavailable = (is_worst & ~variables.available).any(axis=1)
    if unavailable.any():
        raise DataError(
            f"The worst alternative is unavailable in {variables.name_cases(unavailable)} (first "
            f"{variables.alternatives[worst[unavailable][0]]!r}, in column {name!r}). Correct it "
            "or the availability, or leave it blank."
        )
    same = (worst == best) & (variables.counts > 1)
    if same.any():
        raise DataError(
            f"Columns {variables.roles['choice']!r} and {name!r} give the same alternative as best "
            f"and as worst in {variables.name_cases(same)}. Correct one, leave the worst blank, or "
            "remove those cases."
        )
    places = np.full(is_worst.shape, 2.0)
    places[is_worst] = 3
    places[position == best[:, None]] = 1
    return dense_ranks(places, variables.available)
