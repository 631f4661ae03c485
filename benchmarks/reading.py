"""Reading a clean CSV file, in times of `pandas.read_csv` on the same file in the same run."""

import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

import jaxmnp as jm
from benchmarks.common import seconds

_ROWS = 2_000_000
_MODES = ["air", "bus", "car", "train"]
_VARIABLES = ["cost", "time", "income"]
# Each time is the best of this many, taken in turn so that a slow spell hits both sides.
_REPEATS = 3


def long_frame(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    cases = rows // len(_MODES)
    case, mode = np.divmod(np.arange(cases * len(_MODES)), len(_MODES))
    return pd.DataFrame(
        {
            "case": case + 1,
            "mode": np.array(_MODES)[mode],
            "chosen": (rng.integers(len(_MODES), size=cases)[case] == mode).astype(int),
            "cost": rng.lognormal(3, 1, len(case)).round(2),
            "time": rng.lognormal(4, 1, len(case)).round(4),
            "income": rng.integers(10, 200, cases)[case],
        }
    )


def wide_frame(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    columns = {"case": np.arange(rows) + 1, "choice": rng.choice(_MODES, rows)}
    columns |= {f"cost.{mode}": rng.lognormal(3, 1, rows).round(2) for mode in _MODES}
    columns |= {f"time.{mode}": rng.lognormal(4, 1, rows).round(4) for mode in _MODES}
    return pd.DataFrame(columns | {"income": rng.integers(10, 200, rows)})


def write(frame: pd.DataFrame, path: Path) -> None:
    """The file that `frame.to_csv` would write, but for a few ".0", in a fraction of its time."""
    with path.open("wb") as file:
        file.write(f"{','.join(frame.columns)}\n".encode())
        options = csv.WriteOptions(include_header=False, quoting_style="none")
        csv.write_csv(pa.Table.from_pandas(frame), file, options)


def read_long(path: Path) -> jm.ChoiceData:
    return jm.read_long(path, case="case", alternative="mode", choice="chosen")


def read_wide(path: Path) -> jm.ChoiceData:
    varying = {"cost": "cost.{}", "time": "time.{}"}
    return jm.read_wide(path, case="case", choice="choice", alternatives=_MODES, varying=varying)


def _times(path: Path, read: Callable[[Path], jm.ChoiceData]) -> tuple[float, float, float]:
    """The seconds of pandas, of our reader, and of then turning every variable into numbers."""
    found = []
    return (
        seconds(lambda: len(pd.read_csv(path))),
        seconds(lambda: found.append(read(path))),
        seconds(lambda: [found[0].values(name).shape for name in _VARIABLES]),
    )


def run(rows: int = _ROWS) -> None:
    print(f"Reading a clean CSV file of {rows:,} rows, in seconds and in times of pandas.read_csv")
    print("A column's text becomes numbers when it is used, which the last two columns include.")
    print(f"{'':11}{'pandas':>8}{'jaxmnp':>8}{'ratio':>8}{'with numbers':>14}{'ratio':>8}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "choices.csv"
        for make, read in [(long_frame, read_long), (wide_frame, read_wide)]:
            write(make(rows), path)
            theirs, ours, numbers = np.min([_times(path, read) for _ in range(_REPEATS)], axis=0)
            print(
                f"{read.__name__:11}{theirs:8.2f}{ours:8.2f}{ours / theirs:8.1f}"
                f"{ours + numbers:14.2f}{(ours + numbers) / theirs:8.1f}"
            )
