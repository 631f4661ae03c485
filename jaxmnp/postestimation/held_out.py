"""The log-likelihood of data that a fit has not seen."""

from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.special import logsumexp

from jaxmnp import validation
from jaxmnp.data import ChoiceData, Design, canonical_order
from jaxmnp.engine import base as engine
from jaxmnp.engine import evaluator as probabilities
from jaxmnp.engine.evaluator import Shared
from jaxmnp.numerics.devices import computing
from jaxmnp.numerics.qmc import make_points
from jaxmnp.runtime.blocks import gather_blocks
from jaxmnp.simulators.base import Simulator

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
    simulator: Simulator | None = None,
) -> tuple[Float[np.ndarray, "S people"], Int[np.ndarray, " people"]]:
    """The log probability of each person's choices under each row, and one case of each person."""
    specification, logs = fit._specification, []
    simulator = engine.choose(simulator, specification)
    width = max(1, int(design.available.sum(axis=1).max()) - 1)
    given = (fit._encoding.layout, simulator, width, canonical_order(design, panel), panel)
    joined, units = probabilities.arrange(specification, *given)
    with computing():
        shared = [
            Shared(joined, jax.tree.map(lambda x: x[None], specification.values(row)))
            for row in (fit._params, *rows)
        ]
        pilot = make_points(simulator.points, joined.dimension, _DRAWS, rng)
        blocks = joined.blocks(design, units)
        blocks = probabilities.planned(shared[0]._replace(points=pilot), blocks)
        for own in shared[1:]:
            points = make_points(simulator.points, joined.dimension, simulator.draws or draws, rng)
            found = gather_blocks(
                probabilities.log_probabilities, own._replace(points=points), blocks
            )
            logs.append(found[units.first])
    return np.array(logs), units.cases[..., 0][units.first]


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
