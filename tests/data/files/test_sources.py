"""Every kind of source gives the design of the clean frame."""

import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jaxmnp.data import Encoding, Formula, limits, read_long, read_wide
from jaxmnp.data.column import DataWarning
from jaxmnp.data.labels import match
from jaxmnp.errors import DataError, ModelError

CLEAN = pd.DataFrame(
    {
        "trip": [1, 1, 1, 2, 2, 2],
        "mode": ["Métro", "None", "NA"] * 2,
        "chosen": [0, 1, 0, 0, 0, 1],
        "cost": [1.5, 1200, -0.25, 3.125, 7, 0],
        "seat": ["soft", "hard", "soft", "hard", "hard", "soft"],
    }
)
ROWS = [list(CLEAN), *CLEAN.to_numpy().tolist()]
ROLES = {"case": "trip", "alternative": "mode", "choice": "chosen"}


def assert_clean(source, **options):
    clean, data = read_long(CLEAN, **ROLES), read_long(source, **ROLES | options)
    assert data.cases.tolist() == [1, 2]
    one, other = (Encoding.learn(Formula("cost + seat"), each) for each in (clean, data))
    assert one.names == other.names
    for left, right in zip(one.encode(clean), other.encode(data), strict=True):
        assert_array_equal(left, right)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("writer", ["to_excel", "to_parquet", "to_stata", "to_csv"])
def test_files_are_known_by_their_bytes(tmp_path, writer):
    with open(tmp_path / "data.txt", "wb") as file:
        getattr(CLEAN, writer)(file)
    assert_clean(tmp_path / "data.txt")
    with zipfile.ZipFile(tmp_path / "data.zip", "w") as archive:
        archive.write(tmp_path / "data.txt", "data")
    assert_clean(tmp_path / "data.zip")
    if writer != "to_csv":
        (tmp_path / "cut").write_bytes((tmp_path / "data.txt").read_bytes()[:300])
        with pytest.raises(DataError, match="damaged"):
            assert_clean(tmp_path / "cut")


def test_old_excel(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for r, row in enumerate([["Survey"], *ROWS]):
        for c, cell in enumerate(row):
            sheet.write(r, c, cell)
    book.save(tmp_path / "data.xls")
    assert_clean(tmp_path / "data.xls")


def test_an_untidy_worksheet(tmp_path):
    rows = [["Survey", 2020], [], [None, "Trip ", "MODE", "chosen", "cost", "seat"]]
    for k, (trip, mode, chosen, cost, seat) in enumerate(ROWS[1:]):
        as_text = [str(trip), f" {mode}", bool(chosen), str(cost).replace(".", ","), seat]
        rows += [[None, *([trip, mode, chosen == 1, cost, seat] if k % 2 else as_text)], []]
    assert_clean(workbook(tmp_path / "a.xlsx", notes=[["About"], ["this"]], data=rows))


def test_several_sheets(tmp_path):
    path = workbook(tmp_path / "a.xlsx", pilot=ROWS[:4], main=ROWS)
    with pytest.raises(DataError, match=r"'pilot', 'main'.*sheet="):
        assert_clean(path)
    assert_clean(path, sheet="Main")
    assert_clean(path, sheet=2)


def test_stata_value_labels_and_missing_codes(tmp_path):
    path = tmp_path / "a.dta"
    labels = {
        "mode": {1: "Métro", 2: "None", 3: "NA"},
        "chosen": {0: "passed over", 1: "taken"},
        "cost": {0: "free"},
        "twice": {1: "same", 2: "same"},
    }
    frame = CLEAN.assign(mode=[1, 2, 3] * 2, twice=[1, 2] * 3, age=[np.nan] * 3 + [30] * 3)
    frame.to_stata(path, value_labels=labels, version=118)
    assert_clean(path)
    assert_array_equal(read_long(path, **ROLES, alternatives=[3, 2, 1]).chosen, [1, 0])
    with pytest.warns(DataWarning, match="Dropped 1 of 2"):
        read_long(path, **ROLES, drop_incomplete=True)


def test_polars():
    frame = pl.DataFrame(CLEAN.to_dict("list"))
    assert_clean(frame)
    assert_clean(frame.lazy().with_columns(pl.col("seat", "mode").cast(pl.Categorical)))


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    sep=st.sampled_from([",", ";", "\t", " ", "   "]),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    title=st.text(alphabet='ab ,;\t"\n', max_size=12),
    end=st.sampled_from(["\n", "\r\n", "\n\n", " \n"]),
    pad=st.sampled_from(["", " ", "\xa0"]),
    spell=st.sampled_from([str, str.upper, str.title]),
    flags=st.sampled_from([("0", "1"), ("FALSE", "TRUE"), ("no", "Yes")]),
)
def test_any_mix_of_forms(tmp_path_factory, sep, decimal, encoding, title, end, pad, spell, flags):
    rows = [list(map(spell, CLEAN))]
    for trip, mode, chosen, cost, seat in ROWS[1:]:
        number = str(cost).replace(".", decimal)
        number = f'"{number}"' if sep in number else number
        rows.append([str(trip), spell(mode) if trip > 1 else mode, flags[chosen], number, seat])
    path = tmp_path_factory.getbasetemp() / "mixed.txt"
    path.write_bytes(end.join([title, *((pad + sep).join(row) for row in rows)]).encode(encoding))
    assert_clean(path)


