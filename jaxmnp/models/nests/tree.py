"""Nests as a user writes them, read into tuples that can be hashed, compared and saved.

A nest is a name and a tuple of members. Each member is one of

    "bus"                            an alternative
    ("train", 0.2)                   an alternative, with its known allocation to the nest
    ("public", ("bus", "coach"))     an inner nest
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from typing import Any, NamedTuple

import pandas as pd

from jaxmnp import validation
from jaxmnp.data.labels import label
from jaxmnp.errors import ModelError, listing
from jaxmnp.models.terms.base import named_pairs

# What a user may give for one nest.
Members = Iterable[object] | Mapping[str, object]
Tree = tuple[tuple[str, tuple[Any, ...]], ...]

# Known allocations may miss a sum of 1 by this much, which allows for single precision.
_ROUNDING = 1e-6
_INNER_NEST = "{'road': ['taxi', {'public': ['bus', 'coach']}]}"


class Nest(NamedTuple):
    """One nest, without its inner nests.

    Attributes:
        parent: The name of the nest that holds this one, or None at the top level.
        alternatives: Each alternative's label, and its allocation if that is known.
    """

    name: str
    parent: str | None
    alternatives: tuple[tuple[str, float | None], ...]


def read_tree(groups: object) -> Tree:
    """The argument of `Nests`, checked. Reading a `Tree` gives the same `Tree`."""
    pairs = named_pairs(groups, "Nests", "{'transit': ['bus', 'rail']}")
    tree = tuple(_read_nest(label(name), members) for name, members in pairs)
    nests = list(walk(tree))
    for name, count in Counter(nest.name for nest in nests).items():
        if count > 1:
            raise ModelError(
                f"Nests has the name {name!r} twice. Give each nest a name of its own, whatever "
                "its level."
            )
    check_allocations(nests)
    return tree


def _read_nest(name: str, given: object) -> tuple[str, tuple[Any, ...]]:
    items: list[Any] = [given] if _is_mapping(given) else validation.one_or_several("Nests", given)
    members: list[Any] = []
    for item in items:
        if _is_mapping(item):
            members += [_read_entry(name, key, value) for key, value in item.items()]
        elif _is_read_already(item):
            members.append(_read_entry(name, *item))
        elif pd.api.types.is_list_like(item):
            raise ModelError(
                f"Nests has a list among the members of {name!r}. An inner nest needs a name, as "
                f"in {_INNER_NEST}."
            )
        else:
            members.append(label(item))
    if all(isinstance(member, tuple) and member[1] == 0 for member in members):
        raise ModelError(f"Nests has no alternative in {name!r}. Add some, or remove it.")
    return name, tuple(members)


def _read_entry(nest: str, key: object, value: object) -> tuple[str, Any]:
    """One entry of a nest's mapping: an inner nest's members, or an alternative's allocation."""
    if isinstance(value, Iterable):
        return _read_nest(label(key), value)
    if isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) <= 1:
        return label(key), float(value)
    raise ModelError(
        f"Nests gives {label(key)!r} the value {value!r:.60} in {nest!r}. Give an alternative its "
        "allocation, which is a number from 0 to 1, and an inner nest a list of its members."
    )


def _is_mapping(value: object) -> bool:
    if isinstance(value, pd.Series):
        return value.dtype.kind in "iuf" and validation.has_keys_and_values(value)
    return isinstance(value, Mapping)


def _is_read_already(member: object) -> bool:
    """Whether the member is a pair as in a `Tree`. A pair of alternatives is not."""
    match member:
        case tuple((str(), float() | tuple())):
            return True
    return False


def _is_nest(member: object) -> bool:
    return isinstance(member, tuple) and isinstance(member[1], tuple)


def walk(tree: Iterable[Any], parent: str | None = None) -> Iterator[Nest]:
    """Every nest in the order written, so that a nest comes before its inner nests."""
    for name, members in tree:
        own = [member for member in members if not _is_nest(member)]
        yield Nest(name, parent, tuple((m, None) if isinstance(m, str) else m for m in own))
        yield from walk(filter(_is_nest, members), name)


def check_allocations(nests: Iterable[Nest]) -> None:
    """Refuse an alternative's known allocations, unless they cover its nests and sum to 1."""
    places = defaultdict(list)
    for nest in nests:
        for alternative, allocation in nest.alternatives:
            places[alternative].append((nest.name, allocation))
    for alternative, pairs in places.items():
        known = {nest: allocation for nest, allocation in pairs if allocation is not None}
        if not known:
            continue
        if len(dict(pairs)) < len(pairs):
            raise ModelError(f"Nests has {alternative!r} twice in one nest. List it once there.")
        if lacking := [repr(nest) for nest, allocation in pairs if allocation is None]:
            raise ModelError(
                f"Nests gives {alternative!r} an allocation in {listing(map(repr, known))}, but "
                f"none in {listing(lacking)}. Give it one in each of its nests. To estimate some, "
                "list it without allocations, and hold the others with fit(fixed=)."
            )
        if abs((total := sum(known.values())) - 1) > _ROUNDING:
            shown = listing(f"{allocation:g} in {nest!r}" for nest, allocation in known.items())
            raise ModelError(
                f"The allocations of {alternative!r} sum to {total:.7g}: {shown}. Make them sum "
                "to 1. For a part that stands alone, list a further nest of that alternative only."
            )


def with_member(members: tuple[Any, ...], alternative: str, nest: str) -> tuple[Any, ...]:
    """A `Tree` or a nest's members, with the alternative added to the named nest at any level."""

    def extended(name: str, inner: tuple[Any, ...]) -> tuple[str, tuple[Any, ...]]:
        if name == nest:
            return name, (*inner, alternative)
        return name, with_member(inner, alternative, nest)

    return tuple(extended(*member) if _is_nest(member) else member for member in members)


def described(member: Any) -> str:
    """A nest or an alternative for a summary, such as "rail (0.2 of train, metro)"."""
    if isinstance(member, str):
        return member
    name, content = member
    if _is_nest(member):
        return f"{name} ({listing(map(described, content), 8)})"
    return name if content == 1 else f"{content:g} of {name}"
