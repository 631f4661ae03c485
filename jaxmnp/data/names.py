"""Names of parameters as a user types them."""

import re
from collections.abc import Iterable, Sequence
from typing import TypeVar

from jaxmnp import validation
from jaxmnp.data.labels import fold
from jaxmnp.errors import ModelError, listing, suggestion

T = TypeVar("T")

# C(x) in lower case, with any options. Their brackets may nest one deep.
_CATEGORICAL = re.compile(r"(?<!\w)c\(([^,()]+)(?:[^()]|\([^()]*\))*\)")
# The level or the spline's column that follows a factor, as in brand[T.a].
_LEVEL = re.compile(r"\[[^\]]*\](?=$|[:.])")


def _key(name: str) -> str:
    """A name without its letter case, its spaces and its kind of quotation mark."""
    return re.sub(r"[\s`]", "", fold(name)).replace('"', "'")


def _attribute(key: str) -> str:
    """The attribute that a dummy stands for: brand, for C(brand, Sum)[S.a]."""
    return _CATEGORICAL.sub(r"\1", _LEVEL.sub("", key))


def meanings(name: object, known: Sequence[str]) -> list[str]:
    """The known names that a typed name stands for: one, all dummies of an attribute, or none."""
    if name in known:
        return [str(name)]
    key = _key(str(name))
    same_key = [other for other in known if _key(other) == key]
    if not same_key and not _LEVEL.search(key):
        dummies = [other for other in known if _LEVEL.search(_key(other))]
        return [other for other in dummies if _attribute(_key(other)) == _attribute(key)]
    if len(same_key) > 1:
        raise ModelError(
            f"{name!r} could be any of {listing(map(repr, same_key))}, which differ only in letter "
            "case or spaces. Spell it exactly as one of them."
        )
    return same_key


def resolved(
    pairs: Iterable[tuple[object, T]],
    known: Sequence[str],
    refusal: str,
    offered: Sequence[str] | None = None,
) -> dict[str, T]:
    """The values by known name. A value for one dummy overrides the value for its attribute.

    Args:
        refusal: The sentence for a name that is not known, in which {} stands for the name.
        offered: The names that the error may suggest. By default, all known names.
    """
    values: dict[str, T] = {}
    named: set[str] = set()
    for name, value in pairs:
        meant = meanings(name, known)
        if not meant:
            hint = suggestion(name, offered or known)
            raise ModelError(f"{refusal.replace('{}', repr(name))} {hint}")
        if meant[0] == name or _key(meant[0]) == _key(str(name)):
            if meant[0] in named and values[meant[0]] != value:
                raise ModelError(f"{meant[0]!r} is named twice, in two spellings. Keep one.")
            named.add(meant[0])
            values[meant[0]] = value
        else:
            values |= {other: value for other in meant if other not in named}
    return values


def listed(names: object, known: Sequence[str], refusal: str) -> list[str]:
    """The known names that one name, or several, stand for."""
    given = validation.one_or_several("An argument that names parameters", names)
    return list(resolved([(name, None) for name in given], known, refusal))
