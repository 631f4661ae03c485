"""Willingness to pay: a ratio of two coefficients, or its mean or median over people.

Two coefficients depend on two normal variables, however many are random. So the mean is a double
integral, which a grid gives, and the median takes Sobol points in a plane.
"""

import re
from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from scipy.special import ndtri, softmax

from jaxmnp import validation
from jaxmnp.data.names import listed
from jaxmnp.errors import ModelError, listing, warn_of
from jaxmnp.models.specification import Specification
from jaxmnp.models.terms.distributions import DISTRIBUTIONS
from jaxmnp.numerics.devices import computing
from jaxmnp.postestimation import money
from jaxmnp.postestimation.precision import over_draws
from jaxmnp.postestimation.substitution import labels
from jaxmnp.postestimation.uncertainty import Delta

if TYPE_CHECKING:
    from jaxmnp.results.result import Result

# The grid reaches so many standard deviations, which a lognormal of scale 4 needs. It is finer
# along the attribute, which may be censored.
_REACH, _ATTRIBUTE_NODES, _COST_NODES = 12, 961, 97
# A normal cost is accepted if it stays negative for so many standard deviations, and stops there.
_NORMAL_REACH = 4.0
_MEDIAN_POINTS = 2**17
# The median of some points moves in jerks, so its slopes are taken over this share of each
# parameter's size to either side.
_MEDIAN_STEP = 0.03
# Draws of the parameters for Krinsky and Robb's interval, with and without random coefficients.
_FEW_DRAWS, _MANY_DRAWS = 2048, 16_384


def willingness_to_pay(
    fit: "Result",
    attributes: str | Sequence[str] | None = None,
    *,
    cost: str,
    statistic: str = "mean",
    alpha: float = 0.05,
    interval: str = "delta",
) -> pd.DataFrame:
    """What one more unit of each attribute is worth: minus its coefficient over that of the cost.

    Args:
        attributes: Names of coefficients; by default all but `cost`.
        statistic: The "mean" or the "median" over people, if coefficients are random.
        interval: "delta", "fieller" or "krinsky-robb". The last two allow for a ratio's skewness.
    """
    specification, interval = fit._specification, money.interval_kind(fit, interval)
    median = validation.one_of("statistic", statistic, ["mean", "median"]) == "median"
    known = specification.coefficients
    cost, *more = listed(cost, known, "cost= {} is not a coefficient.")
    if more:
        raise ModelError(
            f"cost= stands for the dummies {listing(map(repr, [cost, *more]))}. Willingness to pay "
            "needs one coefficient for a unit of money, so refit with the cost as a number."
        )
    if attributes is None:
        attributes = [name for name in known if name != cost]
    names = listed(attributes, known, "The attribute {} is not a coefficient.")
    slopes = np.eye(len(known) + 1)[[known.index(cost)]]
    money.check_money(fit, slopes, cost, median, ", or use statistic='median'")
    money.warn_if_weak(fit, slopes, cost, interval)
    warn_of(_other_terms(known, [cost, *names]))

    def ratios(rows: np.ndarray, linear: bool = False) -> Float[np.ndarray, "S names"]:
        pairs = [(known.index(name), known.index(cost)) for name in names]
        found = [_ratio(specification, pair, rows, median, linear) for pair in pairs]
        return np.reshape(found, (len(names), len(rows))).T

    found = over_draws(fit, partial(ratios, linear=isinstance(next(fit._spreads()), Delta)))
    table = found.table(labels(("attribute", names)), alpha)
    if interval == "fieller":
        return money.with_interval(table, money.fieller(fit, found, slopes, alpha))
    if interval == "krinsky-robb":
        draws = _FEW_DRAWS if specification.random else _MANY_DRAWS
        return money.with_interval(table, money.krinsky_robb(fit, ratios, draws, alpha))
    return table


def _other_terms(coefficients: tuple[str, ...], names: list[str]) -> list[str]:
    messages = []
    for name in dict.fromkeys(names):
        # As a whole name: "time" is in "time:income", but not in "travel time".
        word = re.compile(rf"(?<![\w.-])(?<!\w ){re.escape(name)}(?![\w.-]| \w)")
        if also := [c for c in coefficients if c != name and word.search(c)]:
            messages.append(
                f"{name!r} also enters {listing(map(repr, also))}, which this ratio leaves out. "
                "Write the whole ratio of marginal utilities with transform()."
            )
    return messages


