"""The same work under this code and under an earlier commit, each in a new process."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from benchmarks.common import Missing, electricity_frame

ROOT = Path(__file__).parents[1]
COMMIT = "d2f6d24"
# Each row's arguments to workloads.py.
ROWS = {
    "logit kernel, value and scores": ("logit_scores",),
    "mixed logit, 10,000 people": ("mixed_logit", 10_000),
    "panel probit on Cracker": ("cracker",),
}
LARGE_ROWS = {"probit, 1,000,000 × 10": ("full_probit", 1_000_000)}


def measure(*arguments: object, package: Path = ROOT) -> dict[str, float]:
    """With no cache of compiled code."""
    command = [sys.executable, "-P", ROOT / "benchmarks" / "workloads.py", *map(str, arguments)]
    settings = os.environ | {"PYTHONPATH": str(package), "JAXMNP_CACHE": "0"}
    return json.loads(subprocess.check_output(command, env=settings))


def _extract(folder: Path) -> None:
    try:
        packed = subprocess.check_output(["git", "archive", COMMIT, "jaxmnp"], cwd=ROOT)
    except (OSError, subprocess.CalledProcessError):
        raise Missing(f"It needs git, and a clone that has commit {COMMIT}.") from None
    with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        archive.extractall(folder, filter="data")


def run(rows: dict[str, tuple] = ROWS) -> None:
    print(f"Beside commit {COMMIT}. Fits are first fits, with standard errors.")
    print(f"{'':42}{'seconds':>9}{'log-likelihood':>16}{'peak MB':>9}{'times as fast':>15}")
    with tempfile.TemporaryDirectory() as folder:
        _extract(Path(folder))
        for title, arguments in rows.items():
            try:
                if arguments == ("logit_scores",):
                    electricity_frame()
            except Missing as missing:
                print(f"{title:33}skipped. {missing}")
                continue
            now = measure(*arguments)
            before = measure(*arguments, package=Path(folder))
            print(f"{title:33}{'now':9}{_cells(now)}{before['seconds'] / now['seconds']:15.1f}")
            print(f"{'':33}{COMMIT:9}{_cells(before)}", flush=True)


def _cells(found: dict[str, float]) -> str:
    return f"{found['seconds']:9.3g}{found['llf']:16.2f}{found['megabytes']:9,.0f}"
