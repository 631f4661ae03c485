"""What is saved of data and encodings is a file format, so its keys and values are pinned."""

import pandas as pd
from numpy.testing import assert_array_equal

from jaxmnp.data import Encoding, Formula, read_wide, stored


def test_the_record_of_an_encoding(trips, read, encode):
    data = read(trips)
    formula = "center(cost) + C(seat, Sum) | town"
    encoding, design = encode(formula, data)
    record = stored.store_encoding(encoding)
    seat = "C(seat, Sum)"
    assert record == [
        {
            "state": {"center(cost)": {"ddof": 1, "center": 4.75, "scale": None}},
            "levels": {seat: ("bed", "hard", "soft")},
            "names": ("center(cost)", f"{seat}[S.bed]", f"{seat}[S.hard]"),
            "products": ((("center(cost)", None),), ((seat, -1),), ((seat, -2),)),
        },
        {
            "state": {},
            "levels": {"town": ("a", "b")},
            "names": ("Intercept", "town[T.b]"),
            "products": ((), (("town", 1),)),
        },
        {"state": {}, "levels": {}, "names": (), "products": ()},
    ]
    restored = Encoding.of(
        Formula(formula), stored.restore_codings(record, Formula(formula)), data, 0
    )
    assert restored.names == encoding.names
    for found, wanted in zip(restored.encode(data), design, strict=True):
        assert_array_equal(found, wanted)


def test_the_record_of_long_data(trips, read):
    data = read(trips.assign(offered=1), panel="town", weight="income", available="offered")
    record = stored.store_data(data, ["seat"])
    assert " ".join(record) == (
        "alternatives cases available chosen counts outside sampled decimal value_labels roles "
        "layout columns"
    )
    assert record["roles"] == {"alternative": "mode", "panel": "town", "weight": "income"}
    assert record["layout"] == {
        "case": "trip",
        "alternative": "mode",
        "available": "offered",
        "weight": "income",
    }
    assert list(record["cases"][0]) == ["name", "values"]
    assert list(record["columns"]["seat"]) == ["codes", "labels", "categorical"]
    assert stored.layout_of(stored.restore_data(record)) == stored.layout_of(data)


def test_the_record_of_wide_data():
    frame = pd.DataFrame({"p.a": [1.0], "p.b": [2.0]})
    data = read_wide(frame, alternatives=["a", "b"], varying={"p": "p.{}"})
    assert stored.store_data(data, ["p"])["layout"] == {"varying": {"p": {"a": "p.a", "b": "p.b"}}}