def _ratio(
    specification: Specification,
    pair: tuple[int, int],
    rows: Float[np.ndarray, "S P"],
    median: bool,
    linear: bool,
) -> Float[np.ndarray, " S"]:
    """Of the coefficients at this pair of positions: the attribute's and the cost's.

    If `linear`, the rows are so near the first that a median is extrapolated from there.
    """
    varying = [specification.varying(k) for k in pair]
    if not any(varying) or pair[0] == pair[1]:
        return -rows[:, pair[0]] / rows[:, pair[1]]
    laws = tuple("normal" if each is None else each[0] for each in varying)
    scales = np.column_stack([0 * rows[:, 0] if x is None else rows[:, x[1]] for x in varying])
    first, second = (specification.coefficients[k] for k in pair)
    correlation = np.zeros(len(rows))
    for name in {f"corr.{first}.{second}", f"corr.{second}.{first}"} & set(specification.names):
        correlation = rows[:, specification.names.index(name)]
    inputs = np.column_stack([rows[:, pair], scales, correlation])
    if not median:
        nodes, weights = _mean_nodes()
        reach = np.inf if DISTRIBUTIONS[laws[1]].logarithmic else _NORMAL_REACH
        return np.array([weights @ values for values in _draws(laws, inputs, reach, nodes)])

    def medians(inputs: np.ndarray) -> np.ndarray:
        return np.array([np.median(x) for x in _draws(laws, inputs, np.inf, _median_nodes())])

    if not linear:
        return medians(inputs)
    start = inputs[0]
    sizes = np.hypot(start[:2], start[2:4])
    sizes[[DISTRIBUTIONS[law].logarithmic for law in laws]] = 0.5
    steps = np.diag(_MEDIAN_STEP * np.array([*sizes, *sizes, 1]))
    above, below = start + steps, start - steps
    above[:, -1], below[:, -1] = np.minimum(above[:, -1], 1), np.maximum(below[:, -1], -1)
    slopes = (medians(above) - medians(below)) / np.diag(above - below)
    return medians(start[None]) + (inputs - start) @ np.nan_to_num(slopes)


def _draws(
    laws: tuple[str, ...], inputs: Float[np.ndarray, "S 5"], reach: float, nodes: np.ndarray
) -> Iterator[Float[np.ndarray, " R"]]:
    """The ratio at the nodes, for each row of two locations, two scales and their correlation."""
    for row in inputs:
        with computing():
            values = np.asarray(_ratios(laws, row[:2], row[2:4], row[4], reach, nodes))
        yield values


@partial(jax.jit, static_argnums=0)
def _ratios(
    laws: tuple[str, str],
    locations: Float[Array, " 2"],
    scales: Float[Array, " 2"],
    correlation: Float[Array, ""],
    reach: float,
    nodes: Float[Array, "2 R"],
) -> Float[Array, " R"]:
    mixed = correlation * nodes[0] + jnp.sqrt(jnp.maximum(1 - correlation**2, 0)) * nodes[1]
    if laws[1].endswith("normal"):
        mixed = jnp.clip(mixed, -reach, reach)
    attribute = DISTRIBUTIONS[laws[0]].draw(locations[0], scales[0], nodes[0])
    cost = DISTRIBUTIONS[laws[1]].draw(locations[1], scales[1], mixed)
    # Whoever cares nothing for either would pay nothing.
    return jnp.where(attribute == 0, 0, -attribute / jnp.where(cost == 0, -0.0, cost))


@cache
def _mean_nodes() -> tuple[Float[np.ndarray, "2 R"], Float[np.ndarray, " R"]]:
    axes = (np.linspace(-_REACH, _REACH, count) for count in (_ATTRIBUTE_NODES, _COST_NODES))
    nodes = np.reshape(np.meshgrid(*axes), (2, -1))
    return nodes, softmax(-0.5 * (nodes**2).sum(axis=0))


@cache
def _median_nodes() -> Float[np.ndarray, "2 R"]:
    """In mirrored pairs, so that a symmetric ratio has its exact median."""
    from scipy.stats import qmc

    half = ndtri(qmc.Sobol(2, bits=52, rng=0).random(_MEDIAN_POINTS // 2)).T
    return np.hstack([half, -half])
