"""Coefficients: their intervals, and how they vary over people."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxmnp.results import comparison
from jaxmnp.results.plot import canvas
from jaxmnp.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The most intervals that stay legible in one column of a page.
_MOST_LINES = 40
# The most columns across a page.
_MOST_COLUMNS = 3
_MARKERS = "osD^vP"


class _Entry(NamedTuple):
    """One fit's estimate of one parameter. A `status` says why the estimate has no interval."""

    fit_number: int
    estimate: float
    lower: float
    upper: float
    status: str


def coefficients(
    *fits: comparison.Fits, names: canvas.Names = None, alpha: float = 0.05
) -> "Figure":
    """Estimates and intervals of one fit or several, which are given as they are to `compare`.

    Each row has its own scale around a common zero, so units do not matter.

    Args:
        fits: A mapping from titles to results, a list of results, or several results.
        names: The parameters to show; by default the coefficients.
        alpha: Intervals have level 1 - alpha.

    Returns:
        A matplotlib `Figure`.

    Example:
        >>> figure = jm.plot.coefficients(fit, names=["gcost", "wait"])
        >>> figure.savefig("coefficients.png")
    """
    named = comparison.titled(fits)
    fitted = {title: result._fitted for title, result in named.items()}
    known = comparison.parameter_names(fitted)
    of_utility: set[str] = set()
    for fit in fitted.values():
        for name, block in fit.specification.blocks.items():
            if block.is_taste and name != "terms":
                of_utility.update(block.names)
    usual = [name for name in known if name in of_utility]
    most_rows = max(1, _MOST_LINES // len(named))
    shown, omitted = canvas.choose(names, known, usual, most_rows * _MOST_COLUMNS)
    entries: dict[str, list[_Entry]] = {name: [] for name in shown}
    for k, result in enumerate(named.values()):
        params = result.params
        for name, (lower, upper) in result.conf_int(alpha).iterrows():
            if name in entries:
                status = result._fitted.status(name)
                entries[name].append(_Entry(k, params[name], lower, upper, status))
    columns = math.ceil(len(shown) / most_rows)
    rows = math.ceil(len(shown) / columns)
    cautions = comparison.parameter_cautions(fitted)
    cautions += [f"{title} did NOT converge." for title, fit in named.items() if not fit.converged]
    height = rows * (0.17 * len(named) + 0.1) + 1.4 + 0.3 * len(cautions)
    page = canvas.figure(2 + 5 * columns, height)
    for column in range(columns):
        axis = page.add_subplot(1, columns, column + 1)
        part = shown[column * rows : (column + 1) * rows]
        for y, name in enumerate(part):
            _row(axis, y, entries[name], len(named))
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
    canvas.title(page, heading, omitted, *cautions)
    return page


def _style(k: int) -> dict:
    return dict(color=f"C{k}", marker=_MARKERS[k % len(_MARKERS)], markersize=4.5)


def _row(axis: "Axes", y: int, entries: list[_Entry], fits: int) -> None:
    # An estimate that is not identified may be anywhere, and would flatten the others.
    identified = [entry for entry in entries if entry.status != "not identified"]
    sizes = np.abs([(entry.estimate, entry.lower, entry.upper) for entry in identified])
    scale = sizes[np.isfinite(sizes)].max(initial=0) or 1
    if y % 2 == 0:
        axis.axhspan(y - 0.5, y + 0.5, color="0.95", linewidth=0)
    for k, estimate, lower, upper, status in entries:
        position = y + 0.8 * ((k + 0.5) / fits - 0.5)
        colour = f"C{k}"
        text = f"{estimate:.3g}"
        if status:
            text += f" ({status})"
        else:
            axis.plot([lower / scale, upper / scale], [position, position], color=colour)
        if status != "not identified":
            axis.plot(estimate / scale, position, mfc="white" if status else colour, **_style(k))
        axis.text(1.1, position, text, color=colour, fontsize=8, va="center")


def tastes(fit: Result, *, names: canvas.Names = None) -> "Figure":
    """The distribution of each random coefficient over the population, at the estimate.

    Args:
        fit: A result with random coefficients.
        names: The coefficients to show; by default all the random ones.

    Returns:
        A matplotlib `Figure`.

    Example:
        >>> tastes = jm.RandomCoefficients({"wait": "negative lognormal"})
        >>> mixed = jm.fit(jm.Logit("gcost + wait", random=[tastes]), data)
        >>> figure = jm.plot.tastes(mixed)
    """
    canvas.check(fit)
    draws = fit.population_coefficients()
    shown, omitted = canvas.choose(names, list(draws), list(draws), canvas.MOST_PANELS)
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
        text = f"median {np.median(values):.3g}, mean {values.mean():.3g}"
        axis.set_xlabel(f"{text}; {(values > 0).mean():.0%} above 0", fontsize=8)
    heading = "Coefficients over people: the middle 99%, and the median"
    canvas.title(page, heading, omitted, canvas.caution(fit))
    return page
