"""Record what every method gives on small seeded problems, or compare with such a record.

    python tools/seeded_results.py record before.json [NAME ...]
    python tools/seeded_results.py compare before.json [NAME ...]

Run the first before a change that should leave results alone, and the second after it. A NAME
selects the problems whose names contain it. The times include compilation.
"""

import argparse
import json
import sys
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np
import optax
import pandas as pd

import jaxmnp as jm

# A relative difference above this is more than rounding, even through a differenced Hessian.
ROUNDING = 1e-6

SLOPES = {"x": -0.8, "w": 0.5}
RANDOM = jm.RandomCoefficients({"w": "normal"})
MODELS = {
    "probit": (jm.Probit("x + w | 0"), {"cov.1.2": 0.4, "cov.2.2": 1.2}),
    "logit": (jm.Logit("x + w | 0"), {}),
    "panel probit": (
        jm.Probit("x + w | 0", covariance=jm.Independent(), random=[RANDOM]),
        {"sd.w": 0.7},
    ),
    "panel logit": (
        jm.Logit("x + w | 0", random=[jm.RandomCoefficients({"x": "normal", "w": "lognormal"})]),
        {"sd.x": 0.6, "sd.w": 0.5},
    ),
}


def curve(params: dict, columns: dict) -> object:
    return params["curve"] * columns["x"] ** 2


CURVE = jm.Utility(curve, start={"curve": 0.1}, columns=["x"])
CLASSES = jm.LatentClasses(2, membership="group", shared=["x"])
LOGNORMAL_PRICE = jm.RandomCoefficients({"x": "negative lognormal", "w": "normal"})
# Models that are fitted to the sample of the panel logit.
OPTIONS = {
    "nests": jm.Logit("x + w", nests=jm.Nests({"pair": [1, 2]})),
    "scale": jm.Logit("x + w", scale=jm.Scale("group", random=True, constants=False)),
    "money": jm.Logit("x + w | 0", wtp="x", scale=jm.Scale("group")),
    "random money": jm.Logit("x + w | 0", wtp="x", random=[LOGNORMAL_PRICE]),
    "function": jm.Logit("x + w | 0", utility=CURVE, random=[RANDOM]),
    "classes": jm.Logit("x + w | 0", classes=CLASSES),
    "all options": jm.Logit(
        "x + w | 0", classes=CLASSES, utility=CURVE, wtp="x", scale=jm.Scale("group")
    ),
}


@cache
def sample(name: str) -> tuple[jm.Probit | jm.Logit, jm.ChoiceData, dict[str, float]]:
    model, others = MODELS[name]
    columns = [f"{variable}{j}" for variable in SLOPES for j in range(3)]
    frame = pd.DataFrame(np.random.default_rng(0).standard_normal((480, 6)), columns=columns)
    frame["person"] = np.arange(len(frame)) // 6
    frame["group"] = frame["person"] % 2
    varying = {"x": "x{}", "w": "w{}"}
    blank = jm.read_wide(frame, alternatives=range(3), varying=varying, panel="person")
    truth = SLOPES | others
    return model, jm.simulate(model, blank, truth, seed=1), truth


@cache
def fitted(name: str, method: object = None) -> jm.Result:
    model, data, _ = sample(name)
    return jm.fit(model, data, method, progress=False)


def estimates(name: str, method: object = None) -> list:
    fit = fitted(name, method)
    return [fit.params, fit.bse, [fit.llf, fit.simulation_error, fit.converged]]


def after_the_fit(name: str, method: object = None) -> list:
    fit = fitted(name, method)
    scenario = fit.data.with_values({"x": lambda x: x + 0.5})
    tables = [
        fit.predict(),
        fit.shares(),
        fit.elasticities("x"),
        [fit.log_likelihood()],
    ]
    if "logit" not in name:
        tables.append(fit.willingness_to_pay("w", cost="x"))
        tables.append(fit.consumer_surplus(scenario.without(2), scenario, cost="x"))
    if "panel" in name:
        tables.append(fit.person_coefficients())
    return tables


def with_option(name: str) -> list:
    _, data, _ = sample("panel logit")
    fit = jm.fit(OPTIONS[name], data, progress=False)
    questions = [fit.utilities(), fit.elasticities("x"), fit.willingness_to_pay("w", cost="x")]
    simulated = jm.simulate(fit.model, data, fit.params).chosen
    return [fit.params, fit.bse, [fit.llf, fit.converged], *questions, simulated]


