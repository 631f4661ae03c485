"""One fit, for a process of its own. It prints its measurements as JSON.

Run as `python -m benchmarks.contenders TASK CONTENDER CSV [DRAWS]`. Only the package under test
is imported, so that the peak memory is its own. BENCHMARK_SEED gives jaxmnp's seed.
"""

import json
import os
import re
import resource
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

NAMES = ["pf", "cl", "loc", "wk", "tod", "seas"]
BRANDS = ["All", "EraPlus", "Solo", "Surf", "Tide", "Wisk"]
PEER_DRAWS = 1024
SEED = int(os.environ.get("BENCHMARK_SEED", "0"))

# A fit that is ready to start. It gives the log-likelihood, the standard errors and the draws,
# or for a posterior its smallest ESS.
Fit = Callable[[], tuple[float, object, int]]


def _jaxmnp(frame: pd.DataFrame, draws: int | None = None) -> Fit:
    import jaxmnp as jm

    def fit() -> tuple[float, object, int]:
        data = jm.read_long(frame, case="case", alternative="supplier", choice="chosen", panel="id")
        random = jm.RandomCoefficients(dict.fromkeys(NAMES, "normal"))
        model = jm.Logit(" + ".join(NAMES) + " | 0", random=[random])
        result = jm.fit(model, data, jm.SML(jm.LogitKernel(draws=draws)), seed=SEED, progress=False)
        return result.llf, result.bse, result.simulation_draws

    return fit


def _peer_arguments(frame: pd.DataFrame) -> dict[str, object]:
    return {
        "X": frame[NAMES],
        "y": frame["chosen"],
        "varnames": NAMES,
        "alts": frame["supplier"],
        "ids": frame["case"],
        "randvars": dict.fromkeys(NAMES, "n"),
        "verbose": 0,
    }


def _xlogit(frame: pd.DataFrame, draws: int = PEER_DRAWS, batch: int | None = None) -> Fit:
    from xlogit import MixedLogit

    def fit() -> tuple[float, object, int]:
        model = MixedLogit()
        model.fit(**_peer_arguments(frame), panels=frame["id"], n_draws=draws, batch_size=batch)
        return model.loglikelihood, model.stderr, draws

    return fit


def _jaxlogit(frame: pd.DataFrame, draws: int = PEER_DRAWS) -> Fit:
    import jax
    from jaxlogit.mixed_logit import ConfigData, MixedLogit

    jax.config.update("jax_enable_x64", True)

    def fit() -> tuple[float, object, int]:
        model = MixedLogit()
        model.fit(**_peer_arguments(frame), config=ConfigData(panels=frame["id"], n_draws=draws))
        return model.loglikelihood, model.stderr, draws

    return fit


def _probit(method: str, frame: pd.DataFrame) -> Fit:
    import jaxmnp as jm

    def fit() -> tuple[float, object, int]:
        varying = {"price": "{}Price"}
        data = jm.read_wide(frame, choice="choice", alternatives=BRANDS, varying=varying)
        result = jm.fit(jm.Probit("price"), data, getattr(jm, method)(), seed=SEED, progress=False)
        if isinstance(result, jm.Posterior):
            return result.llf, result.bse, result.diagnostics["ess_bulk"].min()
        return result.llf, result.bse, result.simulation_draws

    return fit


def _pybhatlib(frame: pd.DataFrame) -> Fit:
    from pybhatlib.models.mnp import MNPControl, MNPModel

    table = frame.assign(**{brand: (frame["choice"] == brand).astype(int) for brand in BRANDS})
    # In dollars an ounce, its optimizer stops far from the maximum.
    table[[f"{brand}Price" for brand in BRANDS]] *= 100
    terms = {own: {b: "uno" if b == own else "sero" for b in BRANDS} for own in BRANDS[1:]}
    terms["price"] = {brand: f"{brand}Price" for brand in BRANDS}

    def fit() -> tuple[float, object, int]:
        result = MNPModel(table, BRANDS, spec=terms, control=MNPControl(verbose=0)).fit()
        return result.loglik * len(table), result.se, 0

    return fit


def _jaxmnp_logit(names: list[str], frame: pd.DataFrame) -> Fit:
    import jaxmnp as jm

    def fit() -> tuple[float, object, int]:
        data = jm.read_long(frame, case="individual", alternative="mode", choice="choice")
        result = jm.fit(jm.Logit(" + ".join(names)), data, progress=False)
        return result.llf, result.bse, 0

    return fit


def _xlogit_logit(names: list[str], frame: pd.DataFrame) -> Fit:
    from xlogit import MultinomialLogit

    def fit() -> tuple[float, object, int]:
        model = MultinomialLogit()
        columns = {"alts": frame["mode"], "ids": frame["individual"]}
        chosen = (frame["choice"] == "yes").astype(int)
        model.fit(frame[names], chosen, names, **columns, fit_intercept=True, verbose=0)
        return model.loglikelihood, model.stderr, 0

    return fit


CONTENDERS = {
    **{
        task: {"jaxmnp": partial(_jaxmnp_logit, names), "xlogit": partial(_xlogit_logit, names)}
        for task, names in {"travelmode": ["gcost", "wait"], "many trips": NAMES}.items()
    },
    "electricity": {"jaxmnp": _jaxmnp, "xlogit": _xlogit, "jaxlogit": _jaxlogit},
    # Fewer draws, in batches, keep xlogit within minutes and a few gigabytes.
    "many people": {"jaxmnp": _jaxmnp, "xlogit": partial(_xlogit, draws=256, batch=64)},
    "detergent": {
        "jaxmnp": partial(_probit, "SML"),
        "jaxmnp, MACML": partial(_probit, "MACML"),
        "jaxmnp, Gibbs": partial(_probit, "Gibbs"),
        "pybhatlib": _pybhatlib,
    },
}


def _read_long(path: str) -> pd.DataFrame:
    wide = pd.read_csv(path).rename_axis("case").reset_index()
    frame = pd.wide_to_long(wide, NAMES, i="case", j="supplier").sort_index().reset_index()
    return frame.assign(chosen=(frame["choice"] == frame["supplier"]).astype(int))


def peak_megabytes() -> float:
    # On Linux getrusage starts from the parent's peak, and so would count the other benchmarks.
    if (status := Path("/proc/self/status")).exists():
        return int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # macOS counts bytes


def main(task: str, contender: str, path: str, *draws: str) -> None:
    frame = _read_long(path) if task == "electricity" else pd.read_csv(path)
    fit = CONTENDERS[task][contender](frame, *map(int, draws))
    start = time.perf_counter()
    llf, errors, used = fit()
    # This also waits for JAX to finish.
    if unknown := np.count_nonzero(~np.isfinite(np.asarray(errors))):
        print(f"{contender} gave {unknown} standard error(s) that are not finite.")
    elapsed = time.perf_counter() - start
    print(json.dumps([int(used), elapsed, float(llf), peak_megabytes()]))


if __name__ == "__main__":
    main(*sys.argv[1:])
