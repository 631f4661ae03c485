import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxmnp.data import read_wide
from jaxmnp.errors import DataError

OPTIONS = {
    "choice": "pick",
    "alternatives": [1, 2],
    "varying": {"cost": "cost{}"},
    "available": "av{}",
}


@pytest.fixture
def frame():
    columns = {
        "pick": [2.0, 1.0, 1.0],
        "cost1": [1, 2, 3],
        "cost2": [4.5, "closed", 6],
        "av1": [1, 1, 1],
        "av2": [True, False, True],
        "who": ["p", "q", "p"],
    }
    return pd.DataFrame(columns, index=["x", "y", "z"])


def test_patterns(frame, encode):
    data = read_wide(frame, **OPTIONS, panel="who", weight="cost1")
    assert_array_equal(data.chosen, [1, 0, 0])
    assert_array_equal(data.panel, [0, 1, 0])
    assert_array_equal(data.weights, [1, 2, 3])
    assert_array_equal(encode("cost", data)[1].generic[..., 0], [[1, 4.5], [2, 0], [3, 6]])


def test_mappings_and_constants(frame, encode):
    mappings = {"varying": {"wait": {"1": "cost1", 2: 7}}, "available": {2.0: "av2"}}
    data = read_wide(frame, **OPTIONS | mappings)
    assert_array_equal(encode("wait", data)[1].generic[..., 0], [[1, 7], [2, 0], [3, 7]])


def test_categorical_columns_share_their_levels(frame, encode):
    frame["k1"] = pd.Categorical(["z", "a", "z"], categories=["z", "a"])
    frame["k2"] = pd.Categorical(["m", "junk", "a"])
    encoding, design = encode("k | 0", read_wide(frame, **OPTIONS | {"varying": {"k": "k{}"}}))
    assert encoding.names == ("k[T.a]", "k[T.m]")
    assert_array_equal(design.generic[..., 0], [[0, 0], [1, 0], [0, 1]])


def test_case_ids(frame):
    assert read_wide(frame, **OPTIONS).cases.tolist() == ["x", "y", "z"]
    assert read_wide(frame.set_axis([5, 5, 6]), **OPTIONS).cases.tolist() == [0, 1, 2]
    assert read_wide(frame, **OPTIONS, case="cost1").cases.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"case": "who"}, "more than one row for case p"),
        ({"choice": "cost1"}, r"holds '3' \(case z\).*not one of the alternatives"),
        ({"available": {2: 0}}, "unavailable in case x"),
        ({"available": {2: 3}}, "Use 1 or 0"),
        ({"available": "av1"}, "pattern"),
        ({"varying": ["cost"]}, "takes a mapping"),
        ({"varying": {"cost": "cost_{}"}}, "no column 'cost_1'.*Did you mean 'cost1'"),
        ({"varying": {"cost": {1: "cost1"}}}, "leaves out '2'"),
        ({"varying": {"cost": {1: 0, 2: 0, 3: 0}}}, "'3', which is not an alternative"),
        ({"varying": {"cost": {1: 0, 2: np.nan}}}, "finite number"),
        ({"varying": {"pick": "cost{}"}}, "Rename"),
    ],
)
def test_bad_arguments(frame, options, message):
    with pytest.raises(DataError, match=message):
        read_wide(frame, **OPTIONS | options)


def test_a_bad_cell_names_its_columns_and_case(frame, encode):
    with pytest.raises(DataError, match=r"'cost2'\) holds 'closed' \(case y\)"):
        encode("cost", read_wide(frame, **OPTIONS | {"available": None}))
