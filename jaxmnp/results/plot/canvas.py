"""What the plots share: figures, panels, labels and the choice of parameters."""

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from jaxmnp import validation
from jaxmnp.data.names import listed
from jaxmnp.errors import ModelError
from jaxmnp.results.formats.markup import one_line
from jaxmnp.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Names = str | Sequence[str] | None
# The most panels that stay legible on one page.
MOST_PANELS = 24


def check(fit: object) -> None:
    validation.instance("result to plot", fit, Result, "fit(model, data)")


def figure(width: float, height: float) -> "Figure":
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from None
    return pyplot.figure(figsize=(width, height), layout="constrained")


def label(text: str, most: int = 36) -> str:
    """Text for a plot. A long name loses its middle, since names often differ at their ends."""
    text = one_line(text)
    if len(text) > most:
        text = text[: most // 2] + "…" + text[-(most // 2 - 1) :]
    return text.replace("$", r"\$")


def title(page: "Figure", *lines: str) -> None:
    width = int(page.get_figwidth() * 12)
    text = "\n".join(textwrap.fill(one_line(line), width) for line in lines if line)
    page.suptitle(text, fontsize=10, parse_math=False)


def caution(fit: Result) -> str:
    return "" if fit.converged else "The fit did NOT converge."


def legend(page: "Figure", handles: Sequence[Any], labels: Sequence[str]) -> None:
    # Labels go in afterwards, since matplotlib may drop one that starts with an underscore.
    columns = max(1, int(page.get_figwidth() * 10 / (min(36, max(map(len, labels))) + 6)))
    box = page.legend(
        handles, ["-"] * len(labels), loc="outside lower center", ncols=columns, frameon=False
    )
    for text, full in zip(box.get_texts(), labels, strict=True):
        text.set_text(label(full))


def choose(
    names: Names, known: Sequence[str], usual: Sequence[str], most: int
) -> tuple[list[str], str]:
    """The parameters to draw, and a line for the title if there are too many."""
    wanted = listed(usual if names is None else names, known, "names= has {}, which is not here.")
    if not wanted:
        raise ModelError("There is no estimated parameter to plot. Choose some with names=.")
    if len(wanted) <= most:
        return wanted, ""
    return wanted[:most], f"The first {most} of {len(wanted):,}; choose others with names=."


def panels(names: Sequence[str]) -> tuple["Figure", list["Axes"]]:
    """A figure with one panel for each name, so that each has its own units."""
    if len(names) == 4:
        columns = 2
    elif len(names) <= 9:
        columns = min(len(names), 3)
    else:
        columns = 4
    rows = math.ceil(len(names) / columns)
    page = figure(max(3 * columns, 5), 1.8 * rows + 1.2)
    axes = [page.add_subplot(rows, columns, k + 1) for k in range(len(names))]
    for axis, name in zip(axes, names, strict=True):
        axis.set_title(label(name, 30), fontsize=9)
        axis.tick_params(labelsize=8)
        axis.locator_params(nbins=4)
        axis.spines[["top", "right"]].set_visible(False)
    return page, axes
