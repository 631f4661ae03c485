"""GHK's value and gradient, against the value alone from `llmnp` in R's bayesm."""

import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxmnp as jm
from benchmarks.common import BRANDS, Side, detergent_frame, read_detergent, run_r, seconds
from benchmarks.contenders import peak_megabytes

DRAWS, ROUNDS, TARGET = 256, 7, 10

# bayesm takes the last alternative as the base. The first call warms it up.
_PEER = (
    "a <- commandArgs(TRUE); d <- as.matrix(read.csv(a[1])); p <- as.numeric(a[-(1:3)]); "
    "set.seed(as.integer(a[2])); r <- as.integer(a[3]); "
    "X <- createX(6, 1, NULL, d[, 2:7], NULL, DIFF = TRUE, base = 6); "
    "f <- function() llmnp(p[1:6], matrix(p[-(1:6)], 5), X, d[, 1], r); invisible(f()); "
    "t <- system.time(v <- f())[['elapsed']]; cat(sprintf('%.4f', c(t, v, sum(gc()[, 6]))))"
)


def compare() -> tuple[Side, Side, float]:
    """Our side, bayesm's, and the median ratio of their times. Our memory includes a fit's."""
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
            ours.append((np.median(times), value, peak_megabytes()))
            theirs.append(
                tuple(map(float, run_r("bayesm", _PEER, path, seed, DRAWS, *point).split()))
            )

    def side(rows: list[tuple]) -> Side:
        times, values, megabytes = np.transpose(rows)
        return Side(np.median(times), np.sqrt(np.mean((values - fit.llf) ** 2)), megabytes.max())

    return side(ours), side(theirs), float(np.median(np.array(theirs)[:, 0] / np.array(ours)[:, 0]))


def run() -> None:
    ours, theirs, ratio = compare()
    print(f"GHK on detergent at its maximum, with {DRAWS} draws, in float64\n{'':28}{Side.HEADER}")
    print(f"{'jaxmnp, value and gradient':28}{ours}\n{'bayesm llmnp, value':28}{theirs}")
    print(f"jaxmnp is {ratio:.1f} times as fast (median of {ROUNDS}); the target is {TARGET}.")
