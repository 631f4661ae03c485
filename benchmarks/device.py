"""For the user's own machine. It needs the core dependencies alone, and no outside data."""

import warnings
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec

import jax
import pandas as pd

import jaxmnp as jm
from benchmarks.common import many_people_frame, seconds
from benchmarks.contenders import CONTENDERS, NAMES
from benchmarks.workloads import full_probit
from jaxmnp.runtime import cache

CASES = 1_000_000
# The size of the probit that is fitted in each precision, and the least that `run` takes.
FEW_CASES = 20_000
_COLUMNS = f"{'draws':>7}{'first fit, s':>14}{'second fit, s':>15}{'log-likelihood':>16}"
_HEADER = f"{'':28}{_COLUMNS}"

# It gives the log-likelihood and the draws.
Fit = Callable[[], tuple[float, int]]


def run(cases: int = CASES) -> None:
    """The large probit has so many `cases`, and the mixed logit and the sampler a tenth of them."""
    is_tpu = jax.default_backend() == "tpu"
    precisions = ["float32"] if is_tpu else ["default", "float64", "float32"]
    print(f"On {jax.local_device_count()} x {jax.local_devices()[0].device_kind}.", end=" ")
    print("A first fit includes whatever it must compile.")
    with cache.turned_off():
        _mixed_logit(cases // 100, precisions[0])
        _probit(FEW_CASES, precisions)
        _probit(cases, precisions[:1])
        _gibbs(cases // 10, precisions[0])


def _probit(cases: int, precisions: list[str]) -> None:
    model, data, _ = full_probit(cases)
    print(f"\nA full-covariance probit, with {cases:,} cases and 10 alternatives\n{_HEADER}")
    for precision in precisions:
        _row(f"jaxmnp, {precision}", partial(_fit, model, data, precision))


def _gibbs(cases: int, precision: str) -> None:
    model, data, _ = full_probit(cases, count=5)
    print(f"\nGibbs, 4 chains of 500 sweeps, with {cases:,} cases and 5 alternatives\n{_HEADER}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.FitWarning)  # such short chains need not converge
        method = jm.Gibbs(warmup=250, draws=250, thin=1)
        _row(f"jaxmnp, {precision}", partial(_fit, model, data, precision, method))


def _mixed_logit(people: int, precision: str) -> None:
    frame = many_people_frame(people)
    print(f"\nA mixed logit of {people:,} people with 10 tasks each\n{_HEADER}")
    # First, since JAX claims most of a GPU's memory once it computes.
    _xlogit(frame)
    random = jm.RandomCoefficients(dict.fromkeys(NAMES, "normal"))
    model = jm.Logit(" + ".join(NAMES) + " | 0", random=[random])

    def read_and_fit() -> tuple[float, int]:
        data = jm.read_long(frame, case="case", alternative="supplier", choice="chosen", panel="id")
        return _fit(model, data, precision)

    _row(f"jaxmnp, {precision}", read_and_fit)


def _xlogit(frame: pd.DataFrame) -> None:
    if find_spec("xlogit") is None:
        print("xlogit: skipped. To compare with it, install xlogit, and CuPy for a GPU.")
        return
    import xlogit

    peer = CONTENDERS["many people"]["xlogit"](frame)

    def fit() -> tuple[float, int]:
        llf, _, draws = peer()
        return llf, draws

    on_gpu = xlogit.device.using_gpu
    try:
        _row("xlogit, on the GPU" if on_gpu else "xlogit, on the CPU (no CuPy)", fit)
        if on_gpu:
            xlogit.device.np.get_default_memory_pool().free_all_blocks()
    except (MemoryError, RuntimeError) as error:  # CuPy's, as when it has no driver
        print(f"xlogit: failed. {error}")


def _fit(
    model: jm.Probit | jm.Logit, data: jm.ChoiceData, precision: str, *method: jm.Gibbs
) -> tuple[float, int]:
    options = {} if precision == "default" else {"precision": precision}
    result = jm.fit(model, data, *method, **options, progress=False)
    return result.llf, result.simulation_draws


def _row(name: str, fit: Fit) -> None:
    results = []
    first, second = (seconds(lambda: results.append(fit())) for _ in range(2))
    llf, draws = results[0]
    print(f"{name:28}{draws:7,}{first:14.1f}{second:15.1f}{llf:16.2f}", flush=True)
