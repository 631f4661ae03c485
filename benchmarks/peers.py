"""The headline table: whole first fits with default settings, and GHK, each beside its peer."""

from collections.abc import Callable
from functools import partial

from benchmarks import ghk, gibbs, whole_fit
from benchmarks.common import Missing, Side, detergent_frame, require, run_r

# Our side, the peer's, and how many times as fast ours is.
Comparison = tuple[Side, Side, float]


def _fits(task: str, peer: str) -> Comparison:
    require(peer)
    maximum = whole_fit.TASKS[task][1]
    ours, theirs = (whole_fit.measure(task, name, show=False) for name in ("jaxmnp", peer))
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


# With the peer, the ratio to reach, and the goal.
ROWS: dict[str, tuple[Callable[[], Comparison], str, str]] = {
    "detergent, full probit": (partial(_fits, "detergent", "pybhatlib"), "pybhatlib", "6, 20"),
    "Electricity, panel logit": (partial(_fits, "electricity", "xlogit"), "xlogit", "4, 15"),
    "detergent posterior": (_posterior, "R MNP", "10, 100"),
    "GHK value and gradient": (ghk.compare, "R bayesm", f"{ghk.TARGET}, 25"),
    "TravelMode, plain logit": (partial(_fits, "travelmode", "xlogit"), "xlogit", ""),
}


def run() -> None:
    print(
        "First fits in new processes, and GHK when warm. The error is in the log-likelihood. For "
        "the posterior\nit is the worst mean's Monte Carlo error in standard deviations, and the "
        "ratio is of bulk ESS a second."
    )
    print(f"{'':26}{'':11}{Side.HEADER}{'times as fast':>15}{'target, goal':>14}")
    for title, (compare, peer, aims) in ROWS.items():
        try:
            ours, theirs, ratio = compare()
        except Missing as missing:
            print(f"{title:26}skipped. {missing}")
            continue
        print(f"{title:26}{'jaxmnp':11}{ours}{ratio:15.3g}{aims:>14}")
        print(f"{'':26}{peer:11}{theirs}", flush=True)
