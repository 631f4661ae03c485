"""The headline table: whole first fits with default settings, and GHK, each beside its peer."""

import tempfile
from collections.abc import Callable
from functools import cache, partial

from benchmarks import ghk, gibbs, whole_fit
from benchmarks.common import Missing, Side, detergent_frame, require, run_r

# Our side, the peer's, and how many times as fast ours is.
Comparison = tuple[Side, Side, float]


@cache
def _peer(task: str, peer: str) -> whole_fit.Measurement:
    require(peer)
    return whole_fit.measure(task, peer, show=False)


def _fits(task: str, peer: str, seeds: int = 1, cached: bool = False) -> Comparison:
    """Ours is the fit of median time among the seeds."""
    theirs = _peer(task, peer)
    with tempfile.TemporaryDirectory() as folder:
        fit = partial(
            whole_fit.measure, task, "jaxmnp", show=False, cache=folder if cached else None
        )
        if cached:
            fit()
        fits = sorted((fit(seed=seed) for seed in range(seeds)), key=lambda each: each.seconds)
    ours = fits[seeds // 2]
    maximum = whole_fit.TASKS[task][1]
    sides = (Side(fit.seconds, abs(fit.llf - maximum), fit.megabytes) for fit in (ours, theirs))
    return *sides, theirs.seconds / ours.seconds


def _posterior() -> Comparison:
    run_r("MNP", "invisible()")
    ours = whole_fit.measure("detergent", "jaxmnp, Gibbs", show=False)
    seconds, ess, megabytes = gibbs.peer("MNP", detergent_frame())
    sides = (
        Side(ours.seconds, ours.draws**-0.5, ours.megabytes),
        Side(seconds, ess**-0.5, megabytes),
    )
    return *sides, (ours.draws / ours.seconds) / (ess / seconds)


# Each comparison, and its peer.
ROWS: dict[str, tuple[Callable[[], Comparison], str]] = {
    "detergent, full probit": (partial(_fits, "detergent", "pybhatlib", 5), "pybhatlib"),
    "  with the cache": (partial(_fits, "detergent", "pybhatlib", 5, True), "pybhatlib"),
    "Electricity, panel logit": (partial(_fits, "electricity", "xlogit", 5), "xlogit"),
    "  also with the cache": (partial(_fits, "electricity", "xlogit", 5, True), "xlogit"),
    "TravelMode, plain logit": (partial(_fits, "travelmode", "xlogit"), "xlogit"),
    "400,000 cases, logit": (partial(_fits, "many trips", "xlogit"), "xlogit"),
    "detergent posterior": (_posterior, "R MNP"),
    "GHK value and gradient": (ghk.compare, "R bayesm"),
}


def run() -> None:
    print(
        "First fits in new processes, and GHK when warm. The error is in the log-likelihood. For "
        "the posterior\nit is the worst mean's Monte Carlo error in standard deviations, and the "
        "ratio is of bulk ESS a second."
    )
    print(f"{'':26}{'':11}{Side.HEADER}{'times as fast':>15}")
    for title, (compare, peer) in ROWS.items():
        try:
            ours, theirs, ratio = compare()
        except Missing as missing:
            print(f"{title:26}skipped. {missing}")
            continue
        print(f"{title:26}{'jaxmnp':11}{ours}{ratio:15.3g}")
        print(f"{'':26}{peer:11}{theirs}", flush=True)
