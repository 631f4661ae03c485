import pandas as pd
import pytest

from jaxmnp.data import Encoding, Formula, read_long


@pytest.fixture
def trips():
    """Three cases in long form; the last has no bus."""
    return pd.DataFrame(
        {
            "trip": [30, 30, 30, 10, 10, 10, 20, 20],
            "mode": ["car", "bus", "air", "car", "bus", "air", "car", "air"],
            "chosen": [1, 0, 0, 0, 1, 0, 0, 1],
            "cost": [1.0, 2.0, 4.0, 3.0, 5.0, 9.0, 6.0, 8.0],
            "time": [7, 8, 1, 9, 6, 2, 5, 3],
            "seat": ["soft", "hard", "bed", "soft", "soft", "hard", "hard", "bed"],
            "income": [10, 10, 10, 20, 20, 20, 40, 40],
            "town": ["b", "b", "b", "a", "a", "a", "b", "b"],
        }
    )


@pytest.fixture
def read():
    def read(source, **options):
        roles = {"case": "trip", "alternative": "mode", "choice": "chosen"}
        return read_long(source, **roles | options)

    return read


@pytest.fixture
def encode():
    def encode(formula, data, base=None):
        encoding = Encoding.learn(Formula(formula), data, base)
        return encoding, encoding.encode(data)

    return encode
