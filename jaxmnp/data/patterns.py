"""The patterns, such as "cost.{}", that the columns of wide data follow."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace

from jaxmnp.data.labels import fold, matches
from jaxmnp.data.variables import Variables

# The label of a position in a task. Other words that fit a pattern are seldom alternatives.
_POSITION = r"(\d+|[a-z])"


def pattern_of(columns: Mapping[str, str | float], outside: str | None) -> str | None:
    """The pattern that gives every alternative but the opt-out its column, if there is one."""
    inside = {label: column for label, column in columns.items() if label != outside}
    names = {label: column for label, column in inside.items() if isinstance(column, str)}
    if not names or len(names) < len(inside):
        return None
    first_label, first_name = next(iter(names.items()))
    for occurrence in re.finditer(re.escape(first_label), first_name, re.IGNORECASE):
        pattern = first_name[: occurrence.start()] + "{}" + first_name[occurrence.end() :]
        if all(fold(pattern.replace("{}", label)) == fold(name) for label, name in names.items()):
            return pattern
    return None


def _patterns(variables: Variables) -> dict[str, str]:
    """The pattern of each `varying` variable whose columns follow one."""
    patterns = {}
    for name, sources in variables.varying.items():
        columns = dict(zip(variables.alternatives, sources, strict=True))
        if (pattern := pattern_of(columns, variables.outside)) is not None:
            patterns[name] = pattern
    return patterns


def unread_positions(variables: Variables) -> list[str]:
    """Numbers or letters that have a column under every pattern, but are not alternatives."""
    by_pattern = [_positions(x, variables.table.columns) for x in _patterns(variables).values()]
    if not by_pattern:
        return []
    first, *others = by_pattern
    known = set(map(fold, variables.alternatives))
    in_all = [label for label in first if all(label in other for other in others)]
    return [label for label in in_all if fold(label) not in known]


def _positions(pattern: str, columns: Iterable[str]) -> list[str]:
    before, _, after = pattern.partition("{}")
    shape = re.compile(re.escape(before) + _POSITION + re.escape(after), re.IGNORECASE)
    return [matched[1] for matched in map(shape.fullmatch, columns) if matched]


def with_opt_out_columns(variables: Variables) -> Variables:
    """The variables with any columns of the opt-out's label, which `read_wide` passes over."""
    if variables.outside is None:
        return variables
    columns = list(variables.table.columns)
    varying = dict(variables.varying)
    for name, pattern in _patterns(variables).items():
        (position,) = matches([pattern.replace("{}", variables.outside)], columns)
        if position >= 0:
            sources = list(varying[name])
            sources[variables.alternatives.index(variables.outside)] = columns[position]
            varying[name] = tuple(sources)
    return replace(variables, varying=varying)
