"""Coefficients: their intervals, and how they vary over people."""

from typing import TYPE_CHECKING

import numpy as np

from jaxmnp.results import several
from jaxmnp.results.plot import canvas
from jaxmnp.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Intervals in a column, and columns in a figure.
_LINES, _COLUMNS = 40, 3
_MARKERS = "osD^vP"


def coefficients(*fits: several.Fits, names: canvas.Names = None, alpha: float = 0.05) -> "Figure":
    """Estimates and intervals of one fit or several, given as to `compare`.

    Each row has its own scale around a common zero, so units do not matter.

    Args:
        names: The parameters to show; by default the coefficients.
    """
    named = several.titled(fits)
    known = several.parameter_names(named)
    usual = {name for fit in named.values() for name in fit._specification.coefficients}
    most = max(1, _LINES // len(named))
    shown, cut = canvas.choose(names, known, [n for n in known if n in usual], most * _COLUMNS)
    ends = [fit.conf_int(alpha) for fit in named.values()]
    columns = -(-len(shown) // most)
    rows = -(-len(shown) // columns)
    cautions = several.parameter_cautions(named)
    cautions += [f"{title} did NOT converge." for title, fit in named.items() if not fit.converged]
    height = rows * (0.17 * len(named) + 0.1) + 1.4 + 0.3 * len(cautions)
    page = canvas.figure(2 + 5 * columns, height)
    for column in range(columns):
        axis, part = page.add_subplot(1, columns, column + 1), shown[column * rows :][:rows]
        for y, name in enumerate(part):
            entries = [
                (k, fit.params[name], *ends[k].loc[name], several.status(fit, name))
                for k, fit in enumerate(named.values())
                if name in fit.params
            ]
            _row(axis, y, entries, len(named))
        axis.axvline(0, color="0.3", linewidth=0.8)
        axis.set_yticks(range(len(part)), [canvas.label(name) for name in part], fontsize=9)
        axis.set_xticks([-0.9, 0, 0.9], ["negative", "0", "positive"], fontsize=9)
        axis.set(xlim=(-1.08, 1.08), ylim=(rows - 0.5, -0.5))
        axis.tick_params(length=0)
        axis.spines[:].set_visible(False)
    if len(named) > 1:
        handles = [axis.plot([], [], **_style(k))[0] for k in range(len(named))]
        canvas.legend(page, handles, list(named))
    heading = f"Estimates and {100 * (1 - alpha):g}% intervals, each row on its own scale"
    canvas.title(page, heading, cut, *cautions)
    return page


def _style(k: int) -> dict:
    return dict(color=f"C{k}", marker=_MARKERS[k % len(_MARKERS)], markersize=4.5)


def _row(axis: "Axes", y: int, entries: list[tuple], count: int) -> None:
    # An estimate that is not identified may be anywhere, and would flatten the others.
    sizes = np.abs([entry[1:4] for entry in entries if entry[4] != "not identified"])
    scale = sizes[np.isfinite(sizes)].max(initial=0) or 1
    if y % 2 == 0:
        axis.axhspan(y - 0.5, y + 0.5, color="0.95", linewidth=0)
    for k, estimate, lower, upper, status in entries:
        place, colour = y + 0.8 * ((k + 0.5) / count - 0.5), f"C{k}"
        if not status:
            axis.plot([lower / scale, upper / scale], [place, place], color=colour)
        if status != "not identified":
            axis.plot(estimate / scale, place, mfc="white" if status else colour, **_style(k))
        words = f"{estimate:.3g}" + f" ({status})" * bool(status)
        axis.text(1.1, place, words, color=colour, fontsize=8, va="center")


def tastes(fit: Result, *, names: canvas.Names = None) -> "Figure":
    """The distribution of each random coefficient over the population, at the estimate."""
    canvas.check(fit)
    draws = fit.population_coefficients()
    shown, cut = canvas.choose(names, list(draws), list(draws), canvas.MOST_PANELS)
    page, axes = canvas.panels(shown)
    for axis, name in zip(axes, shown, strict=True):
        values = draws[name].to_numpy()
        # A lognormal's tail would squeeze the rest into one bar.
        low, high = np.quantile(values, [0.005, 0.995])
        if high - low > 1e-9 * abs(high):
            axis.stairs(*np.histogram(values, 60, (low, high)), fill=True, alpha=0.6)
        if low < 0 < high:
            axis.axvline(0, color="0.3", linewidth=0.8)
        axis.axvline(np.median(values), color="C1")
        axis.set_yticks([])
        axis.spines["left"].set_visible(False)
        words = f"median {np.median(values):.3g}, mean {values.mean():.3g}"
        axis.set_xlabel(f"{words}; {(values > 0).mean():.0%} above 0", fontsize=8)
    heading = "Coefficients over people: the middle 99%, and the median"
    canvas.title(page, heading, cut, canvas.caution(fit))
    return page
