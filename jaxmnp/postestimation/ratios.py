"""The mean or the median over people of minus one coefficient over another.

Two coefficients depend on two normal variables, however many are random. So the mean is a double
integral, which a grid gives, and the median takes Sobol points in a plane.
"""

from collections.abc import Iterator
from functools import cache, lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtri, softmax

from jaxmnp.models.specification import Specification
from jaxmnp.models.terms.distributions import DISTRIBUTIONS
from jaxmnp.numerics.devices import computing

# The grid reaches this many standard deviations, which a lognormal of scale 4 needs.
_GRID_LIMIT = 12
# Nodes along the cost, a quarter of a standard deviation apart.
_COST_NODES = 97
# Nodes along the attribute, closer than the cost's because a censored coefficient has a kink.
_ATTRIBUTE_NODES = 961
# A normal cost is accepted if it stays negative for this many standard deviations, and cut there.
_NORMAL_LIMIT = 4.0
# Sobol points behind a median: enough for its slopes to be good to 1%.
_MEDIAN_POINTS = 2**17
# The median of a finite set of points moves in jumps, so its slopes are taken over this share of
# each parameter's size to either side.
_MEDIAN_STEP = 0.03
# The size that stands for a parameter in logarithms, whose own size depends on the units.
_LOG_PARAMETER_SIZE = 0.5
# A class's distribution is drawn through this many quantiles, each the mean of an equal part of the
# points. Those means are smooth in the parameters, and place a mixture's median within one part.
_QUANTILES = 512
# Bisections that find a mixture's median to within rounding.
_BISECTIONS = 64

# Where the parameters of a pair of coefficients stand in a vector. The attribute's come first.
_LOCATIONS = slice(0, 2)
_SCALES = slice(2, 4)
_CORRELATION = 4


def over_people(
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
    distributions, inputs = _pair_parameters(specification, pair, rows)
    if attribute == cost or not any(specification.distribution(k) for k in pair):
        return -inputs[:, 0] / inputs[:, 1]
    logarithmic = [DISTRIBUTIONS[name].logarithmic for name in distributions]
    if not median:
        nodes, weights = _mean_nodes()
        limit = np.inf if logarithmic[1] else _NORMAL_LIMIT
        return np.array([weights @ x for x in _at_nodes(distributions, inputs, limit, nodes)])

    def medians(inputs: np.ndarray) -> np.ndarray:
        ratios = _at_nodes(distributions, inputs, np.inf, antithetic_normals(2, _MEDIAN_POINTS))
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


def over_classes(
    specification: Specification,
    pair: tuple[int, int],
    rows: Float[np.ndarray, "S P"],
    shares: Float[np.ndarray, "S C"],
    median: bool,
    linear: bool,
) -> Float[np.ndarray, " S"]:
    """The ratio of `over_people`, for a population whose latent classes have these shares."""
    one = specification.one_class
    if one is specification:  # nothing to mix
        return over_people(one, pair, rows, median, linear)
    by_class = [rows[:, positions] for positions in specification.class_positions]
    if not median:
        means = [
            over_people(one, pair, of_class, median=False, linear=False) for of_class in by_class
        ]
        return (shares * np.transpose(means)).sum(axis=1)
    quantiles = np.stack([_quantiles(one, pair, of_class) for of_class in by_class], axis=1)
    return np.array([_mixture_median(*row) for row in zip(quantiles, shares, strict=True)])


def _quantiles(
    specification: Specification, pair: tuple[int, int], rows: Float[np.ndarray, "S P"]
) -> Float[np.ndarray, "S quantiles"]:
    distributions, inputs = _pair_parameters(specification, pair, rows)
    if pair[0] == pair[1] or not inputs[:, _SCALES].any():
        return over_people(specification, pair, rows, False, False)[:, None].repeat(_QUANTILES, 1)
    ratios = _at_nodes(distributions, inputs, np.inf, antithetic_normals(2, _MEDIAN_POINTS))
    return np.array([np.sort(x).reshape(_QUANTILES, -1).mean(axis=1) for x in ratios])


def _mixture_median(
    quantiles: Float[np.ndarray, "C quantiles"], shares: Float[np.ndarray, " C"]
) -> float:
    levels = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    # The median of a mixture lies between those of its parts.
    low = quantiles[:, _QUANTILES // 2 - 1].min()
    high = quantiles[:, _QUANTILES // 2].max()
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        below = [np.interp(middle, of_class, levels, left=0, right=1) for of_class in quantiles]
        if shares @ below < 0.5:
            low = middle
        else:
            high = middle
    return float(high)


def _pair_parameters(
    specification: Specification, pair: tuple[int, int], rows: Float[np.ndarray, "S P"]
) -> tuple[tuple[str, ...], Float[np.ndarray, "S 5"]]:
    """Two coefficients' distributions; and their locations, scales and correlation in each row."""
    distributions = []
    locations = rows[:, pair].copy()
    scales = np.zeros((len(rows), 2))
    for column, k in enumerate(pair):
        if k in specification.units:
            # In money, the price has a coefficient of -1 for everyone.
            distributions.append("normal")
            locations[:, column] = specification.units[k]
        else:
            # A fixed coefficient is a normal one of scale zero.
            distributions.append(specification.distribution(k) or "normal")
            scales[:, column] = np.sqrt(coefficient_covariance(specification, k, k, rows))
    product = scales.prod(axis=1)
    covariance = coefficient_covariance(specification, *pair, rows)
    correlation = np.divide(covariance, product, out=np.zeros(len(rows)), where=product > 0)
    return tuple(distributions), np.column_stack([locations, scales, correlation])


def coefficient_covariance(
    specification: Specification, first: int, second: int, rows: Float[np.ndarray, "S P"]
) -> Float[np.ndarray, " S"]:
    """One class's covariance of the normals behind two coefficients, between plus within people."""
    terms = rows[:, specification.split(np.arange(rows.shape[1])).terms]
    total = np.zeros(len(rows))
    for bound, span in zip(specification.bound_terms, specification.spans, strict=True):
        if first not in bound.varied or second not in bound.varied:
            continue
        of_term = terms[:, slice(*span)]
        i, j = sorted(map(bound.varied.index, (first, second)))
        last_scale = sum(parameter.is_sd for parameter in bound.parameters) - 1
        scales = of_term[:, min(i, last_scale)] * of_term[:, min(j, last_scale)]
        pairs = [parameter.pair for parameter in bound.parameters]
        if i == j:
            total += scales
        elif (i, j) in pairs:
            total += scales * of_term[:, pairs.index((i, j))]
    return total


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


@lru_cache(maxsize=4)
def antithetic_normals(dimension: int, count: int) -> Float[np.ndarray, "dimension count"]:
    """Fixed Sobol normals and then their negatives, so that a symmetric result is centred."""
    from scipy.stats import qmc

    half = ndtri(qmc.Sobol(dimension, bits=52, rng=0).random(count // 2)).T
    return np.hstack([half, -half])
