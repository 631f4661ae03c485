"""The same work under this code and under an earlier commit, each in a new process."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import Missing, data_file

ROOT = Path(__file__).parents[1]
COMMIT = "778f8f1"
# Each row's arguments to workloads.py.
ROWS = {
    "mixed logit, 10,000 people": ("mixed_logit", 10_000),
    "Electricity": ("electricity",),
    "panel probit on Cracker": ("cracker",),
    "detergent": ("detergent",),
}
LARGE_ROWS = {
    "probit, 100,000 × 10": ("full_probit", 100_000),
    "probit, 1,000,000 × 10": ("full_probit", 1_000_000),
}
_READ_FROM_FILES = ("electricity", "detergent")


def measure(*arguments: object, package: Path = ROOT, seed: int = 0) -> dict[str, Any]:
    """With no cache of compiled code."""
    command = [sys.executable, "-P", ROOT / "benchmarks" / "workloads.py", *map(str, arguments)]
    settings = {"PYTHONPATH": str(package), "JAXMNP_CACHE": "0", "BENCHMARK_SEED": str(seed)}
    return json.loads(subprocess.check_output(command, env=os.environ | settings))


def _extract(folder: Path) -> None:
    try:
        packed = subprocess.check_output(["git", "archive", COMMIT, "jaxmnp"], cwd=ROOT)
    except (OSError, subprocess.CalledProcessError):
        raise Missing(f"It needs git, and a clone that has commit {COMMIT}.") from None
    with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        archive.extractall(folder, filter="data")


def run(rows: dict[str, tuple] = ROWS, seeds: int = 5) -> None:
    print(
        f"First fits with standard errors, now and at commit {COMMIT}. The last two columns are "
        "the largest\ndifferences: of an estimate, in standard errors, and of a standard error."
    )
    print(
        f"{'':28}{'seed':>4}{'seconds':>9}{'before':>8}{'times as fast':>15}{'peak MB':>9}"
        f"{'before':>8}{'estimate':>10}{'error':>7}"
    )
    with tempfile.TemporaryDirectory() as folder:
        _extract(Path(folder))
        for title, arguments in rows.items():
            name = arguments[0]
            if name in _READ_FROM_FILES and data_file(f"{name}.csv") is None:
                print(f"{title:28}skipped. Set JAXMNP_DATA to a folder with {name}.csv.")
                continue
            for seed in range(seeds):
                now = measure(*arguments, seed=seed)
                before = measure(*arguments, package=Path(folder), seed=seed)
                print(f"{title:28}{seed:4}{_cells(now, before)}", flush=True)


def _cells(now: dict[str, Any], before: dict[str, Any]) -> str:
    shift = np.abs(np.subtract(now["params"], before["params"]) / before["bse"]).max()
    change = np.abs(np.divide(now["bse"], before["bse"]) - 1).max()
    return (
        f"{now['seconds']:9.1f}{before['seconds']:8.1f}{before['seconds'] / now['seconds']:15.2f}"
        f"{now['megabytes']:9,.0f}{before['megabytes']:8,.0f}{shift:10.3f}{change:7.1%}"
    )
