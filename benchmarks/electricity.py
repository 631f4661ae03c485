"""The panel mixed logit on the Electricity data, beside xlogit and jaxlogit."""

import json
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from benchmarks.common import Missing, data_file, require

PEER_DRAWS, REFERENCE = 1024, -3878.9
# Seconds that a fit may take.
PATIENCE = 420
HEADER = f"{'':18}{'draws':>8}{'seconds':>9}{'log-likelihood':>16}{'error':>8}{'peak MB':>9}"


class Measurement(NamedTuple):
    draws: int
    seconds: float
    llf: float
    megabytes: float


def find_data() -> Path:
    if path := data_file("electricity.csv"):
        return path
    raise Missing(
        "Set JAXMNP_DATA to a folder with electricity.csv. To make it, in R: "
        "install.packages('mlogit'); data(Electricity, package = 'mlogit'); "
        "write.csv(Electricity, 'electricity.csv', row.names = FALSE)."
    )


def measure(package: str, path: Path, draws: int | None) -> Measurement:
    """Fit in a new process, and print a row under `HEADER`."""
    command = [sys.executable, "-m", "benchmarks.electricity_fit", package, str(path.resolve())]
    command += [] if draws is None else [str(draws)]
    done = subprocess.run(
        command, capture_output=True, text=True, cwd=Path(__file__).parents[1], timeout=PATIENCE
    )
    if done.returncode:
        raise RuntimeError(f"{package} ended with status {done.returncode}:\n{done.stderr}")
    fit = Measurement(*json.loads(done.stdout.splitlines()[-1]))
    name = package if package == "jaxmnp" else f"{package} {version(package)}"
    print(
        f"{name:18}{fit.draws:8,}{fit.seconds:9.1f}{fit.llf:16.2f}{fit.llf - REFERENCE:8.2f}"
        f"{fit.megabytes:9,.0f}",
        flush=True,
    )
    return fit


def run() -> None:
    path = find_data()
    print(f"Electricity: panel mixed logit, six normal coefficients; the maximum is {REFERENCE}")
    print(HEADER)
    measure("jaxmnp", path, None)
    for peer in ["xlogit", "jaxlogit"]:
        try:
            require(peer)
            measure(peer, path, PEER_DRAWS)
        except Missing as missing:
            print(f"{peer}: skipped. {missing}")
        except subprocess.TimeoutExpired:
            print(f"{peer}: stopped after {PATIENCE} seconds, with {PEER_DRAWS:,} draws.")
