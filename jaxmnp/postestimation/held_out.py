"""The log-likelihood of data that a fit has not seen."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.special import logsumexp

from jaxmnp import validation
from jaxmnp.data import ChoiceData, Design, canonical_order
from jaxmnp.engine.evaluator import Evaluator
from jaxmnp.numerics.devices import computing
from jaxmnp.simulators.base import ProbabilityMethod

if TYPE_CHECKING:
    from jaxmnp.results.result import Result

_DRAWS, _REPLICATES, _POSTERIOR_DRAWS = 4096, 4, 128


class LogLikelihood(float):
    """A number, with what is known of it.

    Attributes:
        simulation_error: Its standard error as an estimate of the exact value.
        contributions: The log probability of each case, or of each person's choices, unweighted.
    """

    simulation_error: float
    contributions: pd.Series


def sequence_logs(
    fit: "Result",
    design: Design,
    panel: Int[np.ndarray, " N"] | None,
    rows: Float[np.ndarray, "S P"],
    draws: int,
    rng: np.random.Generator,
    simulator: ProbabilityMethod | None = None,
) -> tuple[Float[np.ndarray, "S people"], Int[np.ndarray, " people"]]:
    """The log probability of each person's choices under each row, and one case of each person."""
    specification = fit._specification
    order = canonical_order(design, panel)
    evaluator = Evaluator.build(
        specification, fit._encoding.layout, design, simulator, order=order, panel=panel
    )
    draws = evaluator.simulator.draws or draws
    with computing():
        pilot = evaluator.points(_DRAWS, rng)
        evaluator = evaluator.adapted(specification.values(fit._params), pilot)
        logs = [
            evaluator.log_probabilities(specification.values(row), evaluator.points(draws, rng))
            for row in rows
        ]
    return np.array(logs), evaluator.first_cases


def log_likelihood(
    fit: "Result", data: ChoiceData | None = None, *, seed: int = 0
) -> LogLikelihood:
    """The weighted log-likelihood of some data at the estimate; for a posterior, the log of the
    predictive probabilities. In a panel it is that of each person's whole sequence, as a newcomer.
    """
    fit = fit._among(data)
    (data, design), specification = fit._encoded(data, choices=True), fit._specification
    (owners, ids), panel = specification.owners(data), specification.panel(data)
    if panel is None:
        owners, ids = np.arange(len(data)), data.cases
    rows = fit._predictive(_POSTERIOR_DRAWS)
    rows = np.resize(rows, (max(len(rows) // _REPLICATES, 1) * _REPLICATES, rows.shape[1]))
    draws = max(64, _DRAWS // len(rows))
    logs, cases = sequence_logs(
        fit, design, panel, rows, draws, validation.generator(seed, "held out")
    )
    replicates = logsumexp(np.reshape(logs, (_REPLICATES, -1, len(cases))), axis=1)
    each, weight = logsumexp(replicates, axis=0) - np.log(len(rows)), design.weight[cases]
    total = LogLikelihood(weight @ each)
    # Units have draws of their own, but share a posterior's parameters.
    variance = (
        np.var(replicates @ weight, ddof=1)
        if len(rows) > _REPLICATES
        else weight**2 @ replicates.var(axis=0, ddof=1)
    )
    total.simulation_error = float(np.sqrt(variance / _REPLICATES))
    total.contributions = pd.Series(each[np.argsort(owners[cases])], ids)
    return total
