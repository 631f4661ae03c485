"""The log-likelihood of data that a fit has not seen."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.special import logsumexp

from jaxmnp import validation
from jaxmnp.data import ChoiceData, Design, canonical_order
from jaxmnp.engine.base import Shared
from jaxmnp.engine.evaluator import Evaluator
from jaxmnp.numerics.devices import computing
from jaxmnp.postestimation.fitted import FittedModel
from jaxmnp.runtime.progress import reported

# Draws for each decision maker, which the rows of parameters share out.
_DRAWS = 4096
# The fewest draws for one row, below which quasi-random points lose their advantage.
_FEWEST_DRAWS = 64
# Independent replicates, whose scatter gives the simulation error.
_REPLICATES = 4
# The draws of a posterior to average over, as many as `predict` uses by default.
POSTERIOR_DRAWS = 128


class LogLikelihood(float):
    """A log-likelihood, as a number that also has its simulation error and its terms.

    Attributes:
        simulation_error: The number's standard error as an estimate of the exact value.
        contributions: The log probability of each case, or of each person's choices, unweighted.
    """

    simulation_error: float
    contributions: pd.Series


def adapted_evaluator(
    fit: FittedModel,
    design: Design,
    panel: Int[np.ndarray, " N"] | None,
    draws: int,
    rng: np.random.Generator,
    **options: Any,
) -> tuple[Evaluator, Shared]:
    """An evaluator whose draws suit the estimate, and what its blocks share at the estimate."""
    order = canonical_order(design, panel)
    evaluator = Evaluator.build(
        fit.specification, fit.encoding.layout, design, order=order, panel=panel, **options
    )
    values = fit.specification.values(fit.params)
    with computing():
        points = evaluator.points(draws, rng)
        return evaluator.adapted(values, points), evaluator.shared(values, points)


def sequence_logs(
    fit: FittedModel,
    design: Design,
    panel: Int[np.ndarray, " N"] | None,
    rows: Float[np.ndarray, "S P"],
    draws: int,
    rng: np.random.Generator,
) -> tuple[Float[np.ndarray, "S people"], Int[np.ndarray, " people"]]:
    """The log probability of each person's choices under each row, and one case of each person."""
    specification = fit.specification
    evaluator, _ = adapted_evaluator(fit, design, panel, _DRAWS, rng)
    with computing():
        logs = [
            evaluator.log_probabilities(specification.values(row), evaluator.points(draws, rng))
            for row in rows
        ]
    return np.array(logs), evaluator.first_cases


@reported("Computing the log-likelihood")
def log_likelihood(fit: FittedModel, data: ChoiceData | None, seed: int) -> LogLikelihood:
    """The weighted log-likelihood of some data; for a posterior, the log predictive density."""
    fit = fit.with_alternatives_of(data)
    data, design = fit.encode_choices(data)
    panel = fit.specification.panel(data)
    if panel is None:
        decision_maker = np.arange(len(data))
        ids = data.cases
    else:
        decision_maker, ids = fit.specification.decision_makers(data)
    rows = fit.predictive_rows(POSTERIOR_DRAWS)
    rows_per_replicate = max(len(rows) // _REPLICATES, 1)
    rows = np.resize(rows, (rows_per_replicate * _REPLICATES, rows.shape[1]))
    draws = max(_FEWEST_DRAWS, _DRAWS // len(rows))
    rng = validation.generator(seed, "held out")
    logs, cases = sequence_logs(fit, design, panel, rows, draws, rng)
    replicates = logsumexp(np.reshape(logs, (_REPLICATES, -1, len(cases))), axis=1)
    contributions = logsumexp(replicates, axis=0) - np.log(len(rows))
    weight = design.weight[cases]
    if rows_per_replicate > 1:
        # Decision makers share a posterior's draws, so their errors are correlated.
        variance = np.var(replicates @ weight, ddof=1)
    else:
        variance = weight**2 @ replicates.var(axis=0, ddof=1)
    total = LogLikelihood(weight @ contributions)
    total.simulation_error = float(np.sqrt(variance / _REPLICATES))
    total.contributions = pd.Series(contributions[np.argsort(decision_maker[cases])], ids)
    return total
