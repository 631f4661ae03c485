"""Shares, and how they respond: scenarios, elasticities, marginal effects and diversion.

Each measure is a frame with an `estimate`, its standard error `bse`, and the `lower` and `upper`
ends of an interval of level 1 - `alpha`. Sums over cases use the data's weights.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmnp.data import ChoiceData, Design
from jaxmnp.data.choice_data import variables_of
from jaxmnp.data.formula.encoding import without_gaps
from jaxmnp.errors import ModelError
from jaxmnp.models.parts.function import as_seen
from jaxmnp.postestimation.fitted import FittedModel
from jaxmnp.postestimation.precision import Statistic, simulated
from jaxmnp.postestimation.prediction import Prediction, Predictor
from jaxmnp.postestimation.sides import Side, both_sides
from jaxmnp.postestimation.uncertainty import table_index
from jaxmnp.postestimation.utility_slopes import rises_past_kinks


def shares(fit: FittedModel, data: ChoiceData | None, by_case: bool, alpha: float) -> pd.DataFrame:
    """Each alternative's share of the data, or its probability in each case."""
    fit = fit.with_alternatives_of(data)
    side = Side.of(fit, data)
    if by_case:
        statistic = _shares(fit, side, by_case=True)
        index = table_index(**_axes(fit, side, by_case=True))
    else:
        (statistic,), alternatives = _mean_shares(fit, side)
        index = table_index(alternative=alternatives)
    return _table(fit, statistic, side, index, alpha)


def scenario(
    fit: FittedModel, data: ChoiceData, baseline: ChoiceData | None, alpha: float
) -> pd.DataFrame:
    """The shares on both sides, and the change from the `baseline` to `data`."""
    fit = fit.with_alternatives_of(baseline, data)
    old, new, _ = both_sides(fit, data, baseline)
    (old_shares, new_shares), alternatives = _mean_shares(fit, old, new)

    def statistic(rows: np.ndarray, draws: int, draw_set: int) -> np.ndarray:
        before = old_shares(rows, draws, draw_set)
        after = new_shares(rows, draws, draw_set)
        return np.stack([before, after - before], axis=1)

    index = table_index(part=["baseline", "change"], alternative=alternatives)
    table = _table(fit, statistic, old, index, alpha)
    change = table.loc["change"]
    before = table.loc["baseline"]["estimate"]
    after = before + change["estimate"]
    return pd.concat([before.rename("baseline"), after.rename("scenario"), change], axis=1)


def response(
    fit: FittedModel,
    variable: str,
    data: ChoiceData | None,
    by_case: bool,
    alpha: float,
    *,
    relative: bool,
) -> pd.DataFrame:
    """Elasticities if `relative`, and otherwise marginal effects."""
    fit = fit.with_alternatives_of(data)
    side = Side.of(fit, data)
    tangent = fit.encoding.slopes(side.data, variable, relative)
    of_case = fit.encoding.of_case(fit.data, variable)
    collect = _changes_and_level(fit, side, tangent, variable, of_case, by_case)

    def statistic(rows: np.ndarray, draws: int, draw_set: int) -> np.ndarray:
        changes, level = np.split(collect(rows, draws, draw_set), [-1], axis=-1)
        return changes / level if relative else changes

    axes = _axes(fit, side, by_case)
    if not of_case:
        axes["changed"] = fit.specification.alternatives
    return _table(fit, statistic, side, table_index(**axes), alpha)


def diversion_ratios(
    fit: FittedModel, variable: str | None, data: ChoiceData | None, alpha: float
) -> pd.DataFrame:
    """Of the share that one alternative loses, the part that each other one gains."""
    fit.specification.outcome.check_has_alternatives("diversion_ratios()")
    fit = fit.with_alternatives_of(data)
    side = Side.of(fit, data)
    alternatives = fit.specification.alternatives
    diagonal = np.eye(len(alternatives), dtype=bool)
    if variable is None:
        share_changes = _changes_on_closing(fit, side)
    else:
        tangent = fit.encoding.slopes(side.data, variable, False)
        if fit.encoding.of_case(fit.data, variable):
            raise ModelError(
                f"{variable!r} is the same for all of a case's alternatives, so it diverts nothing "
                "from one of them. Name a variable such as the price, or leave it out."
            )
        share_changes = _changes_and_level(fit, side, tangent, variable, False, False)

    def statistic(rows: np.ndarray, draws: int, draw_set: int) -> np.ndarray:
        changes = share_changes(rows, draws, draw_set)[..., : len(alternatives)]
        losses = -changes[:, diagonal]
        return (changes / losses[:, None])[:, ~diagonal]

    index = table_index(**_axes(fit, side, by_case=False), changed=alternatives)
    return _table(fit, statistic, side, index[~diagonal.ravel()], alpha)


