"""A million cases, a hundred alternatives, and a study of 200 replications.

The large fits run in processes of their own, as `python -m benchmarks.scale NAME CASES`.
"""

import json
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxmnp as jm
from benchmarks.common import seconds
from benchmarks.contenders import peak_megabytes

CASES, RATIO, MEGABYTES = (100_000, 1_000_000), 12, 4000
REPLICATIONS, STUDY_RATIO = 200, 2


def _blank(cases: int, count: int, rng: np.random.Generator) -> jm.ChoiceData:
    columns = [f"{name}{j}" for name in "xw" for j in range(count)]
    frame = pd.DataFrame(rng.standard_normal((cases, 2 * count)), columns=columns)
    return jm.read_wide(frame, alternatives=range(count), varying={"x": "x{}", "w": "w{}"})


def full_probit(cases: int, count: int = 10) -> tuple[jm.Probit, jm.ChoiceData, pd.Series]:
    """Choices from a probit with constants, two variables and a full covariance; and the truth."""
    rng = np.random.default_rng(0)
    root = rng.normal(0, 0.3, (count - 1, count - 1))
    covariance = root @ root.T + 0.5 + 0.5 * np.eye(count - 1)
    pairs = zip(*np.triu_indices(count - 1), strict=True)
    truth = {f"{j}:Intercept": rng.normal(0, 0.2) for j in range(1, count)} | {"x": -0.6, "w": 0.4}
    truth |= {f"cov.{i + 1}.{j + 1}": covariance[i, j] / covariance[0, 0] for i, j in pairs if j}
    model = jm.Probit("x + w")
    return model, jm.simulate(model, _blank(cases, count, rng), truth), pd.Series(truth)


def factor_probit(cases: int, count: int = 100) -> tuple[jm.Probit, jm.ChoiceData, pd.Series]:
    """Likewise, with independent errors and one factor."""
    rng, model = (
        np.random.default_rng(0),
        jm.Probit("x + w | 0", covariance=jm.Independent(), random=[jm.Factors(1)]),
    )
    truth = {"x": -0.6, "w": 0.4, "loading.1.1": 0.8}
    truth |= {f"loading.1.{j}": rng.normal(0, 0.6) for j in range(2, count)}
    return model, jm.simulate(model, _blank(cases, count, rng), truth), pd.Series(truth)


def _fit(name: str, cases: str) -> None:
    model, data, truth = {"full": full_probit, "factor": factor_probit}[name](int(cases))
    start = time.perf_counter()
    fit = jm.fit(model, data, progress=False)
    elapsed, z = time.perf_counter() - start, (fit.params - truth) / fit.bse
    print(json.dumps([elapsed, peak_megabytes(), z.abs().max(), np.sqrt((z**2).mean()), len(z)]))


def _measure(name: str, cases: int) -> tuple[float, float]:
    command = [sys.executable, "-m", "benchmarks.scale", name, str(cases)]
    done = subprocess.run(
        command, stdout=subprocess.PIPE, check=True, cwd=Path(__file__).parents[1]
    )
    elapsed, megabytes, largest, typical, count = json.loads(done.stdout)
    print(
        f"{cases:10,}{count:12}{elapsed:9.0f}{megabytes:9,.0f}{largest:13.2f}{typical:9.2f}",
        flush=True,
    )
    return elapsed, megabytes


_HEADER = (
    f"{'cases':>10}{'parameters':>12}{'seconds':>9}{'peak MB':>9}{'largest |z|':>13}{'rms z':>9}"
)


def large() -> None:
    print(f"A full-covariance probit with 10 alternatives; z is against the truth\n{_HEADER}")
    (few, _), (many, megabytes) = (_measure("full", cases) for cases in CASES)
    print(
        f"Ten times the cases take {many / few:.1f} times as long, and {megabytes:,.0f} MB; the "
        f"targets are at most {RATIO} and {MEGABYTES:,}."
    )


def wide() -> None:
    print(f"A one-factor probit with 100 alternatives\n{_HEADER}")
    _measure("factor", 5000)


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


def device() -> None:
    """For the user's own machine: it needs no peer and no outside data."""
    model, data, _ = full_probit(20_000)
    print("A full-covariance probit, with 20,000 cases and 10 alternatives")
    print(f"{'':10}{'first fit, s':>14}{'second fit, s':>15}{'log-likelihood':>16}")
    for precision in ("float64", "float32"):
        fits: list[jm.Result] = []

        def fit(precision: str = precision, fits: list = fits) -> None:
            fits.append(jm.fit(model, data, precision=precision, progress=False))

        print(
            f"{precision:10}{seconds(fit):14.1f}{seconds(fit):15.1f}{fits[0].llf:16.2f}", flush=True
        )


if __name__ == "__main__":
    _fit(*sys.argv[1:])
