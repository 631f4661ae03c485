import numpy as np
import pandas as pd
import pytest

from jaxmnp.errors import DataError, ModelError


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("seat | 0", ["seat[T.hard]", "seat[T.soft]"]),
        ("C(seat, contr.treatment('soft')) | 0", ["[T.bed]", "[T.hard]"]),
        ("C(seat, levels=['soft', 'x', 'hard', 'bed']) | 0", ["[T.hard]", "[T.bed]"]),
        ("cost:seat | 0", ["cost:seat[bed]", "cost:seat[hard]", "cost:seat[soft]"]),
        ("cost + cost:seat | 0", ["cost", "cost:seat[T.hard]", "cost:seat[T.soft]"]),
        ("cost:town | 0", ["cost:town[a]", "cost:town[b]"]),
        ("income:mode | 0", ["income:mode[T.bus]", "income:mode[T.air]"]),
        ("C(income * 5) | 0", ["[T.100]", "[T.200]"]),
        ("0 | town", ["bus:Intercept", "air:Intercept", "bus:town[T.b]", "air:town[T.b]"]),
        ("0 | 0 + town", ["bus:town[a]", "air:town[a]", "bus:town[b]", "air:town[b]"]),
        ("0 | 0 | town", ["car:town[T.b]", "bus:town[T.b]", "air:town[T.b]"]),
        ("poly(cost, 2) | 0", ["poly(cost, 2)[1]", "poly(cost, 2)[2]"]),
    ],
)
def test_names(trips, read, encode, formula, names):
    found = encode(formula, read(trips))[0].names
    assert all(name.endswith(end) for name, end in zip(found, names, strict=True))


def test_dummies(trips, read, encode):
    design = encode("seat | town", read(trips))[1]
    assert design.generic[..., 0].tolist() == [[0, 1, 0], [0, 0, 1], [1, 0, 0]]
    assert design.case.tolist() == [[1, 1], [1, 0], [1, 1]]


def test_pandas_categories_keep_their_order_and_lose_unused_levels(trips, read, encode):
    trips["seat"] = pd.Categorical(trips["seat"], categories=["none", "soft", "hard", "bed"])
    assert encode("seat | 0", read(trips))[0].names == ("seat[T.hard]", "seat[T.bed]")


@pytest.mark.parametrize("row", [0, 4])
@pytest.mark.parametrize("cell", ["n/a", "12,5", "free", "1_0", "$3"])
def test_stray_text_is_not_a_category(trips, read, encode, cell, row):
    trips["time"] = trips["time"].astype(object)
    trips.loc[row, "time"] = cell
    with pytest.raises(DataError, match="'time' holds") as raised:
        encode("time", read(trips))
    assert repr(cell) in str(raised.value)
    assert len(encode("C(time) | 0", read(trips))[0].names) == 7


@pytest.mark.parametrize("dtype", ["float64", "Float64", "Int64", "object", "string", "category"])
def test_a_gap_matters_only_in_a_column_that_is_used(trips, read, encode, dtype):
    trips["time"] = trips["time"].where(trips.index != 4).astype(dtype)
    encode("cost", read(trips))
    with pytest.raises(DataError, match=r"'time' has missing values \(case 10\)"):
        encode("time", read(trips))


def test_dates_need_c(trips, read, encode):
    data = read(trips.assign(day=pd.to_datetime(trips["income"], unit="D")))
    with pytest.raises(DataError, match=r"not a number.*C\(\)"):
        encode("0 | day", data)
    assert encode("0 | C(day)", data)[1].case.shape == (3, 3)


def test_one_level_or_too_many(read, encode):
    rows = np.arange(2200)
    frame = pd.DataFrame({"trip": rows // 2, "mode": rows % 2, "chosen": rows % 2, "same": "a"})
    data = read(frame.assign(wait=[f"{row} min" for row in rows]))
    with pytest.raises(ModelError, match="only one level"):
        encode("same", data)
    with pytest.raises(DataError, match="text with 2,200 different values"):
        encode("wait", data)
    with pytest.raises(ModelError, match="1,100 columns"):
        encode("0 | C(trip)", data)


@pytest.mark.parametrize("term", ["cost", "seat", "log(cost)"])
def test_second_part_must_not_vary(trips, read, encode, term):
    with pytest.raises(DataError, match=r"varies within cases 30, 10, 20.*first part"):
        encode(f"0 | {term}", read(trips))
