"""Willingness to pay: a ratio of two coefficients, or its mean or median over people."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmnp import validation
from jaxmnp.data.names import listed
from jaxmnp.errors import ModelError, listing, warn
from jaxmnp.postestimation import classes, money, other_terms, precision
from jaxmnp.postestimation.fitted import FittedModel
from jaxmnp.postestimation.ratios import over_classes, over_people
from jaxmnp.postestimation.uncertainty import table_index

# Draws of the parameters for Krinsky and Robb's interval, when each needs only a division.
_PARAMETER_DRAWS = 16_384
# The same with random coefficients, when each needs an integral.
_PARAMETER_DRAWS_IF_RANDOM = 2048
# A share within so many standard errors of one half may be on either side of it.
_NEAR_HALF = 3


def willingness_to_pay(
    fit: FittedModel,
    attributes: str | Sequence[str] | None,
    *,
    cost: str,
    statistic: str,
    alpha: float,
    interval: str,
    by_class: bool = False,
) -> pd.DataFrame:
    """Minus each attribute's coefficient over that of the cost."""
    options: dict[str, Any] = dict(statistic=statistic, alpha=alpha, interval=interval)
    if validation.flag("by_class", by_class):
        return _by_class(fit, attributes, cost, options)
    if (named := _named_class(fit, attributes, cost)) is not None:
        position, attributes, cost = named
        return willingness_to_pay(fit.of_class(position), attributes, cost=cost, **options)
    specification = fit.specification
    interval = money.interval_kind(fit, interval)
    median = validation.one_of("statistic", statistic, ["mean", "median"]) == "median"
    known = specification.coefficients
    other_terms.refuse_transformed_cost(fit, cost)
    cost, *more = listed(cost, known, "cost= {} is not a coefficient.")
    if more:
        raise ModelError(
            f"cost= stands for the dummies {listing(map(repr, [cost, *more]))}. Willingness to pay "
            "needs one coefficient for a unit of money, so refit with the cost as a number."
        )
    unscaled = [known[k] for k in specification.unscaled]
    if attributes is None:
        attributes = [name for name in known if name not in (cost, *unscaled)]
    names = listed(attributes, known, "The attribute {} is not a coefficient.")
    if refused := [name for name in (cost, *names) if name in unscaled]:
        raise ModelError(
            f"The scale multiplies the cost but not {listing(map(repr, refused))}, so such a "
            "constant's value in money differs with the scale. Write it with transform()."
        )
    slopes = np.eye(len(known) + 1)[[known.index(cost)]]
    # In willingness-to-pay space nothing is divided by the price's coefficient.
    only_sign = median or known.index(cost) in specification.units

    def check(of_class: FittedModel) -> None:
        money.check_money(of_class, slopes, cost, only_sign, ", or use statistic='median'")
        money.warn_if_weak(of_class, slopes, cost, interval)

    money.check_each_class(fit, check)
    warn(*other_terms.cautions(fit, [cost, *names]))
    shares = classes.share_function(fit) if specification.has_classes else None

    def ratios(rows: np.ndarray, linear: bool = False) -> Float[np.ndarray, "S names"]:
        pairs = [(known.index(name), known.index(cost)) for name in names]
        if shares is None:
            found = [over_people(specification, pair, rows, median, linear) for pair in pairs]
        else:
            by_class = shares(rows)
            found = [over_classes(specification, pair, rows, by_class, median) for pair in pairs]
        return np.reshape(found, (len(names), len(rows))).T

    found = precision.evaluate(fit, partial(ratios, linear=not fit.is_posterior))
    table = found.table(table_index(attribute=names), alpha)
    if shares is not None and median and interval == "delta":
        warn(*_jumping_medians(fit, names, cost, shares))
    if interval == "fieller":
        return money.with_interval(table, money.fieller(fit, found, slopes, alpha))
    if interval == "krinsky-robb":
        draws = _PARAMETER_DRAWS_IF_RANDOM if specification.random else _PARAMETER_DRAWS
        return money.with_interval(table, money.krinsky_robb(fit, ratios, draws, alpha))
    return table


def _jumping_medians(
    fit: FittedModel, names: list[str], cost: str, shares: Callable[[np.ndarray], np.ndarray]
) -> list[str]:
    """Warnings for the medians that would pass to another class if the shares changed a little."""
    one = fit.specification.one_class
    by_class = fit.params[fit.specification.class_positions]
    messages = []
    for name in names:
        pair = (one.coefficients.index(name), one.coefficients.index(cost))
        medians = over_people(one, pair, by_class, median=True, linear=False)
        # For each gap between the classes' values, which classes lie below it.
        below = medians[:, None] < np.unique(medians)[1:]
        if not below.size:
            continue
        found = precision.evaluate(fit, lambda rows, below=below: shares(rows) @ below)  # type: ignore[misc]
        table = found.table(pd.RangeIndex(below.shape[1]), alpha=0.05)
        if ((table["estimate"] - 0.5).abs() < _NEAR_HALF * table["bse"]).any():
            messages.append(
                f"About half of the people are in the classes that value {name!r} least, so its "
                "median could jump to another class's value, which the standard error leaves out. "
                "Use interval='krinsky-robb', or by_class=True."
            )
    return messages


def _by_class(
    fit: FittedModel, attributes: str | Sequence[str] | None, cost: str, options: dict[str, Any]
) -> pd.DataFrame:
    """A class that has no value in money gets NaN, so that the others can still be seen."""
    labels = classes.labels(fit)
    tables = {}
    refusals = {}
    for label, of_class in zip(labels, fit.by_class, strict=True):
        try:
            tables[label] = willingness_to_pay(of_class, attributes, cost=cost, **options)
        except ModelError as error:
            refusals[label] = error
    if not tables:
        raise refusals[labels[0]]
    warn(*(f"In {label}: {error}" for label, error in refusals.items()))
    blank = next(iter(tables.values())) * np.nan
    return pd.concat({label: tables.get(label, blank) for label in labels}, names=[labels.name])


def _named_class(
    fit: FittedModel, attributes: str | Sequence[str] | None, cost: str
) -> tuple[int, list[str] | None, str] | None:
    """If names such as class2.time are given: that class, and the attributes and cost within it."""
    if not fit.specification.has_classes:
        return None
    given = [] if attributes is None else validation.one_or_several("attributes=", attributes)
    labels = list(classes.labels(fit))
    named = set()
    plain = []
    for name in map(str, [cost, *given]):
        label, _, rest = name.partition(".")
        if label in labels:
            named.add(labels.index(label))
        plain.append(rest if label in labels else name)
    if len(named) > 1:
        raise ModelError("These names are of several classes. Use plain names, and by_class=True.")
    return (named.pop(), plain[1:] or None, plain[0]) if named else None
