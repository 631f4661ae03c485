"""Parquet and Arrow columns mean what they do in pandas, and no workbook aborts the process."""

import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

import jaxmnp as jm
from jaxmnp.data import Encoding, Formula

FRAME = pd.DataFrame({"y": [0, 1, 1, 0], "word": ["lo", "mid", "hi", "lo"]}, [7, 3, 9, 4]).assign(
    ordered=lambda x: pd.Categorical(x["word"], ["lo", "mid", "hi"]),
    coded=pd.Categorical([1, 2, 3, 1]),
    flag=[True, False, False, True],
    whole=pd.array([1, 2, 5, 7], "Int64"),
)


def design(source, column):
    data = jm.read_wide(source, choice="y", alternatives=[0, 1])
    encoding = Encoding.learn(Formula(f"0 | {column}"), data)
    return (encoding.names, data.cases.tolist()), encoding.encode(data).case


@pytest.mark.parametrize("column", FRAME.columns[1:])
def test_every_source_gives_the_frames_design(tmp_path, column):
    table = pa.Table.from_pandas(FRAME)
    arrow = table.to_pandas(types_mapper=pd.ArrowDtype)
    FRAME.to_parquet(tmp_path / "a")
    names, wanted = design(FRAME, column)
    for source in (table, arrow, tmp_path / "a"):
        found, values = design(source, column)
        assert found == names
        assert_array_equal(values, wanted)


def test_a_far_cell_spoils_only_its_own_sheet(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048000"] = "note"
    sheet = book.create_sheet("data")
    for row in (["y", "x"], [0, 1], [1, 2]):
        sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    assert len(jm.read_wide(tmp_path / "a.xlsx", choice="y", alternatives=[0, 1])) == 2
    sheet["XFD1048000"] = "note"
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(jm.DataError, match="stray cell"):
        jm.read_wide(tmp_path / "a.xlsx", choice="y", alternatives=[0, 1], sheet="data")
