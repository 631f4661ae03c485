"""The change in consumer surplus (Small and Rosen, 1981)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from jaxmnp import validation
from jaxmnp.data import ChoiceData, Design
from jaxmnp.data.choice_data import variables_of
from jaxmnp.errors import DataError, ModelError
from jaxmnp.models.kernel import Errors, Kernel
from jaxmnp.models.utility import Utilities, Values
from jaxmnp.numerics import normal
from jaxmnp.numerics.devices import computing
from jaxmnp.numerics.qmc import BATCH, QMCDraws, make_points
from jaxmnp.postestimation import classes, money, precision
from jaxmnp.postestimation.fitted import FittedModel
from jaxmnp.postestimation.sides import Side, both_sides
from jaxmnp.postestimation.uncertainty import table_index
from jaxmnp.runtime.blocks import block_positions
from jaxmnp.runtime.chunks import gather_blocks

# Draws of the parameters for Krinsky and Robb's interval; about 50 fall in each 2.5% tail.
_PARAMETER_DRAWS = 2048
# A draw of the best utility is cheaper and noisier than one of a probability, so it gets more.
_DRAW_MULTIPLE = 4
# Slopes within this relative distance are equal but for rounding.
_SAME_SLOPE = 1e-7


class _Model(NamedTuple):
    """What all blocks of cases share."""

    utilities: Utilities
    values: Values
    kernel: Kernel
    errors: Errors
    points: QMCDraws


class _Cases(NamedTuple):
    """Matched cases. `cost_slopes` are the slopes of the generic columns in the cost."""

    baseline: Design
    scenario: Design
    cost_slopes: Float[Any, "N G"]
    draw_ids: Int[Any, " N"]


def _gains(model: _Model, cases: _Cases) -> Float[Array, " B"]:
    """The mean over draws of the change in the best utility, in money."""
    utilities, values, kernel, errors, points = model
    count = len(cases.draw_ids)
    terms = utilities.all_terms
    size = utilities.size(terms)
    shifts = points.shifts(cases.draw_ids)

    def expected_maximum(design: Design) -> Callable[[Array, Array], Array]:
        mean = utilities.mean(values, design)
        loadings = utilities.loadings(values, design, terms)

        def given(effects: Array, normals: Array) -> Float[Array, "R B"]:
            utility = mean.T[:, None] + jnp.einsum("bjm,mrb->jrb", loadings, effects)
            utility = jnp.where(design.available.T[:, None], utility, -jnp.inf)
            utility = utility.reshape(len(utility), -1)
            return kernel.expected_maximum(errors, utility, normals).reshape(BATCH, -1)

        return given

    before = expected_maximum(cases.baseline)
    after = expected_maximum(cases.scenario)

    def add_batch(i: Array, total: Array) -> Array:
        u = jax.vmap(points.uniform, (0, 0, None))(points.table[i], shifts, total.dtype)
        z = normal.ndtri(u).reshape(len(u), BATCH * count)
        eta = z[:size]
        kernel_normals = z[size:]
        effects = utilities.draw(values, eta, terms)
        effects = effects.reshape(len(effects), BATCH, count)
        beta = utilities.marginal_utilities(values, eta)[utilities.layout.generic]
        marginal_utility = -(beta.reshape(-1, BATCH, count) * cases.cost_slopes.T[:, None]).sum(0)
        marginal_utility *= utilities.case_factor(values, cases.baseline.added)
        change = after(effects, kernel_normals) - before(effects, kernel_normals)
        return total + (change / marginal_utility).sum(0)

    batches = points.draws // BATCH
    zeros = jnp.zeros(count, cases.cost_slopes.dtype)
    return jax.lax.fori_loop(0, batches, add_batch, zeros) / (batches * BATCH)


def _cost_slopes(
    fit: FittedModel, side: Side, cost: str
) -> tuple[Float[np.ndarray, "N G"], Bool[np.ndarray, " N"]]:
    """The slope of each generic column in the cost, and the cases in which anything has a cost.

    The slope must be the same for all alternatives but an opt-out.
    """
    encoding = fit.encoding
    tangent = encoding.slopes(side.data, cost, False)
    priced = side.design.available & [name != encoding.outside for name in encoding.alternatives]
    first = tangent.generic[np.arange(len(priced)), priced.argmax(axis=1)]
    same = np.allclose(tangent.generic, first[:, None] * priced[..., None], _SAME_SLOPE, atol=0)
    if not same or any(part.any() for part in tangent.variables[1:]):
        raise _not_linear(cost)
    return first, priced.any(axis=1)


def _common_cost_slopes(
    fit: FittedModel, old: Side, new: Side, cost: str
) -> Float[np.ndarray, "N G"]:
    """The generic columns' slopes in the cost, on which both sides must agree."""
    before, priced_before = _cost_slopes(fit, old, cost)
    after, priced_after = _cost_slopes(fit, new, cost)
    both = priced_before & priced_after
    if not np.allclose(before[both], after[both], _SAME_SLOPE, atol=0):
        raise _not_linear(cost)
    slopes = np.where(priced_before[:, None], before, after)
    # A case with nothing to buy gains 0 under any slopes, so it borrows another case's.
    either = priced_before | priced_after
    return np.where(either[:, None], slopes, slopes[either.argmax()])


