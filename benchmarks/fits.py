"""Whole fits with default settings: what compiling costs, and how far the seed moves the answer."""

import time

import jax
import numpy as np

import jaxmnp as jm
from benchmarks.common import detergent_frame, read_detergent, travelmode_frame

SEEDS = 5


def _row(name: str, model: jm.Probit, data: jm.ChoiceData) -> None:
    jax.clear_caches()
    fits, times = [], []
    for seed in [0, *range(SEEDS)]:
        start = time.perf_counter()
        fits.append(jm.fit(model, data, seed=seed, progress=False))
        times.append(time.perf_counter() - start)
    spread = np.std([fit.llf for fit in fits[1:]], ddof=1)
    stated = np.mean([fit.simulation_error for fit in fits[1:]])
    moves = (np.std([fit.params for fit in fits[1:]], axis=0, ddof=1) / fits[0].bse).max()
    print(
        f"{name:12}{times[0]:9.1f}{np.median(times[1:]):9.1f}{spread:12.4f}{stated:12.4f}"
        f"{moves:16.3f}",
        flush=True,
    )


def run() -> None:
    print(f"Full-covariance probits with standard errors; spreads are over {SEEDS} seeds")
    print(
        f"{'':12}{'first, s':>9}{'next, s':>9}{'llf spread':>12}{'stated':>12}{'moves, s.e.':>16}"
    )
    frame = travelmode_frame()
    data = jm.read_long(frame, case="individual", alternative="mode", choice="choice")
    _row("TravelMode", jm.Probit("gcost + wait | income"), data)
    _row("detergent", jm.Probit("price"), read_detergent(detergent_frame()))
