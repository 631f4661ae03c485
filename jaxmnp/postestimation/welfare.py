"""The change in consumer surplus (Small and Rosen, 1981)."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from jaxmnp import validation
from jaxmnp.data import ChoiceData
from jaxmnp.data.choice_data import variables_of
from jaxmnp.errors import DataError, ModelError
from jaxmnp.numerics import normal
from jaxmnp.numerics.devices import computing
from jaxmnp.numerics.qmc import BATCH, make_points
from jaxmnp.postestimation import money, precision
from jaxmnp.postestimation.sides import Side, both_sides
from jaxmnp.postestimation.substitution import labels
from jaxmnp.runtime.blocks import block_positions, gather_blocks

if TYPE_CHECKING:
    from jaxmnp.results.result import Result

# Draws of the parameters for Krinsky and Robb's interval.
_PARAMETER_DRAWS = 2048


def _gains(shared: tuple, block: tuple) -> Float[Array, " B"]:
    """The mean over draws of the change in the best utility, in money."""
    (utilities, values, kernel, errors, points), (designs, price, index) = shared, block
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
            flat = utility.reshape(len(utility), -1)
            best.append(kernel.expected_maximum(errors, flat, z[size:]).reshape(BATCH, -1))
        beta = utilities.coefficients(values, z[:size])[utilities.layout.generic]
        marginal = (beta.reshape(-1, BATCH, len(index)) * price.T[:, None]).sum(0)
        return total + ((best[0] - best[1]) / marginal).sum(0)

    batches = points.draws // BATCH
    return jax.lax.fori_loop(0, batches, add, jnp.zeros_like(price[:, 0])) / (batches * BATCH)


def _own_price(
    fit: "Result", side: Side, cost: str
) -> tuple[Float[np.ndarray, "N G"], Bool[np.ndarray, " N"]]:
    """The slope of each generic column in the cost, and the cases in which anything has a cost.

    It must be the same for all alternatives but an opt-out.
    """
    tangent = fit._encoding.slopes(side.data, cost, False)
    priced = side.design.available & [
        x != fit._encoding.outside for x in fit._encoding.alternatives
    ]
    first = tangent.generic[np.arange(len(priced)), priced.argmax(axis=1)]
    same = np.allclose(tangent.generic, first[:, None] * priced[..., None], rtol=1e-7, atol=0)
    if not same or tangent.case.any() or tangent.specific.any():
        raise _not_linear(cost)
    return first, priced.any(axis=1)


def _price_columns(fit: "Result", old: Side, new: Side, cost: str) -> Float[np.ndarray, "N G"]:
    """Those of both sides, which must agree. A case with nothing to buy gains 0 under any."""
    (before, had), (after, has) = (_own_price(fit, side, cost) for side in (old, new))
    if not np.allclose(before[had & has], after[had & has], rtol=1e-7, atol=0):
        raise _not_linear(cost)
    price = np.where(had[:, None], before, after)
    return np.where((had | has)[:, None], price, price[(had | has).argmax()])


def _not_linear(cost: str) -> ModelError:
    return ModelError(
        f"Consumer surplus needs one marginal utility of money for a case, so {cost!r} must enter "
        "the first part of the formula linearly, alone or times a variable of the case that the "
        "scenario leaves alone. Refit in that form."
    )


def _check_same_choosers(fit: "Result", old: Side, new: Side, cost: str) -> None:
    """Choices show how a case's own variable shifts differences of utility, but not its level."""
    encoding = fit._encoding
    moved = not np.allclose(old.design.case, new.design.case, rtol=1e-12, atol=0)
    what = "a variable of the formula's second part"
    # An opt-out fixes the level of the first and third parts, which are zero for it.
    for name in encoding.variables(old.data) if encoding.outside is None else ():
        if name != encoding.find(old.data, cost) and encoding.of_case(fit.data, name):
            before, after = (variables_of(side.data).by_case(name) for side in (old, new))
            if (before != after)[pd.notna(before) & pd.notna(after)].any():
                moved, what = True, repr(name)
    if moved:
        raise ModelError(
            f"The scenario changes {what}, which belongs to the case. The model does not say how "
            "that moves the level of utility, so the change in surplus would depend on the base. "
            "Change only the alternatives' attributes, or give both sides the same values of it."
        )


