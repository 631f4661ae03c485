"""One small data set for all tests of the command, because each new shape is compiled anew."""

import numpy as np
import pandas as pd

MODES = ["bus", "car", "vélo"]
# Progress would otherwise appear on standard error when the machine is slow.
_COMMON = ["--formula", "cost", "--choice", "choice", "--no-progress"]
LONG = [*_COMMON, "--case", "trip", "--alternative", "mode"]
WIDE = [*_COMMON, "--alternatives", ",".join(MODES), "--varying", "cost=cost.{}"]


def wide_frame(cases=240):
    rng = np.random.default_rng(0)
    trip = np.arange(cases)
    cost = rng.uniform(0, 3, (cases, 3)).round(2)
    available = np.ones((cases, 3), int)
    available[::10, 1] = 0
    utility = [0, 0.4, -0.2] - cost + rng.standard_normal((cases, 3))
    chosen = np.where(available, utility, -np.inf).argmax(axis=1)
    frame = pd.DataFrame({"trip": trip, "person": trip // 4, "w": 1 + trip % 2})
    frame["choice"] = np.array(MODES)[chosen]
    frame[[f"cost.{mode}" for mode in MODES]] = cost
    frame[[f"av.{mode}" for mode in MODES]] = available
    return frame


def long_frame():
    frame = pd.wide_to_long(wide_frame(), ["cost", "av"], "trip", "mode", sep=".", suffix=r"\w+")
    return frame.reset_index()
