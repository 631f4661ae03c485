"""Willingness to pay: a ratio of two coefficients, or its mean or median over people.

Two coefficients depend on two normal variables, however many are random. So the mean is a double
integral, which a grid gives, and the median takes Sobol points in a plane.
"""

import re
from collections.abc import Iterator, Sequence
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from scipy.special import ndtri, softmax

from jaxmnp import validation
from jaxmnp.data.names import listed
from jaxmnp.errors import ModelError, listing
from jaxmnp.models.specification import Specification
from jaxmnp.models.terms.distributions import DISTRIBUTIONS
from jaxmnp.numerics.devices import computing
from jaxmnp.postestimation import money, precision
from jaxmnp.postestimation.cautions import warn
from jaxmnp.postestimation.fitted import FittedModel
from jaxmnp.postestimation.uncertainty import table_index

# The grid reaches so many standard deviations, which a lognormal of scale 4 needs.
_GRID_LIMIT = 12
# Nodes along the cost, a quarter of a standard deviation apart.
_COST_NODES = 97
# Nodes along the attribute. They are closer, because a censored coefficient has a kink.
_ATTRIBUTE_NODES = 961
# A normal cost is accepted if it stays negative for so many standard deviations, and is cut there.
_NORMAL_LIMIT = 4.0
# Sobol points behind a median: enough for its slopes to be good to 1%.
_MEDIAN_POINTS = 2**17
# The median of a finite set of points moves in jumps, so its slopes are taken over this share of
# each parameter's size to either side.
_MEDIAN_STEP = 0.03
# The size that stands for a parameter in logarithms, whose own size depends on the units.
_LOG_PARAMETER_SIZE = 0.5
# Draws of the parameters for Krinsky and Robb's interval, when each needs only a division.
_PARAMETER_DRAWS = 16_384
# The same with random coefficients, when each needs an integral.
_PARAMETER_DRAWS_IF_RANDOM = 2048

# Where the parameters of a pair of coefficients stand in a vector. The attribute's come first.
_LOCATIONS = slice(0, 2)
_SCALES = slice(2, 4)
_CORRELATION = 4


def willingness_to_pay(
    fit: FittedModel,
    attributes: str | Sequence[str] | None,
    *,
    cost: str,
    statistic: str,
    alpha: float,
    interval: str,
) -> pd.DataFrame:
    """Minus each attribute's coefficient over that of the cost."""
    specification = fit.specification
    interval = money.interval_kind(fit, interval)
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
    warn(*_other_terms(known, [cost, *names]))

    def ratios(rows: np.ndarray, linear: bool = False) -> Float[np.ndarray, "S names"]:
        pairs = [(known.index(name), known.index(cost)) for name in names]
        found = [_ratio(specification, pair, rows, median, linear) for pair in pairs]
        return np.reshape(found, (len(names), len(rows))).T

    found = precision.evaluate(fit, partial(ratios, linear=not fit.is_posterior))
    table = found.table(table_index(attribute=names), alpha)
    if interval == "fieller":
        return money.with_interval(table, money.fieller(fit, found, slopes, alpha))
    if interval == "krinsky-robb":
        draws = _PARAMETER_DRAWS_IF_RANDOM if specification.random else _PARAMETER_DRAWS
        return money.with_interval(table, money.krinsky_robb(fit, ratios, draws, alpha))
    return table


