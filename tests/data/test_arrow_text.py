"""A column whose text is stored by Arrow is read exactly like one of Python strings."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from jaxmnp.data import arrow_text
from jaxmnp.data.column import Column
from jaxmnp.errors import DataError

ARROW = pd.StringDtype("pyarrow")
NUMERALS = st.one_of(
    st.floats().map(repr),
    st.integers(-(10**20), 10**20).map(str),
    st.tuples(
        st.sampled_from(["", "-", "+"]),
        st.integers(0, 10**22).map(str),
        st.sampled_from(".,"),
        st.integers(0, 10**22).map(str),
        st.sampled_from(["", "", "e5", "E-320", "e+400", "d2"]),
    ).map("".join),
    st.text("0123+-.,_xef ", max_size=5).map(str.strip),
)


def outcome(cells, dtype, decimal, read):
    column = Column("x", pd.Series(cells, dtype=dtype), lambda bad: str(bad), True, decimal)
    try:
        return read(column)
    except DataError as error:
        return str(error)


def bits(column):
    return column.numbers().tobytes()


def ids(column):
    codes, found = column.ids()
    return codes.tolist(), found.tolist(), found.dtype


@settings(max_examples=300, deadline=None)
@given(st.lists(NUMERALS, min_size=1, max_size=2), st.sampled_from([".", ",", ""]))
@example(["+-1"], ".")
@example(["0x1F"], ".")
@example(["1e"], ".")
@example(["1e-999", "2.2250738585072011e-308"], ".")
@example(["9007199254740993", "-0"], ".")
@example(["1,234", "-0"], ",")
@example(["1.234"], "")
@example(["007", "7"], ".")
@example([str(10**18 - 1), str(1 - 10**18)], ".")
@example([str(10**18)], ".")
@example([str(-(10**18))], ".")
def test_numbers_and_ids_are_read_alike(cells, decimal):
    cells = [*cells, *cells, cells[0]]
    for read in (bits, ids):
        assert outcome(cells, ARROW, decimal, read) == outcome(cells, object, decimal, read)


def test_plain_numbers_take_the_shortcut():
    assert arrow_text.floats(pd.Series(["1.5", "-2e3"], dtype=ARROW), ".").tolist() == [1.5, -2000]
    assert arrow_text.floats(pd.Series(["1,5", "-2"], dtype=ARROW), ",").tolist() == [1.5, -2]
    codes, found = arrow_text.integer_ids(pd.Series(["5", "5", "-1", "5"], dtype=ARROW))
    assert codes.tolist() == [0, 0, 1, 0]
    assert found.tolist() == [5, -1]


@pytest.mark.parametrize("last", ["x", "", None])
def test_a_bad_cell_past_the_trial_is_found(last):
    cells = pd.Series([*map(str, np.arange(200)), last], dtype=ARROW)
    assert arrow_text.floats(cells, ".") is None
    assert arrow_text.floats(cells, ",") is None
    assert arrow_text.integer_ids(cells) is None
