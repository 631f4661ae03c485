"""A fit's iterations: an optimizer's or EM's path, and a sampler's traces."""

from typing import TYPE_CHECKING

import numpy as np

from jaxmnp.errors import ModelError
from jaxmnp.results.plot import canvas
from jaxmnp.results.posterior import Posterior
from jaxmnp.results.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _choose(fit: Result, names: canvas.Names) -> tuple[list[str], str]:
    known = fit._fitted.specification.names
    free = [name for name, fixed in zip(known, fit._fitted.fixed, strict=True) if not fixed]
    return canvas.choose(names, known, free, canvas.MOST_PANELS)


def path(fit: Result, *, names: canvas.Names = None) -> "Figure":
    """Each parameter after each iteration, against its estimate and standard error.

    Args:
        fit: A result from an optimizer or from EM. A plain logit has no iterations to show.
        names: The parameters to show; by default all that were estimated.

    Returns:
        A matplotlib `Figure`.

    Example:
        >>> probit = jm.fit(jm.Probit("gcost + wait", covariance=jm.Independent()), data)
        >>> figure = jm.plot.path(probit, names=["gcost", "wait"])
    """
    canvas.check(fit)
    if isinstance(fit, Posterior):
        raise ModelError("A posterior has draws, and no path to a maximum. Use plot.traces().")
    if fit.path is None or not len(fit.path):
        raise ModelError(
            "This fit took no iterations, so it has no path to plot. A plain logit is solved "
            "while its starting values are found."
        )
    shown, omitted = _choose(fit, names)
    page, axes = canvas.panels(shown)
    for axis, name in zip(axes, shown, strict=True):
        estimate = fit.params[name]
        error = fit.bse[name]
        if not fit._fitted.status(name):
            axis.axhspan(estimate - error, estimate + error, color="0.9", linewidth=0)
        axis.axhline(estimate, color="0.4", linewidth=0.8, linestyle="--")
        axis.plot(fit.path[name], marker="." if len(fit.path) < 40 else "")
        axis.locator_params(axis="x", integer=True)
    page.supxlabel("iteration", fontsize=9)
    heading = f"{fit._fitted.details.method}: the path to each estimate (± one standard error)"
    canvas.title(page, heading, omitted, canvas.caution(fit))
    return page


def traces(fit: Result, *, names: canvas.Names = None) -> "Figure":
    """Each chain's kept draws of each parameter, with R-hat and the bulk ESS.

    Args:
        fit: A `Posterior`.
        names: The parameters to show; by default all that were estimated.

    Returns:
        A matplotlib `Figure`.

    Example:
        >>> posterior = jm.fit(jm.Logit("gcost + wait"), data, jm.Gibbs(draws=1000))
        >>> figure = jm.plot.traces(posterior, names=["gcost", "wait"])
    """
    canvas.check(fit)
    if not isinstance(fit, Posterior):
        raise ModelError("Only a posterior has traces. Fit with Gibbs(), or use plot.path().")
    shown, omitted = _choose(fit, names)
    page, axes = canvas.panels(shown)
    for axis, name in zip(axes, shown, strict=True):
        axis.plot(fit.draws[name].T, linewidth=0.5, alpha=0.7)
        rhat, size = fit.diagnostics.loc[name, ["rhat", "ess_bulk"]]
        if not np.isnan(rhat):
            axis.set_xlabel(f"R-hat {rhat:.3f}, ESS {size:,.0f}", fontsize=8)
    heading = "Draws after the warmup, a colour for each chain"
    canvas.title(page, heading, omitted, canvas.caution(fit))
    return page
