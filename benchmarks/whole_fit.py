"""First fits in new processes, from a data frame to standard errors, with compilation included."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from benchmarks.common import (
    Missing,
    detergent_frame,
    electricity_frame,
    many_people_frame,
    many_trips_frame,
    require,
    travelmode_frame,
)

# The data, and the exact maximum of the log-likelihood.
TASKS = {
    "detergent": (detergent_frame, -3523.88),
    "electricity": (electricity_frame, -3878.9),
    "travelmode": (travelmode_frame, -199.977),
    "many trips": (many_trips_frame, -346969.47),
    "many people": (many_people_frame, -98138.0),
}
# Seconds that a fit may take.
PATIENCE = 900
HEADER = f"{'':18}{'draws':>8}{'seconds':>9}{'log-likelihood':>16}{'error':>8}{'peak MB':>9}"


class Measurement(NamedTuple):
    draws: int
    seconds: float
    llf: float
    megabytes: float


def measure(
    task: str,
    contender: str,
    draws: int | None = None,
    show: bool = True,
    seed: int = 0,
    cache: str | None = None,
) -> Measurement:
    """Fit in a new process, and print a row under `HEADER`.

    `cache` is a folder in which jaxmnp may keep compiled code. By default it keeps none.
    """
    settings = os.environ | {"BENCHMARK_SEED": str(seed), "JAXMNP_CACHE": "0"}
    if cache is not None:
        settings |= {"JAXMNP_CACHE": "1", "XDG_CACHE_HOME": cache}
    read, maximum = TASKS[task]
    with tempfile.TemporaryDirectory() as folder:
        read().to_csv(path := Path(folder) / "data.csv", index=False)
        command = [sys.executable, "-m", "benchmarks.contenders", task, contender, str(path)]
        command += [] if draws is None else [str(draws)]
        root = Path(__file__).parents[1]
        done = subprocess.run(
            command, capture_output=True, text=True, cwd=root, env=settings, timeout=PATIENCE
        )
    if done.returncode:
        raise RuntimeError(f"{contender} ended with status {done.returncode}:\n{done.stderr}")
    *remarks, numbers = done.stdout.splitlines()
    fit = Measurement(*json.loads(numbers))
    if not show:
        return fit
    name = contender if contender.startswith("jaxmnp") else f"{contender} {version(contender)}"
    print(
        f"{name:18}{fit.draws:8,}{fit.seconds:9.1f}{fit.llf:16.2f}{fit.llf - maximum:8.2f}"
        f"{fit.megabytes:9,.0f}",
        *(remark for remark in remarks if "not finite" in remark),
        flush=True,
    )
    return fit


def compare(task: str, ours: str, peers: Sequence[str], target: float) -> None:
    """Ours, and then each peer that is installed. The target is a ratio to the first of them."""
    TASKS[task][0]()
    print(f"First fits to {task}; the maximum is {TASKS[task][1]}\n{HEADER}")
    mine, ratios = measure(task, ours), {}
    for peer in peers:
        try:
            require(peer)
            ratios[peer] = measure(task, peer).seconds / mine.seconds
        except Missing as missing:
            print(f"{peer}: skipped. {missing}")
        except subprocess.TimeoutExpired:
            print(f"{peer}: stopped after {PATIENCE} seconds.")
    if peers[0] in ratios:
        print(f"It is {ratios[peers[0]]:.1f} times as fast as {peers[0]}; the target is {target}.")
