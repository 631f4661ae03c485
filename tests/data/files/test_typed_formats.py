"""A value arrives as Stata, SPSS, R, Arrow or polars shows it."""

import gzip
import struct
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from numpy.testing import assert_array_equal

import jaxmnp as jm
from jaxmnp.data import Encoding, Formula

CHOICES = [0, 1, 1, 0]


def read(source, **options):
    return jm.read_wide(source, choice="y", alternatives=[0, 1], **options)


def design(source, term, **options):
    """The names and the values of the term's columns."""
    data = read(source, **options)
    encoding = Encoding.learn(Formula(f"0 | 0 + {term}"), data)
    return " ".join(encoding.names), np.asarray(encoding.encode(data).case)


def numbers(source, term, **options):
    return design(source, term, **options)[1][:, -1]


def arrow_sources(frame, folder):
    table = pa.table(frame).replace_schema_metadata()
    frame.to_parquet(folder / "a.parquet")
    frame.to_feather(folder / "a.feather")
    pl.from_arrow(table).write_ipc(folder / "polars.feather")
    arrow_backed = table.to_pandas(types_mapper=pd.ArrowDtype)
    return [frame, table, arrow_backed, pl.from_arrow(table), *folder.iterdir()]


def test_floats_of_four_bytes_are_the_decimals_that_they_show(tmp_path):
    prices = [0.9, 1.1, 1.3, 123456792]
    frame = pd.DataFrame({"y": CHOICES, "price": np.float32(prices), "seat": list("abab")})
    frame = frame.astype({"seat": "category"})
    frame.to_stata(tmp_path / "a.dta")
    others = [frame.astype({"price": kind}) for kind in ("Float32", "Sparse[float32]")]
    for source in arrow_sources(frame, tmp_path) + others:
        assert_array_equal(numbers(source, "price"), prices)
        assert_array_equal(numbers(source, "I(price > 1.1)"), [0, 0, 1, 1])
    assert "1.1]" in design(frame.astype({"price": "category"}), "price")[0]
    assert_array_equal(numbers(frame[:3].astype({"price": "float16"}), "price"), prices[:3])


@pytest.mark.parametrize(("kind", "first"), [("Int64", 2**60), ("UInt64", 2**63)])
def test_long_ids_with_a_blank_stay_apart(tmp_path, kind, first):
    people = pd.array([None, first, first + 1, first + 2], kind)
    for source in arrow_sources(pd.DataFrame({"y": CHOICES, "person": people}), tmp_path):
        with pytest.warns(jm.DataWarning, match="Dropped 1 of 4"):
            assert len(set(read(source, panel="person", drop_incomplete=True).panel)) == 3


@pytest.mark.parametrize(
    ("display", "stored"),
    [
        ("ty", [1960, 1961, 1962, 1964]),
        ("tq", [0, 4, 8, 16]),
        ("tm", [0, 12, 24, 48]),
        ("td", [0, 366, 731, 1461]),
    ],
)
def test_stata_dates_count_as_their_numbers(tmp_path, display, stored):
    dates = pd.to_datetime(["1960", "1961", "1962", "1964"])
    frame = pd.DataFrame({"y": CHOICES, "t": dates})
    frame.to_stata(path := tmp_path / "a.dta", convert_dates={"t": display})
    assert_array_equal(numbers(path, "t"), stored)
    assert_array_equal(numbers(path, "I(t - 1)"), np.array(stored) - 1)
    assert ("1961]" if display == "ty" else "1961-01-01") in design(path, "C(t)")[0]


@pytest.mark.parametrize("compress", [False, True])
def test_spss_labels_and_missing_codes(tmp_path, compress):
    frame = pd.DataFrame(
        {"y": CHOICES, "seat": [2, 1, 9, 2], "cost": [0, 1.1, 2, -5], "town": list("abXa")}
    )
    pyreadstat.write_sav(
        frame.assign(time=[60.0, 90_000, 0, 0]),
        path := tmp_path / "a.sav",
        compress=compress,
        variable_value_labels={"seat": {1: "мягкое", 2: "hard", 9: "refused"}, "cost": {0: "free"}},
        missing_ranges={"seat": [9], "cost": [{"lo": -9, "hi": -1}], "town": ["X"]},
        variable_format={"time": "TIME8"},
    )
    for column, dropped in {"seat": 2, "cost": 3, "town": 2}.items():
        with pytest.warns(jm.DataWarning, match="Dropped 1 of 4"):
            assert read(path, drop_incomplete=[column]).dropped.tolist() == [dropped]
    with pytest.warns(jm.DataWarning, match="Dropped 2 of 4"):
        assert_array_equal(numbers(path, "cost", drop_incomplete=True), [0, 1.1])
    with pytest.warns(jm.DataWarning, match="Dropped 2 of 4"):
        assert_array_equal(numbers(path, "I(seat + 0)", drop_incomplete=True), [2, 1])
    with pytest.warns(jm.DataWarning, match="Dropped 2 of 4"):
        assert "hard" in design(path, "seat", drop_incomplete=True)[0]
    with pytest.raises(jm.DataError, match="'time'"):
        design(path, "time")