def rankings(name: str) -> list:
    model, data, truth = sample(name)
    ranked = jm.simulate(model, data.with_ranks(np.tile([1, 2, 3], (len(data), 1))), truth)
    fit = jm.fit(model, ranked, progress=False)
    return [fit.params, fit.bse, [fit.llf, fit.llnull], fit.predict(given=ranked)]


def study(name: str, method: object) -> list:
    model, data, truth = sample(name)
    table = jm.study(model, data, truth, method, replications=3, estimates=True, progress=False)
    return [table[["estimate", "bse"]]]


def pure_layer() -> list:
    model, data, _ = sample("probit")
    loglik = jm.likelihood(model, data)
    return [loglik.per_case(loglik.start), [jm.mvn_cdf(np.zeros(4), 0.5 + 0.5 * np.eye(4))]]


GIBBS = jm.Gibbs(draws=100, warmup=50, chains=2)
MINIBATCH = jm.SML(optimizer=optax.adam(0.05), batch_size=128, max_iterations=32)
FITS = {
    "probit": {
        "SML": None,
        "MaxUtility": jm.SML(jm.MaxUtility(draws=128)),
        "Stern": jm.SML(jm.Stern(draws=128)),
        "Clark": jm.SML(jm.Clark()),
        "minibatch": MINIBATCH,
        "MACML": jm.MACML(jm.SolowJoe()),
        "MCEM": jm.MCEM(),
        "MCEM as published": jm.MCEM(iterations=5, accelerate=False),
        "Hybrid": jm.Hybrid(),
        "Gibbs": GIBBS,
        "Gibbs as published": jm.Gibbs(
            jm.IdentifiedPrior(), draws=100, warmup=50, chains=2, accelerate=False
        ),
    },
    "logit": {"SML": None},
    "panel probit": {
        "SML": None,
        "ErrorPartition": jm.SML(jm.ErrorPartition(draws=64)),
        "MACML": jm.MACML(),
        "MCEM": jm.MCEM(iterations=20),
        "Gibbs": GIBBS,
    },
    "panel logit": {"SML": None},
}
PROBLEMS: dict[str, Callable[[], list]] = {
    **{
        f"{name}, {title}": partial(estimates, name, method)
        for name, methods in FITS.items()
        for title, method in methods.items()
    },
    "probit, after SML": partial(after_the_fit, "probit"),
    "panel logit, after SML": partial(after_the_fit, "panel logit"),
    "panel probit, after Gibbs": partial(after_the_fit, "panel probit", GIBBS),
    **{f"option, {name}": partial(with_option, name) for name in OPTIONS},
    **{f"rankings, {name}": partial(rankings, name) for name in ("probit", "panel logit")},
    "study, SML": partial(study, "probit", jm.SML()),
    "study, MCEM": partial(study, "probit", jm.MCEM(iterations=10)),
    "study, Gibbs": partial(study, "probit", GIBBS),
    "pure layer": pure_layer,
}


def run(name: str) -> dict:
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.FitWarning)
        parts = [np.ravel(np.asarray(part, float)) for part in PROBLEMS[name]()]
    return {"numbers": np.concatenate(parts).tolist(), "seconds": time.perf_counter() - start}


def difference(before: list[float], after: list[float]) -> float:
    """The largest, relative to the numbers' size or to 1."""
    if len(before) != len(after) or (np.isnan(before) != np.isnan(after)).any():
        return np.inf
    differs = np.not_equal(before, after) & ~np.isnan(before)
    old, new = np.array(before)[differs], np.array(after)[differs]
    return float((np.abs(new - old) / np.maximum(np.abs(old), 1)).max(initial=0))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=("record", "compare"))
    parser.add_argument("file", type=Path)
    parser.add_argument("names", nargs="*", metavar="NAME")
    arguments = parser.parse_args()
    names = [name for name in PROBLEMS if any(part in name for part in arguments.names or [""])]
    if arguments.action == "record":
        arguments.file.write_text(json.dumps({name: run(name) for name in names}))
        return 0
    record = json.loads(arguments.file.read_text())
    print(f"{'':32}{'difference':>12}{'seconds before':>16}{'after':>7}")
    largest = 0.0
    for name in names:
        before, after = record[name], run(name)
        change = difference(before["numbers"], after["numbers"])
        largest = max(largest, change)
        seconds = f"{before['seconds']:16.1f}{after['seconds']:7.1f}"
        print(f"{name:32}{change:12.1e}{seconds}", flush=True)
    return int(largest > ROUNDING)


if __name__ == "__main__":
    sys.exit(main())
