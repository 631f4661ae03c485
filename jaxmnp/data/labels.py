"""Alternatives and levels as text, so that 1, 1.0 and "1" are the same."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence, Set

import numpy as np
import pandas as pd

from jaxmnp import validation
from jaxmnp.data.limits import MAX_ALTERNATIVES
from jaxmnp.errors import DataError, listing

_INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u2060\ufeff]")
_WHOLE_WITH_DECIMALS = re.compile(r"-?\d+\.0+")


def label(value: object) -> str:
    """The text by which a value is compared; empty for a missing one. "007" is not "7"."""
    if isinstance(value, str):
        text = unicodedata.normalize("NFC", str(value).strip())
        if "." in text and _WHOLE_WITH_DECIMALS.fullmatch(text):
            return text.partition(".")[0]
        return text
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return "" if pd.isna(value) is True else str(value)


def fold(text: str) -> str:
    """A name in lower case and with single spaces, for comparing it with others."""
    return " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).casefold().split())


def match(name: object, known: Iterable[str]) -> int | None:
    """The position of a label or a column name among the known ones, or None.

    An exact match wins. Otherwise letter case and stray spaces do not count.

    Raises:
        DataError: If there is no exact match and several inexact ones.
    """
    names = list(known)
    if isinstance(name, str) and name in names:
        return names.index(name)
    text = label(name)
    if text in names:
        return names.index(text)
    key = fold(text)
    near = [k for k, other in enumerate(names) if fold(other) == key]
    if len(near) > 1:
        raise DataError(
            f"{text!r} could be any of {listing(repr(names[k]) for k in near)}, which differ only "
            "in letter case or spaces. Spell it exactly as one of them."
        )
    return near[0] if near else None


def matches(texts: Iterable[str], known: Sequence[str]) -> np.ndarray:
    """The position of each text among the known labels, as `match`; -1 if none or several fit."""
    exact = {name: k for k, name in enumerate(known)}
    near: dict[str, int] = {}
    for k, key in enumerate(map(fold, known)):
        near[key] = -1 if key in near else k
    positions = [exact[text] if text in exact else near.get(fold(text), -1) for text in texts]
    return np.array(positions, dtype=np.intp)


def alternative_labels(alternatives: object) -> tuple[str, ...]:
    """Check a list of alternatives and return their labels."""
    if (
        not isinstance(alternatives, Iterable)
        or isinstance(alternatives, str | bytes | Set)
        or validation.has_keys_and_values(alternatives)
    ):
        raise DataError(
            "alternatives= takes a list of labels in order, such as ['bus', 'car'], not a "
            f"{type(alternatives).__name__}."
        )
    labels = tuple(map(label, alternatives))
    if "" in labels:
        raise DataError("alternatives= holds a missing or empty label. Remove it.")
    repeated = [repr(name) for name, count in Counter(labels).items() if count > 1]
    if repeated:
        raise DataError(f"alternatives= repeats {listing(repeated)}. List each one once.")
    if not 2 <= len(labels) <= MAX_ALTERNATIVES:
        raise DataError(
            f"alternatives= lists {len(labels):,}, but a choice needs at least two alternatives "
            f"and can have at most {MAX_ALTERNATIVES:,}."
        )
    return labels
