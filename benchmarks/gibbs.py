"""Gibbs sampling on detergent, against R's MNP and bayesm: the cost of a sweep, and of an ESS."""

import io
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxmnp as jm
from benchmarks.common import detergent_frame, read_detergent, run_r
from jaxmnp.postestimation.mcmc_diagnostics import ess_bulk

SWEEPS, TARGET = 20_000, 4

_SETUP = (
    "a <- commandArgs(TRUE); d <- read.csv(a[1]); n <- as.integer(a[2]); set.seed(1); "
    "b <- c('EraPlus', 'Solo', 'Surf', 'Tide', 'Wisk', 'All'); p <- d[paste0(b, 'Price')]; "
)
_REPORT = "; cat(t, sum(gc()[, 6]), '\\n'); write.csv(x[-seq_len(n / 5), ], row.names = FALSE)"
# Each has its own default prior, on the scale where the first difference has variance 1.
PEERS = {
    "MNP": "d$choice <- factor(d$choice); names(p) <- b; t <- system.time(r <- mnp(choice ~ 1, "
    "choiceX = list(All = AllPrice, EraPlus = EraPlusPrice, Solo = SoloPrice, Surf = SurfPrice, "
    "Tide = TidePrice, Wisk = WiskPrice), cXnames = 'price', data = d, n.draws = n, "
    "trace = FALSE))[['elapsed']]; x <- r$param",
    "bayesm": "X <- createX(6, 1, NULL, as.matrix(p), NULL, DIFF = TRUE, base = 6); "
    "t <- system.time(capture.output(r <- rmnpGibbs(list(p = 6, y = match(d$choice, b), X = X), "
    "Mcmc = list(R = n))))[['elapsed']]; s <- r$sigmadraw[, 1]; "
    "x <- cbind(r$betadraw / sqrt(s), r$sigmadraw / s)",
}


def peer(package: str, frame: pd.DataFrame) -> tuple[float, float, float]:
    """The seconds that one chain of `SWEEPS` takes, its smallest bulk ESS, and R's peak MB."""
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder) / "data.csv", index=False)
        first, rest = run_r(package, _SETUP + PEERS[package] + _REPORT, path, SWEEPS).split("\n", 1)
    seconds, megabytes = map(float, first.split())
    draws = pd.read_csv(io.StringIO(rest)).to_numpy()[None]
    return seconds, np.nanmin(ess_bulk(draws)), megabytes


def _ours(data: jm.ChoiceData, method: jm.Gibbs) -> tuple[float, jm.Posterior]:
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.FitWarning)
        fit = jm.fit(jm.Probit("price"), data, method, progress=False)
    return time.perf_counter() - start, fit


def run() -> None:
    for package in PEERS:
        run_r(package, "invisible()")
    frame = detergent_frame()
    data, rows = read_detergent(frame), {}
    for name, accelerate in [("jaxmnp, as published", False), ("jaxmnp, accelerated", True)]:
        _ours(data, jm.Gibbs(chains=1, draws=10, accelerate=accelerate))
        draws = SWEEPS // (1 + 3 * accelerate)
        settings = dict(draws=draws * 4 // 5, warmup=draws // 5, accelerate=accelerate)
        warm, fit = _ours(data, jm.Gibbs(chains=1, **settings))
        rows[name] = (warm / draws, fit.diagnostics["ess_bulk"].min() / warm)
    for package in PEERS:
        taken, ess, _ = peer(package, frame)
        rows[f"R {package}"] = (taken / SWEEPS, ess / taken)

    print("Gibbs on detergent: one chain on one core, without compilation")
    print(f"{'':24}{'ms a sweep':>12}{'smallest bulk ESS a second':>30}")
    for name, (sweep, rate) in rows.items():
        print(f"{name:24}{1e3 * sweep:12.2f}{rate:30.2f}")
    ratio = min(rows[f"R {package}"][0] for package in PEERS) / rows["jaxmnp, as published"][0]
    print(
        f"The published sweep is {ratio:.1f} times as fast as R's faster; the target is {TARGET}."
    )