def consumer_surplus(
    fit: "Result",
    data: ChoiceData,
    baseline: ChoiceData | None = None,
    *,
    cost: str,
    by_case: bool = False,
    alpha: float = 0.05,
    interval: str = "delta",
) -> pd.DataFrame:
    """The change in consumer surplus for a case, from the `baseline` to `data`, in units of `cost`.

    It is the expected change in the best utility, over the marginal utility of money (Small and
    Rosen, 1981), averaged over the cases unless `by_case`. The baseline defaults to the fit's data.

    Args:
        interval: "delta", "fieller" or "krinsky-robb". The last two allow for a ratio's skewness.
    """
    fit, interval = fit._among(baseline, data), money.interval_kind(fit, interval)
    old, new = both_sides(fit, data, baseline)
    if new.places is not old.places:
        raise DataError(
            "The scenario and the baseline must have the same cases. Make the scenario with "
            "baseline.with_values() or baseline.without(), or give it the same ids."
        )
    price = _price_columns(fit, old, new, cost)
    _check_same_choosers(fit, old, new, cost)
    slopes = np.zeros((len(price), len(fit._specification.coefficients) + 1))
    slopes[:, fit._encoding.layout.generic] = price
    kinds = np.unique(slopes[by_case | (old.design.weight > 0)], axis=0)
    money.check_money(fit, kinds, cost, False, "")
    money.warn_if_weak(fit, kinds, cost, interval)
    if interval == "fieller" and not by_case and not np.allclose(kinds, kinds[0], 1e-7, 0):
        raise ModelError(
            "Fieller's interval needs one marginal utility of money, and these cases have several. "
            "Use by_case=True, or interval='krinsky-robb'."
        )

    statistic, cells = _surplus(fit, old, new, price, by_case)
    found, draws = precision.simulated(fit, statistic, cells)
    cases = old.data.cases.to_flat_index()
    table = found.table(
        labels(("case", cases)) if by_case else pd.Index(["consumer surplus"]), alpha
    )
    if interval == "delta":
        return table
    if interval == "fieller":
        ends = money.fieller(fit, found, slopes if by_case else kinds[:1], alpha)
    else:
        ends = money.krinsky_robb(
            fit, lambda rows: statistic(rows, draws, 0), _PARAMETER_DRAWS, alpha
        )
    return money.with_interval(table, ends)


def _surplus(
    fit: "Result", old: Side, new: Side, price: Float[np.ndarray, "N G"], by_case: bool
) -> tuple[precision.Statistic, int]:
    """The statistic, and how many utilities it simulates."""
    specification, count = fit._specification, len(price)
    utilities = specification.utilities(fit._encoding.layout)
    positions = block_positions(np.arange(count))
    blocks = jax.tree.map(lambda x: x[positions], ((old.design, new.design), price, old.places))
    terms = utilities.size(tuple(range(len(utilities.effects))))
    kernel = specification.kernel
    dimension = terms + kernel.normals_needed(len(specification.alternatives))

    def statistic(rows: np.ndarray, draws: int, number: int) -> np.ndarray:
        rng, found = validation.generator(number, "surplus"), []
        # A draw is far cheaper than one of a probability, and noisier.
        draws = 4 * draws if dimension else BATCH
        with computing():
            points = make_points("sobol", dimension, draws, rng, 4 * precision.MOST_DRAWS)
            for row in rows:
                shared = (
                    utilities,
                    specification.values(row),
                    kernel,
                    specification.errors(row),
                    points,
                )
                gains = gather_blocks(_gains, shared, blocks).ravel()[:count]
                weight = old.design.weight
                found.append(
                    gains if by_case else np.average(gains[weight > 0], 0, weight[weight > 0])
                )
        return np.array(found)

    return statistic, int(old.design.available.sum()) if dimension else 0