def _not_linear(cost: str) -> ModelError:
    return ModelError(
        f"Consumer surplus needs one marginal utility of money for a case, so {cost!r} must enter "
        "the first part of the formula linearly, alone or times a variable of the case that the "
        "scenario leaves alone. Refit in that form."
    )


def _check_same_choosers(fit: FittedModel, old: Side, new: Side, cost: str) -> None:
    """Refuse a change in a case's variable: choices do not show how it moves utility's level."""
    encoding = fit.encoding
    for part in fit.specification.parts:
        part.check_surplus(fit.specification, fit.params, old.design, new.design)
    changed = None
    if not np.allclose(old.design.case, new.design.case, rtol=1e-12, atol=0):
        changed = "a variable of the formula's second part"
    # An opt-out fixes the level of the first and third parts, which are zero for it.
    if encoding.outside is None:
        for name in encoding.variables(old.data):
            if name != encoding.find(old.data, cost) and encoding.of_case(fit.data, name):
                before = variables_of(old.data).by_case(name)
                after = variables_of(new.data).by_case(name)
                if (before != after)[pd.notna(before) & pd.notna(after)].any():
                    changed = repr(name)
    if changed is not None:
        raise ModelError(
            f"The scenario changes {changed}, which belongs to the case. The model does not say "
            "how that moves the level of utility, so the change in surplus would depend on the "
            "base. Change only the alternatives' attributes, or give both sides the same values "
            "of it."
        )


def consumer_surplus(
    fit: FittedModel,
    data: ChoiceData,
    baseline: ChoiceData | None,
    cost: str,
    by_case: bool,
    alpha: float,
    interval: str,
) -> pd.DataFrame:
    """The expected change in the best utility, over the marginal utility of money."""
    fit.specification.outcome.check_has_alternatives("consumer_surplus()")
    fit = fit.with_alternatives_of(baseline, data)
    interval = money.interval_kind(fit, interval)
    old, new, matched = both_sides(fit, data, baseline)
    if not matched:
        raise DataError(
            "The scenario and the baseline must have the same cases. Make the scenario with "
            "baseline.with_values() or baseline.without(), or give it the same ids."
        )
    cost_slopes = _common_cost_slopes(fit, old, new, cost)
    _check_same_choosers(fit, old, new, cost)
    slopes = np.zeros((len(cost_slopes), len(fit.specification.coefficients) + 1))
    slopes[:, fit.encoding.layout.generic] = cost_slopes
    kinds = np.unique(slopes[by_case | (old.design.weight > 0)], axis=0)

    def check(of_class: FittedModel) -> None:
        money.check_money(of_class, kinds, cost)
        money.warn_if_weak(of_class, kinds, cost, interval)

    classes.check_each(fit, check)
    if interval == "fieller" and not by_case and not np.allclose(kinds, kinds[0], _SAME_SLOPE, 0):
        raise ModelError(
            "Fieller's interval needs one marginal utility of money, and these cases have several. "
            "Use by_case=True, or interval='krinsky-robb'."
        )

    cases = _Cases(old.design, new.design, cost_slopes, old.draw_ids)
    statistic, cells = _surplus(fit, cases, by_case)
    evaluated, draws = precision.simulated(fit, statistic, cells)
    if by_case:
        table = evaluated.table(table_index(case=old.data.cases.to_flat_index()), alpha)
    else:
        table = evaluated.table(pd.Index(["consumer surplus"]), alpha)
    if interval == "delta":
        return table
    if interval == "fieller":
        ends = money.fieller(fit, evaluated, slopes if by_case else kinds[:1], alpha)
    else:
        ends = money.krinsky_robb(
            fit, lambda rows: statistic(rows, draws, 0), _PARAMETER_DRAWS, alpha
        )
    return money.with_interval(table, ends)


def _surplus(fit: FittedModel, cases: _Cases, by_case: bool) -> tuple[precision.Statistic, int]:
    """The surplus as a statistic, and the number of utilities that it simulates."""
    specification = fit.specification
    kernel = specification.kernel
    one = specification.one_class
    utilities = one.utilities(fit.encoding.layout)
    weight = cases.baseline.weight
    positions = block_positions(np.arange(len(weight)))
    blocks = jax.tree.map(lambda x: x[positions], cases)
    term_dimension = utilities.size(utilities.all_terms)
    dimension = term_dimension + kernel.normals_needed(len(specification.alternatives))

    def statistic(rows: np.ndarray, draws: int, draw_set: int) -> np.ndarray:
        rng = validation.generator(draw_set, "surplus")
        draws = _DRAW_MULTIPLE * draws if dimension else BATCH
        by_row = []
        with computing():
            capacity = _DRAW_MULTIPLE * precision.MOST_DRAWS
            points = make_points("sobol", dimension, draws, rng, capacity)
            for row in rows:
                priors = specification.prior_probabilities(row, cases.baseline)
                gains: Any = 0
                for prior, params in zip(priors.T, row[specification.class_positions], strict=True):
                    values, errors = one.values(params), one.errors(params)
                    model = _Model(utilities, values, kernel, errors, points)
                    gains += prior * gather_blocks(_gains, model, blocks).ravel()[: len(weight)]
                if not by_case:
                    gains = np.average(gains[weight > 0], weights=weight[weight > 0])
                by_row.append(gains)
        return np.array(by_row)

    return statistic, int(cases.baseline.available.sum()) if dimension else 0
