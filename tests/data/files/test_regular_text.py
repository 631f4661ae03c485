"""The shortcuts for large text files give exactly what the row-by-row reader gives."""

import csv
import sys
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jaxmnp.data import Encoding, Formula, arrow_text, read_long, read_wide
from jaxmnp.data.choice_data import variables_of
from jaxmnp.data.files import regular_text, text
from jaxmnp.data.files.options import FileOptions
from jaxmnp.errors import DataError, ModelError

ODD_CELLS = [
    *["", " ", "NA", ".", "007", "+7", "-0", "7.0", "0x10", "1_000", "1e999", "nan", "inf", "TRUE"],
    *["1,5", "1,234", "1.234", "1.234,5", "1 200", "$3", "−2", "٣", str(2**53 + 1), str(10**18)],
    *["é", "e\u0301", " a ", "\xa0b", "c\x1f", "\ufeffd", "\u2028", "--", "|", ";", "\t"],
    *['"q"', '"a,b"', '"a;b"', '"a""b"', '""', '" 1"', ' "q"', '"q" ', 'a"b', '"open', '"a\nb"'],
]
ODD_LINES = ["", " ", ",,,,", ";;;;", "\t\t\t\t", '"","","","",""', "a note", "1,2,3,4,5,6"]


def outcome(function):
    """The value or the error of a call, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = function()
        except (DataError, ModelError) as error:
            result = str(error)
    return result, [str(warning.message) for warning in caught]


def on_both_paths(function):
    results = []
    for size in (0, sys.maxsize):
        with mock.patch.object(text, "LARGE_TEXT", size):
            results.append(outcome(function))
    return results


def cells_of(content):
    cells = text.read_text_file(content, "file", FileOptions(), {"id", "alt"})
    return cells.header, [x.tolist() for x in cells.columns], cells.decimal, cells.lines.tolist()


def took_shortcut(data):
    return arrow_text.is_arrow_text(variables_of(data).table.columns["id"])


def described(data, names):
    """All that a user can see of the data. Numbers are compared by their bits."""

    def design(name):
        return Encoding.learn(Formula(name), data).encode(data).generic.tobytes()

    def frame():
        found = data.to_frame()
        return repr(found.to_dict("list")), list(map(repr, found.dtypes))

    return [
        repr(data),
        (data.cases.tolist(), repr(data.cases.dtype), data.dropped.tolist()),
        (data.chosen.tolist(), data.available.tolist()),
        [outcome(lambda name=name: data.values(name).tobytes()) for name in names],
        [outcome(lambda name=name: data.groups(name).tolist()) for name in names],
        outcome(frame),
        [outcome(lambda name=name: design(name)) for name in names],
    ]


@st.composite
def files(draw, wide=False):
    """A clean file, with up to three odd cells and one odd line."""
    delimiter = draw(st.sampled_from(",;\t|"))
    mark = "." if delimiter == "," else draw(st.sampled_from(".,"))
    quote = draw(st.sampled_from(["", '"']))
    numbers = st.floats(-1e4, 1e4).map(lambda x: f"{x:.2f}") | st.integers(-9, 9999).map(str)
    rows = [[f"{quote}{name}{quote}" for name in ("id", "alt", "y", "xa", "xb")]]
    for case in draw(st.lists(st.integers(-2, 30), min_size=1, max_size=4, unique=True)):
        for label, chosen in [("a", "1"), ("b", "0")][: 1 if wide else 2]:
            values = [draw(numbers).replace(".", mark) for _ in range(2)]
            rows.append([str(case), f"{quote}{label}{quote}", chosen, *values])
    for cell in draw(st.lists(st.sampled_from(ODD_CELLS), max_size=3)):
        draw(st.sampled_from(rows[1:]))[draw(st.sampled_from([3, 4, 0, 3, 1, 2]))] = cell
    lines = [delimiter.join(row) for row in rows]
    for line in draw(st.lists(st.sampled_from(ODD_LINES), max_size=1)):
        lines.insert(draw(st.integers(0, len(lines))), line)
    newline = draw(st.sampled_from(["\n", "\r\n", "\r"]))
    content = newline.join(lines) + draw(st.sampled_from(["", newline, 2 * newline]))
    return content.encode(
        draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"])), "ignore"
    )


@settings(max_examples=300, deadline=None)
@given(
    st.sampled_from(",;\t"),
    st.lists(
        st.lists(st.text('a1 ",;\t\r\n\xa0-', max_size=3), min_size=2, max_size=2), max_size=4
    ),
    st.sampled_from([1, 12, 2**20]),
)
def test_any_text_is_split_alike(delimiter, rows, block):
    content = "\n".join(map(delimiter.join, [["id", "alt"], *rows])).encode()
    with mock.patch.object(regular_text, "_BLOCK_CHARACTERS", block):
        fast, careful = on_both_paths(lambda: cells_of(content))
    assert fast == careful


@pytest.mark.parametrize("wide", [False, True])
@settings(max_examples=60, deadline=None)
@given(st.data(), st.booleans(), st.sampled_from([None, None, ".", ","]))
def test_any_file_is_read_alike(tmp_path_factory, wide, source, drop, decimal):
    path = tmp_path_factory.getbasetemp() / "either.csv"
    path.write_bytes(source.draw(files(wide)))
    options = {"case": "id", "drop_incomplete": drop, "decimal": decimal}

    def read():
        if not wide:
            return described(read_long(path, alternative="alt", choice="y", **options), ["xa"])
        data = read_wide(
            path,
            choice="alt",
            alternatives=["a", "b"],
            varying={"x": "x{}", "z": {"a": "xa", "b": 0.5}},
            **options,
        )
        return described(data, ["x", "z", "xa"])

    fast, careful = on_both_paths(read)
    assert fast == careful


@pytest.mark.parametrize("extra", [-1, 0, 1])
def test_both_sides_of_the_size_at_which_it_starts(tmp_path, extra):
    rows = "".join(f"{k},a,1,{k}.5\n{k},b,0,-{k}\n" for k in range(3000))
    content = ("id,alt,y,x\n" + rows).ljust(text.LARGE_TEXT + extra, "\n")
    path = tmp_path / "data.csv"
    path.write_text(content, newline="")
    data = read_long(path, case="id", alternative="alt", choice="y")
    assert took_shortcut(data) == (extra >= 0)
    assert data.cases.tolist() == list(range(3000))
    assert_array_equal(data.values("x"), np.arange(3000)[:, None] * [1, -1] + [0.5, 0])
    path.write_text(content.replace("2999,b,0,-2999", "2999,b,0,-29x9"), newline="")
    with pytest.raises(DataError, match=r"'-29x9' \(case 2999, at line 6001\)"):
        read_long(path, case="id", alternative="alt", choice="y").values("x")
    path.write_text(content.replace("2999,b,0,-2999", "2999,b,0,-29,9"), newline="")
    with pytest.raises(DataError, match=r"Line 6001 .* has 5 fields"):
        read_long(path, case="id", alternative="alt", choice="y")


@pytest.mark.parametrize(
    "content",
    [
        'Title\r\n\r\n"id","alt"\r\n1,"Portland, OR"\r\n\r\n,\r\n1,"6"" nail"\r\n',
        "id ; alt\n 1 ; Métro\xa0\n1;b",
        "id\talt\r1\ta\r1\tb\r",
    ],
)
def test_usual_forms_take_the_shortcut(tmp_path, content):
    path = tmp_path / "data.csv"
    path.write_bytes(content.encode())
    (fast, _), (careful, _) = on_both_paths(lambda: read_long(path, case="id", alternative="alt"))
    assert took_shortcut(fast)
    assert not took_shortcut(careful)
    assert fast.alternatives == careful.alternatives


@pytest.mark.parametrize("ending", ["", "\n\n", "\ufeff3,c\n", '3,"c\nd"\n'])
@pytest.mark.parametrize("size", ["_BLOCK_CHARACTERS", "_PARSED_BYTES"])
def test_a_block_may_end_anywhere(size, ending):
    content = b"id,alt\r\n" + b"1,ab\r\n\r\n22,\r\n" * 6 + ending.encode()
    for block in range(1, 30):
        with mock.patch.object(regular_text, size, block):
            fast, careful = on_both_paths(lambda: cells_of(content))
        assert fast == careful


@pytest.mark.parametrize("extra", [0, 1])
def test_a_very_long_cell(extra):
    content = b"id,alt\n" + b"1,a\n" * 9 + b"1," + b"x" * (csv.field_size_limit() + extra)
    fast, careful = on_both_paths(lambda: cells_of(content))
    assert fast == careful
    assert ("cannot be split" in fast[0]) == bool(extra)


def test_unavailable_cells_of_wide_data_are_ignored(tmp_path):
    path = tmp_path / "data.csv"
    path.write_text("id,alt,xa,xb,has_b,has_c\n1,a,1.5,junk,0,0\n2,b,2,3,1,0\n")
    layout = {
        "varying": {"x": {"a": "xa", "b": "xb", "c": "xb"}},
        "available": {"b": "has_b", "c": "has_c"},
    }
    for data, _ in on_both_paths(lambda: read_wide(path, alternatives=["a", "b", "c"], **layout)):
        assert_array_equal(data.values("x"), [[1.5, np.nan, np.nan], [2, 3, np.nan]])


def test_white_space_is_pythons():
    spaces = "".join(filter(str.isspace, map(chr, range(sys.maxunicode + 1))))
    assert spaces == regular_text._WHITE_SPACE


def test_a_control_character_is_found_in_any_block():
    content = b"id,alt\n" + b"1,a\n" * 40_000 + b"1,\x01\n"
    with pytest.raises(DataError, match="is binary"):
        cells_of(content)


def test_people_and_tasks_in_any_order(tmp_path):
    frame = pd.DataFrame(
        [(person, task, alt) for person in (7, 3, 5) for task in (2, 1) for alt in "ab"],
        columns=["person", "id", "alt"],
    ).sample(frac=1, random_state=0)
    path = tmp_path / "data.csv"
    frame.to_csv(path, index=False)
    wanted = list(dict.fromkeys(zip(frame["person"], frame["id"], strict=True)))
    read = on_both_paths(lambda: read_long(path, case="id", alternative="alt", panel="person"))
    for data, _ in read:
        assert data.cases.tolist() == wanted
        assert data.people[data.panel].tolist() == [person for person, _ in wanted]