def test_names_match_in_any_case_unless_in_doubt():
    assert [match(name, ["a", "A", "Bus"]) for name in ("A", " bus", "car")] == [1, 2, None]
    with pytest.raises(DataError, match="could be any of 'ab', 'AB'"):
        match("Ab", ["ab", "AB"])
    frame = pd.DataFrame({"Pick": ["CAR", "bus "], "X.Bus": [1, 2], "x.car ": [3, 4]})
    varying = {"x": "x.{}", "y": {"BUS": "x.bus", "Car": 0}}
    data = read_wide(frame, choice="pick", alternatives=["bus", "car"], varying=varying)
    assert_array_equal(data.chosen, [1, 0])
    assert_array_equal(data.values("X") + data.values("y"), [[2, 3], [4, 4]])


def test_the_base_and_new_data_match_in_any_case(trips, read, encode):
    encoding, design = encode("cost + I(time * (mode == 'air'))", read(trips), base="BUS")
    assert encoding.base == 1
    new = read(trips.assign(mode=trips["mode"].str.upper()).rename(columns=str.title))
    assert_array_equal(encoding.encode(new).generic, design.generic)


def test_levels_that_differ_in_case_are_pointed_out(trips, read, encode):
    trips.loc[0, "seat"] = "Soft"
    with pytest.warns(DataWarning, match="'Soft' and 'soft'"):
        encode("seat", read(trips))


def test_dropping_long_cases(tmp_path):
    frame = pd.concat([CLEAN, CLEAN.assign(trip=CLEAN["trip"] + 2)], ignore_index=True)
    frame.loc[6, "cost"] = frame.loc[9, "seat"] = np.nan
    frame.assign(empty="").to_csv(path := tmp_path / "a.csv", na_rep="NA")
    with pytest.raises(DataError, match="drop_incomplete="):
        read_long(path, **ROLES).values("cost")
    for source in frame, path:
        with pytest.warns(DataWarning, match="Dropped 2 of 4 cases"):
            assert_clean(source, drop_incomplete=True)
        with pytest.warns(DataWarning, match="'cost' in 1"):
            data = read_long(source, **ROLES, drop_incomplete=["Cost"])
        assert data.dropped.tolist() == [3]
        assert "1 incomplete dropped" in repr(data)
    closed = frame.assign(open=frame["cost"].notna())
    assert read_long(closed, **ROLES, available="open", drop_incomplete=["cost"]).dropped.empty


def test_dropping_wide_cases():
    frame = pd.DataFrame(
        {"pick": ["NA", None, "b", "NA"], "xNA": 1, "xb": [None, 2, None, 4], "av": [0, 1, 1, 1]}
    )
    options = {"alternatives": ["NA", "b"], "varying": {"x": "x{}"}, "available": {"b": "av"}}
    for which in True, ["x"]:
        with pytest.warns(DataWarning, match="Dropped 2 of 4"):
            data = read_wide(frame, choice="pick", **options, drop_incomplete=which)
        assert (data.cases.tolist(), data.dropped.tolist()) == ([0, 3], [1, 2])
        assert_array_equal(data.values("x"), [[1, np.nan], [1, 4]])


def test_an_id_is_refused_as_the_choice():
    rows = np.arange(20_000)
    frame = pd.DataFrame({"trip": rows // 2, "mode": rows % 2, "chosen": rows})
    with pytest.raises(DataError, match="looks like an id"):
        read_long(frame, **ROLES)
    with pytest.raises(DataError, match="looks like an id"):
        read_wide(frame, choice="chosen", alternatives=[0, 1])


def test_limits(tmp_path, monkeypatch):
    with pytest.raises(ModelError, match="coefficients"):
        limits.check_design(10, 100, 0, 200, 0)
    monkeypatch.setattr(limits, "memory", lambda: 10_000)
    with pytest.raises(DataError, match="GiB"):
        limits.check_design(1000, 3, 5, 1, 0)
    pd.concat([CLEAN] * 100).to_csv(tmp_path / "a.csv.gz", index=False)
    with pytest.raises(DataError, match="GiB"):
        assert_clean(tmp_path / "a.csv.gz")


def test_mixed_encodings_are_pointed_out(tmp_path):
    path = tmp_path / "a.csv"
    path.write_bytes("trip,mode,chosen\n1,Métro,1\n".encode() + "1,Vélo,0\n".encode("cp1252"))
    with pytest.warns(DataWarning, match="mix UTF-8"):
        read_long(path, **ROLES)


def test_a_binary_choice_in_any_spelling():
    frame = pd.DataFrame({"buy": ["TRUE", "no", "1"]})
    assert_array_equal(read_wide(frame, choice="buy", alternatives=[0, 1]).chosen, [1, 0, 1])