R_NA = -(2**31)


def r_vector(values, **attributes):
    """A vector in R's serialization format, version 2. The first value sets its type."""
    kind = {bool: 10, int: 13, float: 14, str: 16, bytes: 19}[type(values[0])]
    flags = kind | ("class_" in attributes) << 8 | bool(attributes) << 9
    cells = {
        10: struct.Struct(">i").pack,
        13: struct.Struct(">i").pack,
        14: struct.Struct(">d").pack,
        16: r_string,
        19: bytes,
    }[kind]
    written = struct.pack(">ii", flags, len(values)) + b"".join(map(cells, values))
    for name, value in attributes.items():
        written += struct.pack(">ii", 0x402, 1) + r_string(name.rstrip("_"))
        written += value if isinstance(value, bytes) else r_vector(value)
    return written + (struct.pack(">i", 254) if attributes else b"")


def r_string(text):
    if text is None:
        return struct.pack(">ii", 9, -1)
    return struct.pack(">ii", 0x8009, len(text.encode())) + text.encode()


def save_rds(path, content):
    path.write_bytes(gzip.compress(b"X\n" + struct.pack(">iii", 2, 0x40300, 0x20300) + content))
    return path


@pytest.fixture
def tibble(tmp_path):
    long_ids = np.array([2**60, 2**60 + 1, 2**60 + 2, -(2**63)]).view(float).tolist()
    columns = {
        "y": r_vector(CHOICES),
        "size": r_vector([2, 1, 2, R_NA], levels=["süß", "big"], class_=["ordered", "factor"]),
        "count": r_vector([3, 4, 5, R_NA]),
        "flag": r_vector([True, False, True, R_NA]),
        "town": r_vector(["a", "b", "a", None]),
        "person": r_vector(long_ids, class_=["integer64"]),
        "seat": r_vector(
            [2.0, 1.0, 2.0, 9.0],
            labels=r_vector([1.0, 2.0, 9.0], names=["soft", "hard", "refused"]),
            na_values=[9.0],
            class_=["haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double"],
        ),
        "income": r_vector([1.5, 2.5, 0.5, -8.0], na_range=[-9.0, -1.0], class_=["haven_labelled"]),
        "scaled": r_vector([-1.0, 0.0, 1.0, 0.5], dim=[4, 1]),
        "day": r_vector([0.0, 1.0, 1.0, 2.0], class_=["Date"]),
        "start": r_vector([0.0, 1.0, 1.0, 2.0], tzone=["Asia/Tokyo"], class_=["POSIXct", "POSIXt"]),
    }
    frame = r_vector(
        list(columns.values()),
        names=list(columns),
        class_=["tbl_df", "tbl", "data.frame"],
        **{"row.names": [R_NA, -4]},
    )
    return save_rds(tmp_path / "a.rds", frame)


@pytest.mark.parametrize("column", ["size", "count", "flag", "town", "person", "seat", "income"])
def test_missing_values_of_r(tibble, column):
    with pytest.warns(jm.DataWarning, match="Dropped 1 of 4"):
        assert read(tibble, drop_incomplete=[column]).dropped.tolist() == [3]


@pytest.mark.filterwarnings("ignore:Dropped 1 of 4")
def test_values_and_labels_of_r(tibble):
    expected = {
        "size": ("big", [1, 0, 1]),
        "seat": ("hard", [1, 0, 1]),
        "I(seat + 0)": ("seat", [2, 1, 2]),
        "count": ("count", [3, 4, 5]),
        "flag": ("flag", [1, 0, 1]),
        "income": ("income", [1.5, 2.5, 0.5]),
        "scaled": ("scaled", [-1, 0, 1]),
        "C(day)": ("1970-01-02", [0, 1, 1]),
        "C(start)": ("09:00:01", [0, 1, 1]),
    }
    for term, (name, values) in expected.items():
        names, found = design(tibble, term, drop_incomplete=True)
        assert name in names
        assert_array_equal(found[:, -1], values)
    assert len(set(read(tibble, panel="person", drop_incomplete=True).panel)) == 3


def test_an_r_file_without_a_data_frame(tmp_path):
    with pytest.raises(jm.DataError, match=r"no data frame.*saveRDS"):
        read(save_rds(tmp_path / "a.rds", r_vector([1.0, 2.0])))


def test_a_missing_library_names_the_extra(tibble, monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(jm.DataError, match=r"jaxmnp\[formats\]"):
        read(tibble)
