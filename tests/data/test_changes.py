import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxmnp import DataWarning
from jaxmnp.data import read_long, read_wide
from jaxmnp.errors import DataError
from tests import conjoint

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


def test_series_and_frames_are_matched_by_label():
    table = conjoint.frame(5, 2)
    data = conjoint.read(table)
    prices = table.set_index(["person", "task", "alt"])["price"].sample(frac=1, random_state=0)
    for change in (prices, prices.unstack().iloc[::-1, ::-1], prices.unstack().swaplevel()):
        assert_array_equal(
            data.with_values({"price": change}).values("price"), data.values("price")
        )
    incomes = table.groupby("person")["income"].first().sort_values()
    changed = data.with_values({"income": incomes, "price": {"right": 2, "left": 1}})
    assert_array_equal(changed.values("income"), data.values("income"))
    assert (changed.values("price")[:, :2] == [1, 2]).all()
    with pytest.raises(DataError, match="no label for case"):
        data.with_values({"price": prices.unstack().iloc[1:]})
    with pytest.raises(DataError, match="no column for 'left'"):
        data.with_values({"price": prices.unstack().drop(columns="left")})
    with pytest.warns(DataWarning, match="taken in order"):
        data.with_values({"income": table["income"][::3]})


def test_a_level_changes_as_it_would_in_the_table():
    table = conjoint.frame(5, 2)
    found = conjoint.read(table).with_values({"brand": "core"}, alternatives="left").to_frame()
    wanted = table["brand"].mask(table["alt"] == "left", "core")
    assert found["brand"].fillna("").tolist() == wanted.fillna("").tolist()


def test_labels_that_fit_both_cases_and_alternatives():
    market = pd.DataFrame({"id": [1, 1, 2, 2], "alt": [1, 2, 1, 2], "price": 0.0})
    data = read_long(market, case="id", alternative="alt")
    for name, wanted in [("alt", [[5, 6], [5, 6]]), ("id", [[5, 5], [6, 6]])]:
        change = pd.Series([5, 6], pd.Index([1, 2], name=name))
        assert_array_equal(data.with_values({"price": change}).values("price"), wanted)
    with pytest.raises(DataError, match="both the cases and the alternatives"):
        data.with_values({"price": {1: 5, 2: 6}})


def test_a_change_to_a_source_warns_if_it_undoes_another():
    frame = pd.DataFrame({"p.a": [1.0], "p.b": [2.0]})
    data = read_wide(frame, alternatives=["a", "b"], varying={"p": "p.{}"})
    assert data.with_values({"p.a": 3}).with_values({"p.a": 4}).values("p")[0, 0] == 4
    with pytest.warns(DataWarning, match="undoes an earlier one"):
        data.with_values({"p": 5}).with_values({"p.a": 4})


def test_a_source_may_be_blank_where_its_alternative_is_unavailable():
    frame = pd.DataFrame({"p.a": [1.0, None], "p.b": [2.0, 3.0], "has_a": [1, 0]})
    data = read_wide(
        frame, alternatives=["a", "b"], varying={"p": "p.{}"}, available={"a": "has_a"}
    )
    second = data.with_values({"p.b": 5}).with_values({"p.a": 4})
    assert_array_equal(second.values("p"), [[4, 5], [np.nan, 5]])
    doubled = data.with_values({"p.a": lambda p: 2 * p})
    assert_array_equal(doubled.values("p"), [[2, 2], [np.nan, 3]])
    with pytest.warns(DataWarning, match="undoes an earlier one"):
        data.with_values({"p": 5}).with_values({"p.a": 4})
    with pytest.raises(DataError, match="missing or infinite in case 0"):
        data.with_values({"p.a": np.nan})


def test_a_source_may_be_blank_where_an_earlier_change_filled_it_in():
    frame = pd.DataFrame({"p.a": [1.0, None], "p.b": [2.0, 3.0]})
    data = read_wide(frame, alternatives=["a", "b"], varying={"p": "p.{}"})
    with pytest.warns(DataWarning, match="undoes an earlier one"):
        changed = data.with_values({"p": 5}).with_values({"p.a": 4})
    assert_array_equal(changed.values("p"), [[4, 5], [4, 5]])
