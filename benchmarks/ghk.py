"""GHK's value and gradient, against the value alone from `llmnp` in R's bayesm."""

import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxmnp as jm
from benchmarks.common import BRANDS, detergent_frame, read_detergent, run_r, seconds

DRAWS, ROUNDS, TARGET = 256, 7, 10

# bayesm takes the last alternative as the base. The first call warms it up.
_PEER = (
    "a <- commandArgs(TRUE); d <- as.matrix(read.csv(a[1])); p <- as.numeric(a[-(1:3)]); "
    "set.seed(as.integer(a[2])); r <- as.integer(a[3]); "
    "X <- createX(6, 1, NULL, d[, 2:7], NULL, DIFF = TRUE, base = 6); "
    "f <- function() llmnp(p[1:6], matrix(p[-(1:6)], 5), X, d[, 1], r); invisible(f()); "
    "t <- system.time(v <- f())[['elapsed']]; cat(sprintf('%.4f', c(t, v)))"
)


def run() -> float:
    run_r("bayesm", "invisible()")
    frame, model = detergent_frame(), jm.Probit("price")
    data = read_detergent(frame)
    fit = jm.fit(model, data, progress=False)
    order = [*BRANDS[1:], BRANDS[0]]
    table = frame[[f"{brand}Price" for brand in order]].copy()
    table.insert(0, "y", frame["choice"].map(order.index) + 1)
    point = [*fit.params[:6], *fit.error_covariance.to_numpy().ravel()]

    function = jax.jit(lambda loglik, theta: jax.value_and_grad(loglik)(theta))
    ours, theirs = [], []
    with tempfile.TemporaryDirectory() as folder, jax.enable_x64(True):
        table.to_csv(path := Path(folder) / "data.csv", index=False)
        # The two take turns, so that a change in the machine's speed falls on both.
        for seed in range(ROUNDS):
            loglik = jm.likelihood(model, data, jm.GHK(draws=DRAWS), seed=seed)
            theta = loglik.unconstrain(fit.params)
            loglik = loglik.adapt(theta)
            value = float(function(loglik, theta)[0])
            times = [seconds(lambda f=loglik, x=theta: function(f, x)) for _ in range(9)]
            ours.append((np.median(times), value))
            theirs.append(
                tuple(map(float, run_r("bayesm", _PEER, path, seed, DRAWS, *point).split()))
            )

    print(f"GHK on detergent at its maximum: {len(data):,} cases, {DRAWS} draws, float64")
    print(f"{'':28}{'ms':>8}{'error in log-likelihood':>26}")
    for name, rows in [("jaxmnp, value and gradient", ours), ("bayesm llmnp, value", theirs)]:
        times, values = np.transpose(rows)
        error = np.sqrt(np.mean((values - fit.llf) ** 2))
        print(f"{name:28}{1e3 * np.median(times):8.1f}{error:26.3f}")
    ratios = np.array(theirs)[:, 0] / np.array(ours)[:, 0]
    print(
        f"jaxmnp is {np.median(ratios):.1f} times as fast (median of {ROUNDS} rounds, from "
        f"{ratios.min():.1f} to {ratios.max():.1f}); the target is {TARGET}."
    )
    return float(np.median(ratios))
