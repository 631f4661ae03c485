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
from jaxmnp.results.prediction import DRAWS, Prediction
from jaxmnp.results.uncertainty import table

if TYPE_CHECKING:
    from jaxmnp.results.result import Result

# From rows of parameters and a number of draws, to a result for each row.
Statistic = Callable[[Float[np.ndarray, "S P"], int], Float[np.ndarray, "S *shape"]]

# Standard errors need few draws, since all rows share them: about this many in all, if they can.
_ROUGH_DRAWS = 2**25
POSTERIOR_DRAWS = 400


def estimates(
    fit: "Result", statistic: Statistic, design: Design, index: pd.Index, alpha: float
) -> pd.DataFrame:
    """The statistic on many draws at the estimate, and on fewer around it."""
    spread = fit._spread(POSTERIOR_DRAWS)
    room = _ROUGH_DRAWS // (len(spread.rows) * int(design.available.sum()))
    rough = int(np.clip(2 ** room.bit_length() // 2, 32, DRAWS))
    with np.errstate(all="ignore"):
        values = statistic(spread.rows, rough)
        fine = statistic(spread.rows[:1], DRAWS) if rough < DRAWS else None
    return table(spread, values, index, alpha, fine)


def labels(*levels: tuple[str, object]) -> pd.Index:
    """The index of a table with these named axes."""
    names, values = zip(*levels, strict=True)
    if len(levels) == 1:
        return pd.Index(values[0], name=names[0], tupleize_cols=False)
    return pd.MultiIndex.from_product(values, names=names)


def _collect(
    fit: "Result",
    design: Design,
    quantities: Callable[[Prediction], tuple[np.ndarray, ...]],
    by_case: bool = False,
    tangent: Design | None = None,
) -> Callable[[np.ndarray, int], list[np.ndarray]]:
    """Some quantities for each row of parameters: of each case, or their weighted means."""
    weight = design.weight / design.weight.sum()

    def collect(rows: np.ndarray, draws: int) -> list[np.ndarray]:
        totals: list[np.ndarray] = []
        for part in fit._predictor()(design, rows, draws, tangent):
            found, lead = quantities(part), (len(rows), len(weight))[: 1 + by_case]
            totals = totals or [np.zeros((*lead, *x.shape[1:])) for x in found]
            for total, x in zip(totals, found, strict=True):
                if by_case:
                    total[part.row, part.cases] = x
                else:
                    total[part.row] += np.tensordot(weight[part.cases], x, 1)
        return totals

    return collect


def _shares(fit: "Result", design: Design, by_case: bool = False) -> Statistic:
    collect = _collect(fit, design, lambda part: (part.probabilities,), by_case)
    return lambda rows, draws: collect(rows, draws)[0]


def _axes(fit: "Result", data: ChoiceData, by_case: bool) -> list[tuple[str, object]]:
    cases = [("case", data.cases.to_flat_index())] * by_case
    return [*cases, ("alternative", fit._specification.alternatives)]


def shares(
    fit: "Result", data: ChoiceData | None = None, *, by_case: bool = False, alpha: float = 0.05
) -> pd.DataFrame:
    """Each alternative's share of the data, or with `by_case` its probability in each case."""
    data, design = fit._encoded(data)
    return estimates(
        fit, _shares(fit, design, by_case), design, labels(*_axes(fit, data, by_case)), alpha
    )


def scenario(
    fit: "Result", data: ChoiceData, baseline: ChoiceData | None = None, *, alpha: float = 0.05
) -> pd.DataFrame:
    """The change in each share from the `baseline`, by default the data of the fit, to `data`.

    The frame also has the shares themselves, as `baseline` and `scenario`.
    """
    (data, new), old = fit._encoded(data), fit._encoded(baseline)[1]

    def statistic(rows: np.ndarray, draws: int) -> np.ndarray:
        before, after = (_shares(fit, design)(rows, draws) for design in (old, new))
        return np.stack([before, after - before], axis=1)

    index = labels(("part", ["baseline", "change"]), *_axes(fit, data, False))
    found = estimates(fit, statistic, old, index, alpha)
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
    data, design = fit._encoded(data)
    tangent, of_case = fit._encoding.slopes(data, variable, relative)

    def quantities(part: Prediction) -> tuple[np.ndarray, np.ndarray]:
        changes = part.changes.sum(axis=2, keepdims=True) if of_case else part.changes[..., :-1]
        return changes, part.probabilities[..., None]

    def statistic(rows: np.ndarray, draws: int) -> np.ndarray:
        changes, levels = _collect(fit, design, quantities, by_case, tangent)(rows, draws)
        return changes / levels if relative else changes

    changed = [("changed", fit._specification.alternatives)] * (not of_case)
    return estimates(fit, statistic, design, labels(*_axes(fit, data, by_case), *changed), alpha)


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
    (data, design), alternatives = fit._encoded(data), fit._specification.alternatives
    own, tangent = np.eye(len(alternatives), dtype=bool), None
    if variable is not None:
        tangent, of_case = fit._encoding.slopes(data, variable, False)
        if of_case:
            raise ModelError(
                f"{variable!r} is the same for all of a case's alternatives, so it diverts nothing "
                "from one of them. Name a variable such as the price, or leave it out."
            )

    def statistic(rows: np.ndarray, draws: int) -> np.ndarray:
        if tangent is not None:
            slopes = _collect(fit, design, lambda part: (part.changes[..., :-1],), False, tangent)
            (changes,) = slopes(rows, draws)
        else:
            # Where it is the only alternative, it has nowhere to go.
            alone, before = (
                design.available.sum(axis=1, keepdims=True) == 1,
                _shares(fit, design)(rows, draws),
            )
            closed = (design._replace(available=design.available & (alone | ~k)) for k in own)
            changes = np.stack(
                [_shares(fit, each)(rows, draws) - before for each in closed], axis=2
            )
        return (-changes / changes[:, own][:, None])[:, ~own]

    index = labels(*_axes(fit, data, False), ("changed", alternatives))[~own.ravel()]
    return estimates(fit, statistic, design, index, alpha)
