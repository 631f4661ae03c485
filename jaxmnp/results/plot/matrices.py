"""Alternatives against alternatives: the errors' correlations, and substitution."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxmnp import validation
from jaxmnp.data import ChoiceData
from jaxmnp.errors import ModelError
from jaxmnp.results import several
from jaxmnp.results.plot import canvas
from jaxmnp.results.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Beyond these, cells lose their numbers and axes some of their labels.
_NUMBERED, _LABELLED = 12, 40
_KINDS = {
    "elasticities": "Elasticities: % change in a share when {} rises by 1%",
    "marginal_effects": "Marginal effects: change in a share when {} rises by 1",
    "diversion_ratios": "Diversion: where the lost share goes when {} rises",
}


def error_correlations(fit: Result) -> "Figure":
    """The correlations of a probit's errors, as differences from the base."""
    canvas.check(fit)
    specification = fit._specification
    if not specification.kernel.is_normal:
        raise ModelError(
            "A logit's errors are independent, so it estimates no correlations. Fit a Probit, or "
            "use plot.substitution()."
        )
    if len(specification.others) < 2:
        raise ModelError("Two alternatives have one difference of errors, and so no correlation.")
    page = _heat_map(fit.error_correlation, ".2f", 1)
    entries = specification.split(np.array(specification.names, object)).covariance
    unknown = any(several.status(fit, name) == "not identified" for name in entries)
    canvas.title(
        page,
        f"Correlations of the errors' differences from {fit.data.alternatives[specification.base]}",
        "Independent errors of equal variance would give 0.5.",
        "Random terms are left out." * bool(specification.random),
        "Some are not identified." * unknown,
        canvas.caution(fit),
    )
    return page


def substitution(
    fit: Result, variable: str, data: ChoiceData | None = None, *, kind: str = "elasticities"
) -> "Figure":
    """How each share responds to a variable of each alternative, or of the case.

    Args:
        kind: "elasticities", "marginal_effects" or "diversion_ratios": the result's method to draw.
    """
    canvas.check(fit)
    kind, order = (
        validation.one_of("kind", kind, list(_KINDS)),
        list(fit._specification.alternatives),
    )
    found = getattr(fit, kind)(variable, data)["estimate"]
    each = found.index.nlevels == 2
    grid = found.unstack().reindex(columns=order) if each else found.to_frame(variable)
    page = _heat_map(grid.reindex(order), ".0%" if kind == "diversion_ratios" else "#.2g")
    page.axes[0].set(ylabel="share of", xlabel="changed for" if each else "changed for the case")
    canvas.title(page, _KINDS[kind].format(variable), canvas.caution(fit))
    return page


def _heat_map(grid: pd.DataFrame, form: str, limit: float | None = None) -> "Figure":
    values = np.ma.masked_invalid(grid.to_numpy(float))
    limit = limit or float(np.abs(values.filled(0)).max()) or 1
    rows, columns = ([canvas.label(str(name), 24) for name in axis] for axis in grid.axes)
    side, margin = np.clip(0.7 * len(rows), 2.8, 8), 0.07 * max(map(len, rows))
    page = canvas.figure(side + 2 + margin, side + 1 + margin)
    axis = page.add_subplot()
    image = axis.imshow(values, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
    page.colorbar(image, shrink=0.8)
    step, slanted = -(-len(rows) // _LABELLED), len(columns) * max(map(len, columns)) > 9 * side
    slant: dict = dict(rotation=45, ha="right", rotation_mode="anchor") if slanted else {}
    axis.set_xticks(range(0, len(columns), step), columns[::step], fontsize=9, **slant)
    axis.set_yticks(range(0, len(rows), step), rows[::step], fontsize=9)
    if len(rows) <= _NUMBERED:
        for (i, j), value in np.ma.ndenumerate(values):
            colour = "white" if abs(value) > 0.6 * limit else "black"
            words = format(value, form).rstrip(".")
            axis.text(j, i, words, ha="center", va="center", color=colour, fontsize=9)
    return page
