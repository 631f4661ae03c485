"""Alternatives against alternatives: the errors' correlations, and substitution."""

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxmnp import validation
from jaxmnp.data import ChoiceData
from jaxmnp.errors import ModelError
from jaxmnp.results.plot import canvas
from jaxmnp.results.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# With more alternatives than this, a cell is too small for its number.
_MOST_NUMBERED = 12
# The most labels that fit along an axis.
_MOST_LABELS = 40
_KINDS = {
    "elasticities": "Elasticities: % change in a share when {} rises by 1%",
    "marginal_effects": "Marginal effects: change in a share when {} rises by 1",
    "diversion_ratios": "Diversion: where the lost share goes when {} rises",
}


def error_correlations(fit: Result) -> "Figure":
    """The correlations of a probit's errors, as differences from the base.

    Args:
        fit: The result of a probit with three or more alternatives.

    Returns:
        A matplotlib `Figure`.

    Example:
        >>> probit = jm.fit(jm.Probit("gcost + wait | income"), data)
        >>> figure = jm.plot.error_correlations(probit)
    """
    canvas.check(fit)
    specification = fit._fitted.specification
    if not specification.kernel.is_normal:
        raise ModelError(
            "A logit estimates no matrix of correlations. Fit a Probit, or use plot.substitution()."
        )
    if len(specification.others) < 2:
        raise ModelError("Two alternatives have one difference of errors, and so no correlation.")
    page = _heat_map(fit.error_correlation, ".2f", 1)
    entries = specification.covariance_block.names
    unknown = any(fit._fitted.status(name) == "not identified" for name in entries)
    canvas.title(
        page,
        f"Correlations of the errors' differences from {fit.data.alternatives[specification.base]}",
        "Independent errors of equal variance would give 0.5.",
        "Random terms are left out." if specification.random else "",
        "Some are not identified." if unknown else "",
        canvas.caution(fit),
    )
    return page


def substitution(
    fit: Result, variable: str, data: ChoiceData | None = None, *, kind: str = "elasticities"
) -> "Figure":
    """How each share responds to a variable of each alternative, or of the case.

    Args:
        fit: Any result.
        variable: A column of the data.
        data: The cases to use, by default the fit's own. Other data need no choices.
        kind: "elasticities", "marginal_effects" or "diversion_ratios": the result's method to draw.

    Returns:
        A matplotlib `Figure`.

    Example:
        >>> figure = jm.plot.substitution(fit, "gcost", kind="diversion_ratios")
    """
    canvas.check(fit)
    kind = validation.one_of("kind", kind, list(_KINDS))
    order = list(fit._fitted.specification.alternatives)
    table = getattr(fit, kind)(variable, data)["estimate"]
    by_alternative = table.index.nlevels == 2
    grid = table.unstack().reindex(columns=order) if by_alternative else table.to_frame(variable)
    page = _heat_map(grid.reindex(order), ".0%" if kind == "diversion_ratios" else "#.2g")
    page.axes[0].set(
        ylabel="share of", xlabel="changed for" if by_alternative else "changed for the case"
    )
    canvas.title(page, _KINDS[kind].format(variable), canvas.caution(fit))
    return page


def _heat_map(grid: pd.DataFrame, form: str, limit: float | None = None) -> "Figure":
    values = np.ma.masked_invalid(grid.to_numpy(float))
    limit = limit or float(np.abs(values.filled(0)).max()) or 1
    rows, columns = ([canvas.label(str(name), 24) for name in axis] for axis in grid.axes)
    side = np.clip(0.7 * len(rows), 2.8, 8)
    margin = 0.07 * max(map(len, rows))
    page = canvas.figure(side + 2 + margin, side + 1 + margin)
    axis = page.add_subplot()
    image = axis.imshow(values, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
    page.colorbar(image, shrink=0.8)
    step = math.ceil(len(rows) / _MOST_LABELS)
    slanted = len(columns) * max(map(len, columns)) > 9 * side
    slant: dict = dict(rotation=45, ha="right", rotation_mode="anchor") if slanted else {}
    axis.set_xticks(range(0, len(columns), step), columns[::step], fontsize=9, **slant)
    axis.set_yticks(range(0, len(rows), step), rows[::step], fontsize=9)
    if len(rows) <= _MOST_NUMBERED:
        for (i, j), value in np.ma.ndenumerate(values):
            colour = "white" if abs(value) > 0.6 * limit else "black"
            text = format(value, form).rstrip(".")
            axis.text(j, i, text, ha="center", va="center", color=colour, fontsize=9)
    return page
