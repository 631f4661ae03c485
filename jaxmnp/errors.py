"""The errors and warnings that jaxmnp raises, and the phrases that they share."""

import difflib
import inspect
import warnings
from collections.abc import Iterable


class DataError(ValueError):
    """The data cannot be used as given.

    This is a `ValueError`, whose message gives the column, the first cases at fault and the remedy.

    Example:
        >>> twice = frame.assign(choice="yes")
        >>> try:
        ...     jm.read_long(twice, case="individual", alternative="mode", choice="choice")
        ... except jm.DataError:
        ...     print("refused")
        refused
    """


class ModelError(ValueError):
    """The model or an option is invalid, or the data cannot identify the model.

    This is a `ValueError`.

    Example:
        >>> try:
        ...     jm.fit(jm.Logit("gcost + income"), data)  # income belongs after a "|"
        ... except jm.ModelError:
        ...     print("refused")
        refused
    """


class FitWarning(UserWarning):
    """A fit finished, but some of its numbers should not be trusted.

    The messages are also kept in `fit.warnings`, and printed in the summary.

    Example:
        >>> import warnings
        >>> cheapest = data.with_choices(data.values("gcost").argmin(axis=1))
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("ignore", jm.FitWarning)
        ...     separated = jm.fit(jm.Logit("gcost | 0"), cheapest)
        >>> separated.converged
        False
    """


def warn(*messages: str) -> None:
    """Issue each message as a `FitWarning` at the user's line, however deep the call is."""
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=frames_inside_package())


def frames_inside_package() -> int:
    """The `stacklevel` that points the caller's warning at the line of the user's code."""
    count = 0
    frame = inspect.currentframe()
    # Some of the package's functions have decorators from the other two.
    modules = ("jaxmnp.", "numpy.", "contextlib")
    while frame is not None and frame.f_globals.get("__name__", "").startswith(modules):
        count += 1
        frame = frame.f_back
    return count


def listing(items: Iterable[object], limit: int = 5) -> str:
    """The first few items, joined by commas, and a count of the rest."""
    texts = [str(item) for item in items]
    shown = ", ".join(texts[:limit])
    return shown if len(texts) <= limit else f"{shown} and {len(texts) - limit:,} more"


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the known name nearest to a wrong one, or lists the known names."""
    by_lower_case = {str(item).casefold(): str(item) for item in known}
    close = difflib.get_close_matches(str(name).casefold(), by_lower_case, n=1)
    if close:
        return f"Did you mean {by_lower_case[close[0]]!r}?"
    return f"Choose from: {listing(map(repr, by_lower_case.values()), 12)}."


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as "1 iteration" or "1,200 iterations"."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"
