"""Error against time for every simulator, on probabilities that are known exactly."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxmnp as jm
from benchmarks import one_factor, simulators_plot
from benchmarks.common import require, seconds
from jaxmnp.simulators.base import Simulator

ALTERNATIVES, DRAWS, CASES, SEEDS = (3, 6, 10, 25), (128, 1024), 256, 4
PLOT = Path("build/benchmarks/simulators.png")

_SIMULATORS = {
    "GHK": jm.GHK,
    "textbook GHK": partial(jm.GHK, ordering=False, tilting=False),
    "MaxUtility": jm.MaxUtility,
    "ErrorPartition": jm.ErrorPartition,
    "Stern": jm.Stern,
    "AcceptReject": jm.AcceptReject,
    "Clark": jm.Clark,
    "LogitKernel": jm.LogitKernel,
}


def measure(sample: one_factor.Sample, simulator: Simulator) -> tuple[float, float]:
    """Microseconds a probability, and the root mean square of the relative error."""
    times, errors = [], []
    for seed in range(SEEDS):
        loglik = jm.likelihood(sample.model, sample.data, simulator, seed=seed)
        theta = loglik.unconstrain(one_factor.PARAMS)
        call = partial(loglik.adapt(theta).per_case, theta)
        errors.append(np.exp(np.asarray(call())) / sample.exact - 1)
        times += [seconds(call) for _ in range(2)]
    return 1e6 * np.median(times) / CASES, np.sqrt(np.mean(np.square(errors)))


def _rows(alternatives: int) -> Iterator[tuple[int, str, int, float, float]]:
    probit = one_factor.sample(one_factor.PROBIT, CASES, alternatives)
    logit = one_factor.sample(one_factor.LOGIT, CASES, alternatives)
    for name, make in _SIMULATORS.items():
        sample = logit if make is jm.LogitKernel else probit
        # Clark's approximation uses no draws here, so once is enough.
        grid = DRAWS[:1] if make is jm.Clark else DRAWS
        cells = {draws: measure(sample, make(draws=draws)) for draws in grid}
        text = "".join(f"{time:11.1f}{error:9.1e}" for time, error in cells.values())
        print(f"{alternatives:3}  {name:16}{text}", flush=True)
        yield from ((alternatives, name, draws, *cell) for draws, cell in cells.items())


def run(plot: Path = PLOT) -> None:
    print(f"Simulators against exact probabilities: {CASES} cases, {SEEDS} seeds, float64")
    print("Microseconds a probability, and the root mean square of the relative error")
    print(f"{'J':>3}{'':18}" + "".join(f"{draws:14,} draws" for draws in DRAWS))
    with jax.enable_x64(True):
        rows = [row for alternatives in ALTERNATIVES for row in _rows(alternatives)]
    require("matplotlib")
    table = pd.DataFrame(rows, columns=["alternatives", "simulator", "draws", "time", "error"])
    simulators_plot.save(table, plot)
    print(f"The plot is in {plot}.")
