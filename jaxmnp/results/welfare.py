"""Utility in money: willingness to pay, and the change in consumer surplus."""

import re
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxmnp import options
from jaxmnp.data import ChoiceData, Design
from jaxmnp.errors import DataError, ModelError, listing, suggestion, warn_of
from jaxmnp.numerics import normal
from jaxmnp.numerics.blocks import block_positions, gather_blocks
from jaxmnp.numerics.devices import computing
from jaxmnp.numerics.points import BATCH, make_points
from jaxmnp.results.substitution import POSTERIOR_DRAWS, estimates, labels
from jaxmnp.results.tastes import coefficient_draws
from jaxmnp.results.uncertainty import table

if TYPE_CHECKING:
    from jaxmnp.results.result import Result

_STATISTICS: dict[str, Callable] = {"mean": np.mean, "median": np.median}


def _position(fit: "Result", name: object, argument: str) -> int:
    names = fit._specification.coefficients
    if name not in names:
        raise ModelError(f"{argument} {name!r} is not a coefficient. {suggestion(name, names)}")
    return names.index(str(name))


def _check_money(fit: "Result", marginal: np.ndarray, cost: str, remedy: str) -> None:
    """`marginal` has draws of minus the marginal utility of money."""
    if (marginal >= 0).all():
        raise ModelError(
            f"Utility does not fall with {cost!r} in this fit, so it cannot be put in money. Check "
            "that this is the price, and the model."
        )
    if (marginal >= 0).any():
        raise ModelError(
            f"The coefficient of {cost!r} is random and reaches zero, so a ratio to it has no "
            f"mean. Make it fixed or 'negative lognormal'{remedy}."
        )
    # A gamma of shape 1 or less never reaches zero, and yet its reciprocal has no mean.
    sizes = np.sort(-1 / np.atleast_1d(marginal), axis=-1)
    rarest = sizes[..., sizes.shape[-1] - sizes.shape[-1] // 4096 :]
    if (rarest.sum(axis=-1) > 0.1 * sizes.sum(axis=-1)).any():
        message = (
            f"The coefficient of {cost!r} comes so near zero for a few people that they decide the "
            f"mean of a ratio to it, which may be infinite. Make it fixed{remedy}."
        )
        warn_of([message], stacklevel=3)


def willingness_to_pay(
    fit: "Result",
    attributes: str | Sequence[str] | None = None,
    *,
    cost: str,
    statistic: str = "mean",
    alpha: float = 0.05,
) -> pd.DataFrame:
    """What one more unit of each attribute is worth: minus its coefficient over that of the cost.

    Args:
        attributes: Names of coefficients; by default all but `cost`.
        statistic: The "mean" or the "median" over people, if coefficients are random.
    """
    specification, price = fit._specification, _position(fit, cost, "cost=")
    average = _STATISTICS[options.one_of("statistic", statistic, list(_STATISTICS))]
    if attributes is None:
        attributes = [name for name in specification.coefficients if name != cost]
    names = [attributes] if isinstance(attributes, str) else list(attributes)
    wanted = [_position(fit, name, "The attribute") for name in names]
    varied = any(bound.varied for bound in specification.bound)
    spread, draws = fit._spread(POSTERIOR_DRAWS if varied else None), coefficient_draws(fit)
    marginal = draws(fit._params)[price]
    _check_money(
        fit,
        np.median(marginal) if statistic == "median" else marginal,
        cost,
        ", or use statistic='median'",
    )
    if abs(fit.tvalues[cost]) < 3 and not specification.log_signs[price]:
        message = (
            f"The coefficient of {cost!r} is within 3 standard errors of zero, so a ratio to it is "
            "far from normal, and its standard error understates how large it may be."
        )
        warn_of([message])
    for name in dict.fromkeys([cost, *names]):
        # As a whole name: "time" is in "time:income", but not in "travel time".
        word = re.compile(rf"(?<![\w.-])(?<!\w ){re.escape(name)}(?![\w.-]| \w)")
        if also := [c for c in specification.coefficients if c != name and word.search(c)]:
            message = (
                f"{name!r} also enters {listing(map(repr, also))}, which this ratio leaves out. "
                "Write the whole ratio of marginal utilities with transform()."
            )
            warn_of([message])
    with np.errstate(all="ignore"):
        values = [average(-b[wanted] / b[price], axis=1) for b in map(draws, spread.rows)]
    return table(spread, np.array(values), labels(("attribute", names)), alpha)


def _gains(shared: tuple, block: tuple) -> Float[Array, " B"]:
    """The mean over draws of the change in the best utility, in money."""
    (utilities, values, factor, points), (designs, price, index) = shared, block
    terms = tuple(range(len(utilities.effects)))
    size, shifts = utilities.size(terms), points.shifts(index)
    parts = [
        (utilities.mean(values, d), utilities.loadings(values, d, terms), d.available)
        for d in designs
    ]

    def add(i: Array, total: Array) -> Array:
        u = jax.vmap(points.uniform, (0, 0, None))(points.table[i], shifts, price.dtype)
        z = normal.ndtri(u).reshape(len(u), BATCH * len(index))
        draws = utilities.draw(values, z[:size], terms).reshape(size, BATCH, len(index))
        best = []
        for mean, loadings, available in parts:
            utility = mean.T[:, None] + jnp.einsum("bjm,mrb->jrb", loadings, draws)
            utility = jnp.where(available.T[:, None], utility, -jnp.inf)
            if factor is None:
                best.append(jax.nn.logsumexp(utility, axis=0))
            else:
                best.append((utility + (factor @ z[size:]).reshape(utility.shape)).max(0))
        beta = utilities.coefficients(values, z[:size])[utilities.layout.generic]
        marginal = (beta.reshape(-1, BATCH, len(index)) * price.T[:, None]).sum(0)
        return total + ((best[0] - best[1]) / marginal).sum(0)

    batches = points.draws // BATCH
    return jax.lax.fori_loop(0, batches, add, jnp.zeros_like(price[:, 0])) / (batches * BATCH)


def _price_columns(
    fit: "Result", data: ChoiceData, design: Design, cost: str
) -> Float[np.ndarray, "N G"]:
    """The slope of each generic column in the cost, which must be one for all alternatives."""
    tangent = fit._encoding.slopes(data, cost, False)[0]
    first = tangent.generic[np.arange(len(data)), design.available.argmax(axis=1)]
    same = np.allclose(
        tangent.generic, first[:, None] * design.available[..., None], rtol=1e-7, atol=0
    )
    if not same or tangent.case.any() or tangent.specific.any():
        raise _not_linear(cost)
    return first


def _not_linear(cost: str) -> ModelError:
    return ModelError(
        f"Consumer surplus needs one marginal utility of money for a case, so {cost!r} must enter "
        "the first part of the formula linearly, alone or times a variable of the case that the "
        "scenario leaves alone. Refit in that form."
    )


def consumer_surplus(
    fit: "Result",
    data: ChoiceData,
    baseline: ChoiceData | None = None,
    *,
    cost: str,
    by_case: bool = False,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """The change in consumer surplus for a case, from the `baseline` to `data`, in units of `cost`.

    It is the expected change in the best utility, over the marginal utility of money (Small and
    Rosen, 1981), averaged over the cases unless `by_case`. The baseline defaults to the fit's data.
    """
    (data, new), (baseline, old) = fit._encoded(data), fit._encoded(baseline)
    if not data.cases.equals(baseline.cases):
        raise DataError(
            "The scenario and the baseline must have the same cases, in the same order. Make the "
            "scenario with baseline.with_values() or baseline.without()."
        )
    specification, layout = fit._specification, fit._encoding.layout
    price = _price_columns(fit, baseline, old, cost)
    if not np.allclose(price, _price_columns(fit, data, new, cost), rtol=1e-7, atol=0):
        raise _not_linear(cost)
    kinds = np.unique(price, axis=0)
    extreme = kinds[np.unique([kinds.argmin(axis=0), kinds.argmax(axis=0)])]
    _check_money(fit, extreme @ coefficient_draws(fit)(fit._params)[layout.generic], cost, "")

    utilities, positions = specification.utilities(layout), block_positions(np.arange(len(data)))
    blocks = jax.tree.map(lambda x: x[positions], ((old, new), price, np.arange(len(data))))
    terms = utilities.size(tuple(range(len(utilities.effects))))
    dimension = terms + (0 if specification.is_logit else len(specification.others))

    def root(row: np.ndarray) -> np.ndarray | None:
        if specification.is_logit:
            return None
        with computing():
            factor = np.asarray(jnp.linalg.cholesky(specification.covariance(row)))
        return np.insert(factor, specification.base, 0, axis=0)

    def statistic(rows: np.ndarray, draws: int) -> np.ndarray:
        rng, found = options.generator(0, "surplus"), []
        with computing():
            points = make_points("sobol", dimension, 4 * draws if dimension else BATCH, rng, 4096)
            placed = jax.device_put(blocks)
            for row in rows:
                shared = (utilities, specification.values(row), root(row), points)
                gains = gather_blocks(_gains, shared, placed).ravel()[: len(data)]
                found.append(gains if by_case else np.average(gains, weights=old.weight))
        return np.array(found)

    index = (
        labels(("case", data.cases.to_flat_index())) if by_case else pd.Index(["consumer surplus"])
    )
    return estimates(fit, statistic, old, index, alpha)
