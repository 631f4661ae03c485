"""Gibbs sampling on detergent, against R's MNP and bayesm: the cost of a sweep, and of an ESS.

`python -m benchmarks.gibbs` measures only what `jax.random` would add to a sweep.
"""

import io
import tempfile
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax

import jaxmnp as jm
from benchmarks.common import detergent_frame, read_detergent, run_r
from jaxmnp.estimators.gibbs import acceleration, setup
from jaxmnp.estimators.gibbs.posterior_density import State, Target
from jaxmnp.estimators.problem import prepare
from jaxmnp.numerics.devices import computing
from jaxmnp.numerics.qmc import fraction
from jaxmnp.numerics.random import Stream
from jaxmnp.postestimation.mcmc_diagnostics import ess_bulk
from jaxmnp.runtime.compilation import compiled

SWEEPS = 20_000
# How many times as fast as R's faster package the published sweep should be.
TARGET = 4
# The generators take turns, in many short rounds, so that both see the same load on the machine.
ROUNDS = 60
SWEEPS_A_ROUND = 40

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


class JaxStream(Stream):
    """`Stream`'s interface over `jax.random`, at its cheapest: one Threefry hash a uniform."""

    def fork(self, number: jax.typing.ArrayLike) -> "JaxStream":
        return JaxStream(jax.random.fold_in(self.key, number))

    def at(self, counter: jax.Array | np.ndarray) -> jax.Array:
        keys = jax.vmap(jax.random.fold_in, (None, 0))(self.key, jnp.ravel(counter))
        return fraction(keys[:, 0].reshape(counter.shape), jnp.result_type(float))


@compiled
def _sweeps(target: Target, state: State, stream: Stream, count: int) -> State:
    return lax.fori_loop(
        0, count, lambda k, s: acceleration.sweep(target, s, stream.fork(k)), state
    )


@computing()
def generators() -> None:
    """The processor time of a sweep, and of compiling it, with our generator and with JAX's."""
    problem = prepare(jm.Probit("price"), read_detergent(detergent_frame()))
    print("A sweep on detergent, in processor time")
    print(f"{'':14}{'ours, ms':>10}{'jax.random':>12}{'added, quartiles':>20}{'compiling, s':>16}")
    for name, accelerate in [("as published", False), ("accelerated", True)]:
        target = setup.make_target(problem, jm.NormalizedPrior(), accelerate)
        chains = setup.start_chains(problem, target, 1, np.random.default_rng(0))
        streams = [chains.streams[0], JaxStream(chains.streams[0].key)]
        seconds = np.zeros((1 + ROUNDS, len(streams)))
        for turn, k in np.ndindex(seconds.shape):
            start = time.process_time()
            jax.block_until_ready(_sweeps(target, chains.states[0], streams[k], SWEEPS_A_ROUND))
            seconds[turn, k] = time.process_time() - start
        compiling = "{:.1f}, {:.1f}".format(*seconds[0])
        ours, theirs = 1e3 * seconds[1:].T / SWEEPS_A_ROUND
        added = ", ".join(f"{q:.0%}" for q in np.quantile(theirs / ours - 1, [0.25, 0.5, 0.75]))
        print(
            f"{name:14}{np.median(ours):10.2f}{np.median(theirs):12.2f}{added:>20}{compiling:>16}"
        )


def run() -> None:
    generators()
    for package in PEERS:
        run_r(package, "invisible()")
    frame = detergent_frame()
    data = read_detergent(frame)
    rows = {}
    for name, accelerate in [("jaxmnp, as published", False), ("jaxmnp, accelerated", True)]:
        _ours(data, jm.Gibbs(chains=1, draws=10, accelerate=accelerate))
        draws = SWEEPS // 4 if accelerate else SWEEPS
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


if __name__ == "__main__":
    generators()
