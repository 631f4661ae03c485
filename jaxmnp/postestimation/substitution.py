"""Shares, and how they respond: scenarios, elasticities, marginal effects and diversion.

Each returns a frame with an `estimate`, its standard error `bse`, and the `lower` and `upper` ends
of an interval of level 1 - `alpha`. Sums over cases use the data's weights.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmnp.data import ChoiceData, Design
from jaxmnp.errors import ModelError
from jaxmnp.postestimation.precision import Statistic, simulated
from jaxmnp.postestimation.prediction import Prediction
from jaxmnp.postestimation.sides import Side, both_sides

if TYPE_CHECKING:
    from jaxmnp.results.result import Result


def _estimates(
    fit: "Result", statistic: Statistic, side: Side, index: pd.Index, alpha: float
) -> pd.DataFrame:
    return simulated(fit, statistic, fit._predictor().cells(side.design))[0].table(index, alpha)


def labels(*levels: tuple[str, object]) -> pd.Index:
    """The index of a table with these named axes."""
    names, values = zip(*levels, strict=True)
    if len(levels) == 1:
        return pd.Index(values[0], name=names[0], tupleize_cols=False)
    return pd.MultiIndex.from_product(values, names=names)


def _collect(
    fit: "Result",
    side: Side,
    quantities: Callable[[Prediction], tuple[np.ndarray, ...]],
    by_case: bool = False,
    tangent: Design | None = None,
) -> Callable[[np.ndarray, int, int], list[np.ndarray]]:
    """Some quantities for each row of parameters: of each case, or their weighted means."""
    weight = side.design.weight / side.design.weight.sum()

    def collect(rows: np.ndarray, draws: int, number: int) -> list[np.ndarray]:
        totals: list[np.ndarray] = []
        for part in fit._predictor()(side.design, rows, draws, tangent, number, side.places):
            found, lead = quantities(part), (len(rows), len(weight))[: 1 + by_case]
            totals = totals or [np.zeros((*lead, *x.shape[1:])) for x in found]
            for total, x in zip(totals, found, strict=True):
                if by_case:
                    total[part.row, part.cases] = x
                else:
                    total[part.row] += np.tensordot(weight[part.cases], x, 1)
        return totals

    return collect


def _shares(fit: "Result", side: Side, by_case: bool = False) -> Statistic:
    collect = _collect(fit, side, lambda part: (part.probabilities,), by_case)
    return lambda *given: collect(*given)[0]


def _shares_by_id(fit: "Result", side: Side, ids: pd.Index) -> Statistic:
    """For sampled alternatives, which have a different place in each case."""
    weight = side.design.weight[:, None] / side.design.weight.sum()
    codes = ids.get_indexer(side.own_ids(fit).ravel()).reshape(side.design.available.shape)

    def statistic(rows: np.ndarray, draws: int, number: int) -> Float[np.ndarray, "S ids"]:
        totals = np.zeros((len(rows), len(ids) + 1))
        for part in fit._predictor()(side.design, rows, draws, None, number, side.places):
            np.add.at(totals[part.row], codes[part.cases], weight[part.cases] * part.probabilities)
        return totals[:, :-1]

    return statistic


def _mean_shares(fit: "Result", *sides: Side) -> tuple[list[Statistic], tuple[str, object]]:
    """Those of each side, and their axis."""
    if not any(side.sampled for side in sides):
        return [_shares(fit, side) for side in sides], _axes(fit, sides[0], False)[0]
    ids = pd.Index(np.concatenate([side.own_ids(fit).ravel() for side in sides])).dropna().unique()
    return [_shares_by_id(fit, side, ids) for side in sides], ("alternative", ids)


def _axes(fit: "Result", side: Side, by_case: bool) -> list[tuple[str, object]]:
    if side.sampled and not by_case:
        raise ModelError(
            "Sampled alternatives differ from case to case, so their responses have no mean by "
            "place. Change some by their ids and use scenario(), or ask for each case's own."
        )
    cases = [("case", side.data.cases.to_flat_index())] if by_case else []
    return [*cases, ("alternative", fit._specification.alternatives)]


def shares(
    fit: "Result", data: ChoiceData | None = None, *, by_case: bool = False, alpha: float = 0.05
) -> pd.DataFrame:
    """Each alternative's share of the data, or with `by_case` its probability in each case."""
    fit = fit._among(data)
    side = Side.of(fit, data)
    if by_case:
        return _estimates(
            fit, _shares(fit, side, True), side, labels(*_axes(fit, side, True)), alpha
        )
    (statistic,), axis = _mean_shares(fit, side)
    return _estimates(fit, statistic, side, labels(axis), alpha)


