"""For a conjoint study: the attributes' importance, and a product's profit at each price."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxmnp.data import ChoiceData
from jaxmnp.errors import ModelError
from jaxmnp.postestimation import pricing
from jaxmnp.results.plot import canvas
from jaxmnp.results.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The number of prices on a profit curve.
_PRICES = 21


def importance(fit: Result, *, alpha: float = 0.05) -> "Figure":
    """Each attribute's importance with its interval, from the most important down.

    Args:
        fit: The result of `fit`.
        alpha: Intervals have level 1 - alpha.

    Returns:
        A matplotlib `Figure`.

    Example:
        >>> jm.plot.importance(fit).savefig("importance.png")
    """
    canvas.check(fit)
    table = fit.importance(alpha=alpha).sort_values("estimate")
    page = canvas.figure(6, 1.4 + 0.35 * len(table))
    axis = page.add_subplot()
    places = np.arange(len(table))
    axis.barh(places, table["estimate"], color="C0", alpha=0.6)
    axis.hlines(places, table["lower"].clip(0, 1), table["upper"].clip(0, 1), color="black")
    axis.set_yticks(places, [canvas.label(str(name)) for name in table.index])
    axis.xaxis.set_major_formatter("{x:.0%}")
    axis.set_xlabel("share of a person's ranges of part-worths")
    axis.spines[["top", "right"]].set_visible(False)
    canvas.title(page, f"Importance, with {100 * (1 - alpha):g}% intervals", canvas.caution(fit))
    return page


def profit(
    fit: Result,
    product: object,
    data: ChoiceData | None = None,
    *,
    price: str,
    unit_cost: float = 0.0,
    prices: Sequence[float] | None = None,
    given: ChoiceData | None = None,
    alpha: float = 0.05,
) -> "Figure":
    """One product's profit at each price, with a band. Prices that were not shown are shaded.

    Args:
        fit: The result of `fit`.
        product: The product's label.
        data: The market; by default the data of the fit.
        price: The variable that holds the prices.
        unit_cost: The cost of one unit of the product.
        prices: The prices to draw; by default from the lowest to the highest that was shown.
        given: People's past choices, on which to condition their tastes.
        alpha: The band has level 1 - alpha at each price.

    Returns:
        A matplotlib `Figure`.

    Example:
        >>> jm.plot.profit(fit, "air", price="gcost", unit_cost=40).savefig("profit.png")
    """
    canvas.check(fit)
    market = pricing.Market.of(fit._fitted, product, data, price, unit_cost, given)
    if len(market.products) > 1:
        raise ModelError("A profit curve is for one product. Name one.")
    lowest, highest = market.shown
    if prices is None:
        prices = np.linspace(lowest, highest, _PRICES).tolist()
    try:
        grid = np.sort(np.array(prices, float))
    except (TypeError, ValueError):
        grid = np.zeros(0)
    if grid.ndim != 1 or len(grid) < 2 or not np.isfinite(grid).all():
        raise ModelError(f"prices= must list two or more numbers, not {prices!r:.60}.")
    table = pricing.profit_curve(market, grid, alpha)
    page = canvas.figure(6, 4)
    axis = page.add_subplot()
    axis.plot(grid, table["estimate"], color="C0")
    axis.fill_between(grid, table["lower"], table["upper"], color="C0", alpha=0.2, linewidth=0)
    for start, end in ((grid[0], lowest), (highest, grid[-1])):
        if start < end:
            axis.axvspan(start, end, color="grey", alpha=0.15, linewidth=0)
    axis.set_xlabel(canvas.label(market.price))
    axis.set_ylabel("profit for each case in the market")
    axis.spines[["top", "right"]].set_visible(False)
    heading = f"The profit of {market.products[0]}, with a {100 * (1 - alpha):g}% band"
    canvas.title(page, heading, canvas.caution(fit))
    return page
