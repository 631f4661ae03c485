import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmnp.errors import DataError, ModelError

COST = np.array([1.0, 2, 4, 3, 5, 9, 6, 8])
AIR = np.array([0, 0, 1, 0, 0, 1, 0, 1])
VALUES = {
    "log(cost)": np.log(COST),
    "np.log(cost + 1)": np.log(COST + 1),
    "exp(-sqrt(cost))": np.exp(-np.sqrt(COST)),
    "I(cost / income)": COST / [10, 10, 10, 20, 20, 20, 40, 40],
    "cost:time": COST * [7, 8, 1, 9, 6, 2, 5, 3],
    "center(cost)": COST - COST.mean(),
    "scale(cost)": (COST - COST.mean()) / COST.std(ddof=1),
    "poly(cost, 1)": (COST - COST.mean()) / np.linalg.norm(COST - COST.mean()),
    "I(cost * (mode == 'air'))": COST * AIR,
    "I(mode not in ['car', 'bus'])": AIR,
    "I((cost > 2) + (cost > 5))": [0, 0, 1, 1, 1, 2, 2, 2],
    "I(2 < cost <= 5)": [0, 0, 1, 1, 1, 0, 0, 0],
    "I((seat == 'bed') | ~(time != 2))": AIR,
    "I((income == '10') & (town != seat))": [1, 1, 1, 0, 0, 0, 0, 0],
    "np.where(cost > 1, log(cost - 1), 0)": np.log([1, 1, 3, 2, 4, 8, 5, 7]),
    "clip(cost, None, 4)": np.minimum(COST, 4),
    "I(income ** 20)": np.array([10.0, 10, 10, 20, 20, 20, 40, 40]) ** 20,
    "`in €`": COST,
    "log(`in €`)": np.log(COST),
    "log(cost.total)": np.log(COST),
    "scale(scale, scale=False)": COST - COST.mean(),
    "fast": AIR,
}


@pytest.mark.parametrize("text", VALUES)
def test_values(trips, read, encode, text):
    trips = trips.assign(**dict.fromkeys(["in €", "cost.total", "scale"], COST), fast=AIR == 1)
    data = read(trips)
    for_each_cell = encode(text, data)[1].generic[data.available]
    assert_allclose(for_each_cell, np.reshape(VALUES[text], (8, 1)))


def test_numbered_alternatives_match_numbers_and_text(trips, read, encode):
    data = read(trips.assign(mode=trips["mode"].map({"car": 1, "bus": 2, "air": 3})))
    design = encode("I(mode == 3) + I(mode == '3') + I(mode > 2)", data)[1]
    assert_allclose(design.generic[data.available].T, [AIR] * 3)


@pytest.mark.parametrize(
    ("text", "error", "message"),
    [
        ("cots", DataError, "Did you mean 'cost'"),
        ("I(cost * COSTS)", DataError, "no column 'COSTS'"),
        ("log(cost - 1)", DataError, r"'log\(cost - 1\)' is infinite or undefined in case 30\."),
        ("scale(log(cost - 1))", DataError, r"undefined in case 30\."),
        ("1 | I(1 / (income - 20))", DataError, r"undefined in case 10\."),
        ("exp(cost * 70):exp(time * 70)", DataError, "undefined in cases 10, 20"),
        ("log(seat)", DataError, "'seat' holds 'soft'"),
        ("log(cost, 2)", ModelError, "number of arguments"),
        ("poly(cost, degre=2)", ModelError, "Cannot compute"),
        ("log(poly(cost, 2))", ModelError, "one column"),
        ("C(seat, Treatment('sofa'))", ModelError, "Did you mean 'soft'"),
        ("C(seat, levels=['bed', 'soft'])", DataError, "does not list 'hard'"),
    ],
)
def test_refused(trips, read, encode, text, error, message):
    with pytest.raises(error, match=message):
        encode(text, read(trips))