def scenario(
    fit: "Result", data: ChoiceData, baseline: ChoiceData | None = None, *, alpha: float = 0.05
) -> pd.DataFrame:
    """The change in each share from the `baseline`, by default the data of the fit, to `data`.

    The frame also has the shares themselves, as `baseline` and `scenario`. If both sides have the
    same cases, they are matched by id and use the same weights.
    """
    fit = fit._among(baseline, data)
    old, new = both_sides(fit, data, baseline)
    statistics, axis = _mean_shares(fit, old, new)

    def statistic(rows: np.ndarray, draws: int, number: int) -> np.ndarray:
        before, after = (each(rows, draws, number) for each in statistics)
        return np.stack([before, after - before], axis=1)

    found = _estimates(fit, statistic, old, labels(("part", ["baseline", "change"]), axis), alpha)
    before, change = found.loc["baseline"]["estimate"], found.loc["change"]
    return pd.concat(
        [before.rename("baseline"), (before + change["estimate"]).rename("scenario"), change],
        axis=1,
    )


def _response(
    fit: "Result",
    variable: str,
    data: ChoiceData | None,
    by_case: bool,
    alpha: float,
    relative: bool,
) -> pd.DataFrame:
    fit = fit._among(data)
    side = Side.of(fit, data)
    tangent = fit._encoding.slopes(side.data, variable, relative)
    of_case = fit._encoding.of_case(fit.data, variable)

    def quantities(part: Prediction) -> tuple[np.ndarray, np.ndarray]:
        changes = part.changes.sum(axis=2, keepdims=True) if of_case else part.changes[..., :-1]
        return changes, part.probabilities[..., None]

    def statistic(rows: np.ndarray, draws: int, number: int) -> np.ndarray:
        changes, levels = _collect(fit, side, quantities, by_case, tangent)(rows, draws, number)
        return changes / levels if relative else changes

    changed = [] if of_case else [("changed", fit._specification.alternatives)]
    return _estimates(fit, statistic, side, labels(*_axes(fit, side, by_case), *changed), alpha)


def elasticities(
    fit: "Result",
    variable: str,
    data: ChoiceData | None = None,
    *,
    by_case: bool = False,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """The percentage change in each `alternative`'s share when the variable rises by 1% for the
    `changed` alternative, in every case. A variable of the case has no `changed` level.

    The variable is a column of the data; derivatives go through the formula's transforms.
    """
    return _response(fit, variable, data, by_case, alpha, relative=True)


def marginal_effects(
    fit: "Result",
    variable: str,
    data: ChoiceData | None = None,
    *,
    by_case: bool = False,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """The mean change in each probability for a unit of the variable; see `elasticities`."""
    return _response(fit, variable, data, by_case, alpha, relative=False)


def diversion_ratios(
    fit: "Result",
    variable: str | None = None,
    data: ChoiceData | None = None,
    *,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """Of the share that the `changed` alternative loses, the part that each `alternative` gains.

    The loss comes from a small rise in the variable, or without one, from closing the alternative.
    """
    fit = fit._among(data)
    side, alternatives = Side.of(fit, data), fit._specification.alternatives
    own, tangent = np.eye(len(alternatives), dtype=bool), None
    if variable is not None:
        tangent = fit._encoding.slopes(side.data, variable, False)
        if fit._encoding.of_case(fit.data, variable):
            raise ModelError(
                f"{variable!r} is the same for all of a case's alternatives, so it diverts nothing "
                "from one of them. Name a variable such as the price, or leave it out."
            )

    def closing(alternative: np.ndarray) -> Side:
        # Where it is the only alternative, it has nowhere to go.
        available = side.design.available
        alone = available.sum(axis=1, keepdims=True) == 1
        return side._replace(
            design=side.design._replace(available=available & (alone | ~alternative))
        )

    def statistic(rows: np.ndarray, draws: int, number: int) -> np.ndarray:
        if tangent is not None:
            slopes = _collect(fit, side, lambda part: (part.changes[..., :-1],), False, tangent)
            (changes,) = slopes(rows, draws, number)
        else:
            before = _shares(fit, side)(rows, draws, number)
            after = [_shares(fit, closing(each))(rows, draws, number) for each in own]
            changes = np.stack(after, axis=2) - before[..., None]
        return (-changes / changes[:, own][:, None])[:, ~own]

    index = labels(*_axes(fit, side, False), ("changed", alternatives))[~own.ravel()]
    return _estimates(fit, statistic, side, index, alpha)