def _changes_and_level(
    fit: FittedModel, side: Side, tangent: Design, variable: str, of_case: bool, by_case: bool
) -> Statistic:
    """Along the last axis: the probabilities' slopes, and then the probabilities themselves.

    There is a slope for each alternative's variable, or if `of_case` one slope for all at once.
    """
    rises = rises_past_kinks(fit, side, tangent, variable, of_case)

    def quantity(part: Prediction) -> np.ndarray:
        changes = part.changes if of_case else part.changes[..., :-1]
        if of_case or rises is not None:
            changes = changes.sum(axis=2, keepdims=True)
        return np.concatenate([changes, part.probabilities[..., None]], axis=2)

    if rises is None:
        return _collect(fit, side, quantity, by_case=by_case, tangent=tangent)
    by_rise = [
        _collect(fit, side._replace(design=design), quantity, by_case=by_case, tangent=direction)
        for design, direction in rises
    ]

    def statistic(rows: np.ndarray, draws: int, draw_set: int) -> np.ndarray:
        tables = [collect(rows, draws, draw_set) for collect in by_rise]
        return np.stack([*(table[..., 0] for table in tables), tables[0][..., 1]], axis=-1)

    return statistic


def _changes_on_closing(fit: FittedModel, side: Side) -> Statistic:
    """The change in each share when each alternative, along the last axis, is closed."""
    available = side.design.available
    # An alternative stays open in a case that has no other.
    no_other = available.sum(axis=1, keepdims=True) == 1

    def without(closed: int) -> Side:
        stays = no_other | (np.arange(available.shape[1]) != closed)
        design = side.design._replace(available=available & stays)
        if design.columns is not None:
            # A Utility gets the columns that it would get from data.without().
            seen = as_seen(fit.specification, design).available
            design = design._replace(columns=without_gaps(design.columns, seen))
        return side._replace(design=design)

    name_cases = variables_of(side.data).name_cases
    for j in range(available.shape[1]):
        fit.specification.check_values(fit.params, without(j).design, name_cases)

    def statistic(rows: np.ndarray, draws: int, draw_set: int) -> np.ndarray:
        before = _shares(fit, side)(rows, draws, draw_set)
        after = [_shares(fit, without(j))(rows, draws, draw_set) for j in range(available.shape[1])]
        return np.stack(after, axis=2) - before[..., None]

    return statistic


def _table(
    fit: FittedModel, statistic: Statistic, side: Side, index: pd.Index, alpha: float
) -> pd.DataFrame:
    evaluated, _ = simulated(fit, statistic, Predictor(fit).cells(side.design))
    return evaluated.table(index, alpha)


def _collect(
    fit: FittedModel,
    side: Side,
    quantity: Callable[[Prediction], np.ndarray],
    *,
    by_case: bool = False,
    tangent: Design | None = None,
) -> Statistic:
    """A quantity for each row of parameters: in each case, or as a weighted mean over cases."""
    weight = side.design.weight / side.design.weight.sum()

    def statistic(rows: np.ndarray, draws: int, draw_set: int) -> np.ndarray:
        leading_shape = (len(rows), len(weight)) if by_case else (len(rows),)
        total = None
        for part in Predictor(fit)(
            side.design, rows, draws, tangent=tangent, draw_sets=draw_set, draw_ids=side.draw_ids
        ):
            values = quantity(part)
            if total is None:
                total = np.zeros((*leading_shape, *values.shape[1:]))
            if by_case:
                total[part.row, part.cases] = values
            else:
                total[part.row] += np.tensordot(weight[part.cases], values, 1)
        assert total is not None
        return total

    return statistic


def _shares(fit: FittedModel, side: Side, by_case: bool = False) -> Statistic:
    return _collect(fit, side, lambda part: part.probabilities, by_case=by_case)


def _shares_by_id(fit: FittedModel, side: Side, ids: pd.Index) -> Statistic:
    """The shares of sampled alternatives, which have a different position in each case."""
    weight = side.design.weight[:, None] / side.design.weight.sum()
    codes = ids.get_indexer(side.alternative_ids(fit).ravel()).reshape(side.design.available.shape)

    def statistic(rows: np.ndarray, draws: int, draw_set: int) -> Float[np.ndarray, "S ids"]:
        # An empty cell has the code -1, and goes to a last column that is dropped.
        totals = np.zeros((len(rows), len(ids) + 1))
        predictor = Predictor(fit)
        for part in predictor(side.design, rows, draws, draw_sets=draw_set, draw_ids=side.draw_ids):
            np.add.at(totals[part.row], codes[part.cases], weight[part.cases] * part.probabilities)
        return totals[:, :-1]

    return statistic


def _mean_shares(fit: FittedModel, *sides: Side) -> tuple[list[Statistic], object]:
    """The shares of each side, and the labels of their alternatives."""
    if not any(side.sampled for side in sides):
        return [_shares(fit, side) for side in sides], fit.specification.alternatives
    cells = np.concatenate([side.alternative_ids(fit).ravel() for side in sides])
    ids = pd.Index(cells).dropna().unique()
    return [_shares_by_id(fit, side, ids) for side in sides], ids


def _axes(fit: FittedModel, side: Side, by_case: bool) -> dict[str, object]:
    alternatives = fit.specification.alternatives
    if by_case:
        return {"case": side.data.cases.to_flat_index(), "alternative": alternatives}
    if side.sampled:
        raise ModelError(
            "Sampled alternatives differ from case to case, so their responses have no mean by "
            "position. Change some by their ids and use scenario(), or ask for each case's own."
        )
    return {"alternative": alternatives}
