"""`read_cases`, and the methods of the data that it returns."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import jaxmnp as jm

FRAME = pd.DataFrame(
    {
        "id": ["b", "a", "b", "a"],
        "wave": [2, 1, 1, 2],
        "age": [31.0, 50.0, 30.0, 51.0],
        "n": [1.0, 2.0, 1.0, 2.0],
        "works": ["yes", "no", "no", "yes"],
    }
)


def read(frame=FRAME, **options):
    return jm.read_cases(frame, **{"panel": "id", "time": "wave"} | options)


def test_the_roles_of_columns():
    data = read(weight="n")
    assert (data.alternatives, data.chosen, data.labels.shape) == ((), None, (4, 0))
    assert data.people[data.panel].tolist() == FRAME["id"].tolist()
    assert_array_equal(data.weights, FRAME["n"])
    assert_array_equal(data.values("age"), FRAME["age"])
    assert repr(data) == "<CaseData: 4 cases, panel of 2, weighted>"


def test_waves_that_are_numbered_within_people_identify_cases():
    assert read(case="wave").cases.tolist() == [("b", 2), ("a", 1), ("b", 1), ("a", 2)]


@settings(max_examples=20)
@given(st.lists(st.tuples(st.integers(0, 3), st.integers(-2, 2)), min_size=1, max_size=8))
def test_a_panel_is_read_as_it_is_unless_a_person_repeats_a_time(pairs):
    frame = pd.DataFrame(pairs, columns=["id", "wave"]).assign(x=np.arange(len(pairs)))
    if len(set(pairs)) < len(pairs):
        with pytest.raises(jm.DataError, match="already has a case at that time"):
            read(frame)
    else:
        pd.testing.assert_frame_equal(read(frame).to_frame(), frame)


@pytest.mark.parametrize("from_file", [False, True])
def test_times_may_be_dates(tmp_path, from_file):
    def dated(*days):
        frame = FRAME.assign(wave=pd.to_datetime([f"2024-01-{day}" for day in days]))
        frame.to_csv(tmp_path / "a.csv", index=False)
        return read(tmp_path / "a.csv" if from_file else frame)

    assert len(dated(31, 15, 15, 31)) == 4
    with pytest.raises(jm.DataError, match=r"case 2\b.*already has a case"):
        dated(31, 15, 31, 31)


@pytest.mark.parametrize(
    ("waves", "message"),
    [
        (["01/02/2024", "01/02/2024", "02/01/2024", "02/01/2024"], "a date such as 2024-01-31"),
        (["1", "1", "2", "spring"], r"'spring' \(case 3\)"),
        ([1, 1, 2, np.nan], r"missing values \(case 3\)"),
        (["2024-01-31", "2024-01-31", "2024-01-31 00:00", "2024-02-01"], "already has a case"),
    ],
)
def test_times_that_give_no_order(waves, message):
    with pytest.raises(jm.DataError, match=message):
        read(FRAME.assign(wave=waves))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"panel": None}, "Name the people's column with panel="),
        ({"time": "wav"}, "Did you mean 'wave'"),
        ({"case": "id"}, "more than one row"),
    ],
)
def test_mistakes_in_the_arguments(options, message):
    with pytest.raises(jm.DataError, match=message):
        read(**options)


def test_drop_incomplete_looks_in_the_listed_columns_and_those_with_a_role():
    frame = FRAME.assign(
        wave=[np.nan, 1, 1, 2], works=["yes", None, "no", "no"], age=[1, 2, 3, None]
    )
    with pytest.warns(jm.DataWarning, match="Dropped 2 of 4"):
        data = read(frame, drop_incomplete=["works"])
    assert (data.dropped.tolist(), data.cases.tolist()) == ([0, 1], [2, 3])
    with pytest.warns(jm.DataWarning, match="Dropped 3 of 4"):
        assert read(frame, drop_incomplete=True).values("age").tolist() == [3]


@pytest.mark.parametrize(
    ("change", "ages"),
    [
        (40, [40, 40, 40, 40]),
        ([1, 2, 3, 4], [1, 2, 3, 4]),
        (lambda age: age + np.arange(4), [31, 51, 32, 54]),
        (pd.Series({"a": 5, "b": 6}).rename_axis("id"), [6, 5, 6, 5]),
    ],
)
def test_with_values(change, ages):
    data = read()
    changed = data.with_values({"age": change})
    assert type(changed) is type(data)
    assert changed.values("age").tolist() == changed.to_frame()["age"].tolist() == ages
    assert_array_equal(data.values("age"), FRAME["age"])


def test_to_frame_keeps_the_columns_that_identify_cases():
    frame = read(case=["id", "wave"]).to_frame()
    pd.testing.assert_frame_equal(frame[FRAME.columns], FRAME)


@pytest.mark.parametrize(
    "call",
    [
        lambda data: data.without("no"),
        lambda data: data.with_choices([0, 1, 0, 1]),
        lambda data: data.with_ranks(np.ones((4, 2))),
        lambda data: data.with_values({"age": 1}, alternatives="no"),
    ],
)
def test_methods_that_need_alternatives(call):
    with pytest.raises(jm.DataError, match="have no alternatives"):
        call(read())