def _other_terms(coefficients: tuple[str, ...], names: list[str]) -> list[str]:
    """Warnings for the coefficients whose variables also enter other terms of the formula."""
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
    """The mean or median ratio of the coefficients at these positions: attribute, then cost.

    If `linear`, the rows are so near the first that a median is extrapolated from there.
    """
    attribute, cost = pair
    if attribute == cost or not any(specification.varying(k) for k in pair):
        return -rows[:, attribute] / rows[:, cost]
    distributions, inputs = _pair_parameters(specification, pair, rows)
    logarithmic = [DISTRIBUTIONS[name].logarithmic for name in distributions]
    if not median:
        nodes, weights = _mean_nodes()
        limit = np.inf if logarithmic[1] else _NORMAL_LIMIT
        return np.array([weights @ x for x in _at_nodes(distributions, inputs, limit, nodes)])

    def medians(inputs: np.ndarray) -> np.ndarray:
        ratios = _at_nodes(distributions, inputs, np.inf, _median_nodes())
        return np.array([np.median(x) for x in ratios])

    if not linear:
        return medians(inputs)
    estimate = inputs[0]
    sizes = np.hypot(estimate[_LOCATIONS], estimate[_SCALES])
    sizes[logarithmic] = _LOG_PARAMETER_SIZE
    steps = np.diag(_MEDIAN_STEP * np.array([*sizes, *sizes, 1]))
    above = estimate + steps
    below = estimate - steps
    above[:, _CORRELATION] = np.minimum(above[:, _CORRELATION], 1)
    below[:, _CORRELATION] = np.maximum(below[:, _CORRELATION], -1)
    slopes = (medians(above) - medians(below)) / np.diag(above - below)
    return medians(estimate[None]) + (inputs - estimate) @ np.nan_to_num(slopes)


def _pair_parameters(
    specification: Specification, pair: tuple[int, int], rows: Float[np.ndarray, "S P"]
) -> tuple[tuple[str, ...], Float[np.ndarray, "S 5"]]:
    """Two coefficients' distributions; and their locations, scales and correlation in each row."""
    distributions = []
    scales = np.zeros((len(rows), 2))
    for column, k in enumerate(pair):
        # A fixed coefficient is a normal one of scale zero.
        distribution, position = specification.varying(k) or ("normal", None)
        distributions.append(distribution)
        if position is not None:
            scales[:, column] = rows[:, position]
    first, second = (specification.coefficients[k] for k in pair)
    correlation = np.zeros(len(rows))
    for name in (f"corr.{first}.{second}", f"corr.{second}.{first}"):
        if name in specification.names:
            correlation = rows[:, specification.names.index(name)]
    return tuple(distributions), np.column_stack([rows[:, pair], scales, correlation])


def _at_nodes(
    distributions: tuple[str, ...],
    inputs: Float[np.ndarray, "S 5"],
    limit: float,
    nodes: np.ndarray,
) -> Iterator[Float[np.ndarray, " R"]]:
    """The ratio at the nodes, for each row of the pair's parameters."""
    for row in inputs:
        with computing():
            values = np.asarray(_ratios(distributions, row, limit, nodes))
        yield values


@partial(jax.jit, static_argnums=0)
def _ratios(
    distributions: tuple[str, str],
    parameters: Float[Array, " 5"],
    limit: float,
    nodes: Float[Array, "2 R"],
) -> Float[Array, " R"]:
    of_attribute, of_cost = distributions
    attribute_location, cost_location = parameters[_LOCATIONS]
    attribute_scale, cost_scale = parameters[_SCALES]
    rho = parameters[_CORRELATION]
    attribute_normal, independent = nodes
    cost_normal = rho * attribute_normal + jnp.sqrt(jnp.maximum(1 - rho**2, 0)) * independent
    if of_cost.endswith("normal"):
        cost_normal = jnp.clip(cost_normal, -limit, limit)
    attribute = DISTRIBUTIONS[of_attribute].draw(
        attribute_location, attribute_scale, attribute_normal
    )
    cost = DISTRIBUTIONS[of_cost].draw(cost_location, cost_scale, cost_normal)
    # A person who is indifferent to the attribute would pay nothing, even if indifferent to cost.
    return jnp.where(attribute == 0, 0, -attribute / jnp.where(cost == 0, -0.0, cost))


@cache
def _mean_nodes() -> tuple[Float[np.ndarray, "2 R"], Float[np.ndarray, " R"]]:
    axes = (
        np.linspace(-_GRID_LIMIT, _GRID_LIMIT, count) for count in (_ATTRIBUTE_NODES, _COST_NODES)
    )
    nodes = np.reshape(np.meshgrid(*axes), (2, -1))
    return nodes, softmax(-0.5 * (nodes**2).sum(axis=0))


@cache
def _median_nodes() -> Float[np.ndarray, "2 R"]:
    """In antithetic pairs, so that a symmetric ratio has its exact median."""
    from scipy.stats import qmc

    half = ndtri(qmc.Sobol(2, bits=52, rng=0).random(_MEDIAN_POINTS // 2)).T
    return np.hstack([half, -half])
