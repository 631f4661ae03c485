"""Fits that the tests of post-estimation and of results share."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxmnp as jm
from tests import exact


@pytest.fixture(scope="session")
def shopping():
    """Long data with a positive price, an income, a category, weights and smaller choice sets."""
    table, rng = exact.frame(500, seed=3), np.random.default_rng(0)
    return table.assign(
        price=rng.integers(1, 9, len(table)) - 0.5 * table["y"],
        income=np.exp(table["z"] / 3),
        kind=pd.Series(rng.choice(["None", "new", "used"], len(table))),
    )


@pytest.fixture(scope="session")
def logit_fit(shopping):
    model = jm.Logit("price + x + kind | income")
    return jm.fit(model, exact.read(shopping, weight="w"), progress=False)


def altered(result, **fields):
    """A copy of the result, with these fields of its `FittedModel` replaced."""
    result = copy.copy(result)
    result._fitted = replace(result._fitted, **fields)
    return result
