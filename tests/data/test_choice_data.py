import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxmnp.data import read_long, read_wide
from jaxmnp.errors import DataError


def test_len_and_repr(trips, read):
    data = read(trips, panel="town")
    assert len(data) == 3
    assert repr(data) == (
        "<ChoiceData: 3 cases, 3 alternatives (car, bus, air), panel of 2, choice sets vary>"
    )


def test_immutable_even_after_pickling(trips, read):
    data = pickle.loads(pickle.dumps(read(trips, panel="town", weight="income")))
    with pytest.raises(AttributeError):
        data.chosen = None
    for array in (data.chosen, data.available, data.weights, data.panel):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0


def test_groups(trips, read):
    data = read(trips)
    assert_array_equal(data.groups("town"), [0, 1, 0])
    assert_array_equal(data.groups("trip"), [0, 1, 2])
    with pytest.raises(DataError, match="'cost' varies within cases 30, 10, 20"):
        data.groups("cost")
    with pytest.raises(DataError, match="Did you mean 'town'"):
        data.groups("towns")


def test_with_choices(trips, read):
    data = read(trips, choice=None)
    chosen = np.array([2, 2, 0])
    other = data.with_choices(chosen)
    chosen[0] = 1
    assert data.chosen is None
    assert_array_equal(other.chosen, [2, 2, 0])
    assert other.to_frame()["choice"].tolist() == [0, 0, 1, 0, 0, 1, 1, 0]


@pytest.mark.parametrize(
    ("chosen", "message"),
    [
        ([0, 0], "3 integers"),
        ([0.0] * 3, "integers"),
        ([0, -1, 0], "case 10"),
        ([1] * 3, "case 20"),
    ],
)
def test_bad_choices(trips, read, chosen, message):
    with pytest.raises(DataError, match=message):
        read(trips).with_choices(chosen)


def test_long_data_come_back_as_they_were(trips, read, tmp_path):
    trips["zip"] = ["007"] * 3 + ["7"] * 5
    trips.to_csv(tmp_path / "trips.csv", index=False)
    for source in (trips, tmp_path / "trips.csv"):
        pd.testing.assert_frame_equal(read(source).to_frame(), trips, check_dtype=False)


def test_wide_data_come_back_long():
    wide = pd.DataFrame({"y": ["b", "a"], "xa": [1, 2], "xb": [3, 4], "case": ["u", "v"]})
    frame = read_wide(wide, choice="y", alternatives=["a", "b"], varying={"x": "x{}"}).to_frame()
    assert frame.to_dict("list") == {
        "case_": [0, 0, 1, 1],
        "alternative": ["a", "b", "a", "b"],
        "y": [0, 1, 1, 0],
        "case": ["u", "u", "v", "v"],
        "x": [1, 3, 2, 4],
    }
    again = read_long(frame, case="case_", alternative="alternative", choice="y")
    assert_array_equal(again.chosen, [1, 0])
