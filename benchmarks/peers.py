"""The headline table: whole first fits with default settings, and GHK, each beside its peer."""

from benchmarks import ghk, gibbs, whole_fit
from benchmarks.common import detergent_frame, require, run_r


def run() -> None:
    for package in ("pybhatlib", "xlogit"):
        require(package)
    run_r("MNP", "invisible()")
    print(whole_fit.HEADER)
    rows = []
    for title, task, peer, target in [
        ("detergent, full probit", "detergent", "pybhatlib", 6),
        ("Electricity, panel logit", "electricity", "xlogit", 4),
    ]:
        ours, theirs = (whole_fit.measure(task, name) for name in ("jaxmnp", peer))
        rows.append((title, peer, theirs.seconds / ours.seconds, target))
    ours = whole_fit.measure("detergent", "jaxmnp, Gibbs")
    seconds, ess, megabytes = gibbs.peer("MNP", detergent_frame())
    print(
        f"\nSmallest bulk ESS: jaxmnp {ours.draws:,}; R MNP {ess:.0f}, in {seconds:.0f} s and "
        f"{megabytes:.0f} MB\n"
    )
    rows.append(
        (
            "detergent posterior, ESS a second",
            "R MNP",
            ours.draws / ours.seconds * seconds / ess,
            10,
        )
    )
    rows.append(("GHK value and gradient", "R bayesm", ghk.run(), ghk.TARGET))
    print(f"\n{'':36}{'peer':12}{'times as fast':>14}{'target':>8}")
    for title, peer, ratio, target in rows:
        print(f"{title:36}{peer:12}{ratio:14.1f}{target:8}")
