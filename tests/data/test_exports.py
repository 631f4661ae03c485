"""Surveys and worksheets as their programs export them."""

import csv
import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxmnp as jm
from jaxmnp.data import Encoding, Formula

LONG = dict(case="task", alternative="alt", choice="y")


def tasks(count=120):
    rng = np.random.default_rng(0)
    chosen = rng.integers(3, size=count)
    return pd.DataFrame(
        {
            "task": np.arange(count).repeat(3),
            "person": np.arange(count).repeat(3) // 6,
            "alt": np.tile(["a", "b", "none"], count),
            "y": (chosen[:, None] == np.arange(3)).ravel() * 1,
            "x": rng.integers(1, 9, 3 * count),
            "mode": rng.choice(["car", "bus", "walk"], 3 * count),
        }
    )


def names(formula, source, **columns):
    return Encoding.learn(Formula(formula), jm.read_long(source, **(LONG | columns))).names


def saved(rows, path):
    if path.suffix == ".csv":
        with path.open("w", newline="") as file:
            csv.writer(file).writerows(rows)
    else:
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(path)
    return path


def test_times_in_a_worksheet_need_c(tmp_path):
    rows = [["task", "alt", "y", "time", "span", "day"]]
    for k in range(4):
        times = [datetime.time(k), datetime.timedelta(hours=20 * k), datetime.date(2020, 1, k + 1)]
        rows.append([k // 2, "ab"[k % 2], k % 2, *times])
    data = jm.read_long(saved(rows, tmp_path / "trips.xlsx"), **LONG)
    for name in ("time", "span", "day"):
        with pytest.raises(jm.DataError, match=f"'{name}'.*a time or a duration"):
            Encoding.learn(Formula(f"{name} | 0"), data)
        assert len(Encoding.learn(Formula(f"C({name}) | 0"), data).names) == 3


@pytest.mark.parametrize("form", ["{}:15", "0 days 0{}:15:00", "2020-01-0{}", "{}/1/2020 8:30 AM"])
def test_times_as_text_are_warned_of(form):
    frame = tasks(9).assign(time=lambda rows: rows["x"].map(form.format))
    with pytest.warns(jm.DataWarning, match="'time' holds dates or times"):
        warned = names("time | 0", frame)
    assert len(names("C(time) | 0", frame)) == len(warned)


@pytest.mark.parametrize(
    ("file", "has_ids", "count"),
    [("a.csv", True, 9), ("a.csv", True, 2000), ("a.xlsx", True, 9), ("a.xlsx", False, 9)],
)
def test_qualtrics_header_rows_are_skipped(tmp_path, file, has_ids, count):
    frame = tasks(count).assign(ResponseId="R_1a2b3c4d5e6f")
    # The columns that are asked for have no question, so the second row has their names too.
    questions = {"x": 'How "dear", in all?', "ResponseId": "Response ID"}
    rows = [list(frame), [questions.get(name, name) for name in frame]]
    if has_ids:
        rows.append([f'{{"ImportId":"{name}"}}' for name in frame])
    path = saved(rows + frame.to_numpy().tolist(), tmp_path / file)
    for source in [path, pd.read_csv(path)] if file == "a.csv" else [path]:
        with pytest.warns(jm.DataWarning, match=f"Skipped {1 + has_ids} row.*Qualtrics"):
            data = jm.read_long(source, **LONG)
        assert_array_equal(data.values("x").ravel(), frame["x"])
        assert_array_equal(data.chosen, frame["y"].to_numpy().reshape(-1, 3).argmax(1))


def test_an_attribute_of_some_products_gets_its_own_advice():
    frame = tasks()
    is_car = frame["mode"] == "car"
    frame["fee"] = frame["x"].where(is_car)
    frame["fuel"] = frame["x"].map(lambda x: "gas" if x > 4 else "diesel").where(is_car)
    frame["toll"] = frame["x"].where(frame["alt"] != "b")
    frame["gap"] = frame["x"].where(frame.index != 7)
    for name, advice in {
        "fee": "'mode' is one of '(bus|walk)', '(bus|walk)'. .*the value 0",
        "fuel": "'mode' is one of.*one of its levels",
        "toll": "the alternative is one of 'b'. .*the value 0",
        "gap": "Fill them in, or remove",
    }.items():
        with pytest.raises(jm.DataError, match=advice):
            names(f"mode + {name} | 0", frame)
    with pytest.raises(jm.DataError, match=r"All 120 cases.*does not apply"):
        jm.read_long(frame, **LONG, drop_incomplete=["fee"])


@pytest.mark.parametrize(
    "term", ["bs(x, df=1000000)", "bs(x, 10**6)", "bs(x, degree=99999)", "poly(x, 1000000)"]
)
def test_too_wide_a_transform_is_refused_before_it_is_computed(term):
    with pytest.raises(jm.ModelError, match=r"asks for [\d,]+ columns"):
        names(term, tasks(9))


def test_an_id_in_c_is_refused():
    with pytest.raises(jm.ModelError, match="If it is an id"):
        names("x | C(task)", tasks(20_000))


@pytest.mark.parametrize("part", ["task >= 0", "person % 2 == 0", "task >= 60"])
def test_an_opt_out_that_is_recorded_only_where_chosen_is_warned_of(part):
    frame = tasks()
    kept = frame[~frame.eval(f"alt == 'none' and y == 0 and {part}")]
    if "person" not in part:
        kept = kept.drop(columns="person")
    with pytest.warns(jm.DataWarning, match="'none' is missing from"):
        jm.read_long(kept, **LONG, outside="none")


@pytest.mark.parametrize("part", ["task % 3 == 0", "person % 2 == 0", "task >= 60"])
def test_choices_that_the_survey_forced_are_not_warned_of(part):
    frame = tasks()
    forced = frame.eval(part)
    frame["y"] = frame["y"].mask(forced, 1 * (frame["alt"] == "a"))
    kept = frame[~forced | (frame["alt"] != "none")]
    assert not jm.read_long(kept, **LONG, outside="none", panel="person").available.all()
