import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxmnp.data import read_wide
from jaxmnp.errors import DataError

COST = np.array([[1, 2, 4], [3, 5, 9], [6, np.nan, 8]])


def test_kinds_of_change(trips, read, encode):
    data = read(trips)
    for change, expected in [
        (7, COST * 0 + 7),
        ([1, 2, 3], COST * 0 + [[1], [2], [3]]),
        (COST + 1, COST + 1),
        (lambda cost: cost * 2, COST * 2),
    ]:
        assert_array_equal(data.with_values({"cost": change}).values("cost"), expected)
        one = data.with_values({"Cost": change}, alternatives="BUS")
        assert_array_equal(one.values("cost"), np.where([0, 1, 0], expected, COST))
    assert_array_equal(data.values("cost"), COST)
    richer = data.with_values({"income": lambda x: x + 1})
    assert_array_equal(encode("cost | income", richer)[1].case[:, 1], [11, 21, 41])
    assert richer.to_frame()["income"].max() == 41


def test_wide_variables_follow_their_columns():
    frame = pd.DataFrame({"xa": [1, 2], "xb": [3, 4]})
    data = read_wide(frame, alternatives=["a", "b"], varying={"x": "x{}"})
    for new in data.with_values({"xb": 0}), data.with_values({"x": 0}, alternatives=["b"]):
        assert_array_equal(new.values("x"), [[1, 0], [2, 0]])


def test_without(trips, read):
    data = read(trips).with_values({"cost": 1}).without("air")
    assert data.chosen is None
    assert_array_equal(data.values("cost"), COST * [0, 0, np.nan] + 1)
    with pytest.raises(DataError, match="no alternative in case 20"):
        data.without(["car"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"cost": [1, 2]}, "shape"), ({"cost": np.nan}, "missing"), ({"mode": 1}, "not a variable")],
)
def test_bad_changes(trips, read, changes, message):
    with pytest.raises(DataError, match=message):
        read(trips).with_values(changes)
