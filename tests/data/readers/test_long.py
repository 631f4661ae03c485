import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxmnp.errors import DataError


def test_order_of_first_appearance_and_absent_rows(trips, read):
    data = read(trips)
    assert data.alternatives == ("car", "bus", "air")
    assert data.cases.tolist() == [30, 10, 20]
    assert_array_equal(data.chosen, [0, 1, 2])
    assert_array_equal(data.available, [[1, 1, 1], [1, 1, 1], [1, 0, 1]])
    assert data.weights is None
    assert data.panel is None


def test_given_order_may_add_an_alternative(trips, read):
    data = read(trips, alternatives=["air", "ship", "bus", "car"])
    assert_array_equal(data.chosen, [3, 2, 0])
    assert not data.available[:, 1].any()


@pytest.mark.parametrize(
    ("no", "yes"), [(False, True), (0.0, 1.0), ("no", "Yes"), ("FALSE", "TRUE"), ("0", " 1.0")]
)
def test_choice_flags(trips, read, no, yes):
    trips["chosen"] = trips["chosen"].map({0: no, 1: yes})
    assert_array_equal(read(trips).chosen, [0, 1, 2])


@pytest.mark.parametrize("labels", [["car", "bus", "air"], [1, 0, 2], ["no", "yes", "None"]])
def test_labels_are_told_from_flags(trips, read, labels):
    trips["mode"] = trips["mode"].map(dict(zip(["car", "bus", "air"], labels, strict=True)))
    assert_array_equal(read(trips).chosen, [0, 1, 2])
    trips["chosen"] = trips["trip"].map({30: labels[1], 10: labels[1], 20: labels[0]})
    assert_array_equal(read(trips).chosen, [1, 1, 0])


def test_alternatives_are_compared_as_text(trips, read):
    trips["mode"] = pd.Series([1, 2, 3, 1.0, "2", "3.0", " 1", 3], dtype=object)
    data = read(trips, alternatives=["3", 2.0, 1])
    assert data.alternatives == ("3", "2", "1")
    assert_array_equal(data.chosen, [2, 1, 0])


def test_weights_and_panel(trips, read):
    data = read(trips, weight="income", panel="town")
    assert_array_equal(data.weights, [10, 20, 40])
    assert_array_equal(data.panel, [0, 1, 0])


def test_ids_may_be_in_the_index(trips, read):
    assert_array_equal(read(trips.set_index(["trip", "mode"])).chosen, [0, 1, 2])


def test_one_available_alternative_is_allowed(trips, read):
    assert_array_equal(read(trips.drop(6)).available[2], [0, 0, 1])


def test_frame_is_neither_changed_nor_shared(trips, read, encode):
    before = trips.copy()
    data = read(trips)
    pd.testing.assert_frame_equal(trips, before)
    trips.loc[0, "cost"] = 99.0
    assert encode("cost", data)[1].generic[0, 0, 0] == 1


@pytest.mark.parametrize(
    ("column", "row", "value", "options", "message"),
    [
        ("chosen", 4, 0, {}, "'chosen' marks no alternative as chosen in case 10"),
        ("chosen", 3, 1, {}, "'chosen' marks more than one .* case 10"),
        ("chosen", 3, 2, {}, r"'chosen' holds '2' \(case 10\)"),
        ("chosen", 3, None, {}, r"'chosen' has missing values \(case 10\)"),
        ("mode", 3, "bus", {}, "'mode' has the same alternative .* case 10"),
        ("mode", 4, "Car", {}, r"'Car' \(case 10\). It also holds 'car'.*alternatives="),
        ("mode", 3, None, {}, r"'mode' has missing values \(case 10\)"),
        ("mode", 3, ["car"], {}, "one number or one label"),
        ("trip", 3, None, {}, r"'trip' has missing values \(row 3\)"),
        ("open", 4, 0, {"available": "open"}, "chosen alternative is unavailable in case 10"),
        ("open", 4, 2, {"available": "open"}, "'open' holds '2'"),
        ("open", [6, 7], 0, {"available": "open"}, "No alternative is available in case 20"),
        ("income", 3, 21, {"weight": "income"}, "'income' varies within case 10"),
        ("income", 3, -1, {"weight": "income"}, "negative"),
        ("income", 3, np.inf, {"weight": "income"}, "infinite"),
        ("income", slice(None), 0, {"weight": "income"}, "zero for every case"),
        ("town", 3, "c", {"panel": "town"}, "'town' varies within case 10"),
        ("town", 3, None, {"panel": "town"}, "'town' has missing"),
    ],
)
def test_bad_cells(trips, read, column, row, value, options, message):
    trips = trips.assign(open=1).astype(object)
    if value == ["car"]:
        trips.at[row, column] = value
    else:
        trips.loc[row, column] = value
    with pytest.raises(DataError, match=message):
        read(trips, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"choice": "Chosn"}, "no column 'Chosn'.*choice=.*Did you mean 'chosen'"),
        ({"choice": ["trip", "town"]}, "name of one column"),
        ({"case": "mode"}, "a column of its own"),
        ({"alternatives": ["car", "air"]}, r"holds 'bus' \(cases 30, 10\).*not one of"),
        ({"alternatives": ["car"]}, "at least two"),
        ({"alternatives": "car,bus"}, "list of labels"),
        ({"alternatives": [1, "1"]}, "repeats '1'"),
    ],
)
def test_bad_arguments(trips, read, options, message):
    with pytest.raises(DataError, match=message):
        read(trips, **options)


def test_bad_sources(trips, read):
    for source, message in [
        (trips.to_numpy(), "not numpy.ndarray"),
        (trips.iloc[:0], "no rows"),
        (trips.rename(columns={"time": "cost"}), "More than one column is named 'cost'"),
        (trips[trips["mode"] == "car"], "at least two"),
    ]:
        with pytest.raises(DataError, match=message):
            read(source)


def test_an_id_is_refused_as_the_alternative(read):
    rows = np.arange(60_000)
    with pytest.raises(DataError, match="looks like an id"):
        read(pd.DataFrame({"trip": rows // 2, "mode": rows, "chosen": rows % 2}))
