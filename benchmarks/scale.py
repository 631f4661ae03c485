"""A million cases, many people or alternatives, and a study of 200 replications."""

import warnings

import jaxmnp as jm
from benchmarks import whole_fit
from benchmarks.baseline import measure
from benchmarks.common import require, seconds
from benchmarks.workloads import full_probit

CASES, RATIO, MEGABYTES = (100_000, 1_000_000), 12, 4000
REPLICATIONS, STUDY_RATIO = 200, 2


def _measure(name: str, cases: int, *alternatives: int) -> tuple[float, float]:
    found = measure(name, cases, *alternatives)
    print(
        f"{cases:10,}{found['parameters']:12}{found['draws']:7}{found['seconds']:9.0f}"
        f"{found['megabytes']:9,.0f}{found['largest_z']:13.2f}{found['typical_z']:9.2f}",
        flush=True,
    )
    return found["seconds"], found["megabytes"]


_HEADER = (
    f"{'cases':>10}{'parameters':>12}{'draws':>7}{'seconds':>9}{'peak MB':>9}"
    f"{'largest |z|':>13}{'rms z':>9}"
)


def large() -> None:
    print(f"A full-covariance probit with 10 alternatives; z is against the truth\n{_HEADER}")
    (few, _), (many, megabytes) = (_measure("full_probit", cases) for cases in CASES)
    print(
        f"Ten times the cases take {many / few:.1f} times as long, and {megabytes:,.0f} MB; the "
        f"targets are at most {RATIO} and {MEGABYTES:,}."
    )


def people() -> None:
    print(f"A mixed logit of 10,000 people with 10 tasks each\n{whole_fit.HEADER}")
    ours = whole_fit.measure("many people", "jaxmnp")
    require("xlogit")
    theirs = whole_fit.measure("many people", "xlogit")
    print(f"It is {theirs.seconds / ours.seconds:.1f} times as fast as xlogit.")


def twenty(cases: int = CASES[0]) -> None:
    print(f"A full-covariance probit with 20 alternatives\n{_HEADER}")
    _measure("full_probit", cases, 20)


def wide() -> None:
    print(f"A one-factor probit with 100 alternatives\n{_HEADER}")
    _measure("factor_probit", 5000)


def study() -> None:
    model, data, truth = full_probit(500, 4)
    method = jm.SML(jm.GHK(draws=128))

    def loop(count: int) -> None:
        for seed in range(count):
            jm.fit(
                model,
                jm.simulate(model, data, truth, seed=seed),
                method,
                start=truth,
                progress=False,
            )

    def together() -> None:
        jm.study(model, data, truth, method, replications=REPLICATIONS, progress=False)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.FitWarning)
        loop(2)
        looped, cold, warm = (
            seconds(lambda: loop(REPLICATIONS)),
            seconds(together),
            seconds(together),
        )
    print(f"{REPLICATIONS} full-covariance probits, of 500 cases and 4 alternatives, on 128 draws")
    print(f"A warm loop of fit: {looped:.1f} s. A study: {warm:.1f} s, or {cold:.1f} s cold.")
    print(
        f"It is {looped / warm:.1f} times as fast, or {looped / cold:.1f}; "
        f"the target is {STUDY_RATIO}."
    )
