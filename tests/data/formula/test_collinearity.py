import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxmnp.data import check_estimable, dense_blocks
from jaxmnp.errors import DataError, ModelError


@pytest.fixture
def frame():
    rng, n = np.random.default_rng(0), 900
    chosen = (rng.integers(3, size=(n, 1)) == np.arange(3)).ravel()
    columns = {
        "trip": np.repeat(np.arange(n), 3),
        "mode": np.tile(["a", "b", "c"], n),
        "chosen": chosen,
        **dict(zip("xyz", rng.normal(size=(3, 3 * n)), strict=True)),
        "kind": rng.choice(["p", "q", "r"], size=3 * n),
        "sex": np.repeat(rng.choice(["f", "m"], size=n), 3),
        "income": np.repeat(rng.uniform(1, 2, size=n), 3),
        "year": np.repeat(rng.integers(2019, 2022, size=n), 3),
        "w": np.repeat(rng.integers(3, size=n), 3),
    }
    return pd.DataFrame(columns)[chosen | (rng.random(3 * n) < 0.8)]


@pytest.fixture
def check(read, encode):
    def check(formula, frame, fixed=(), **options):
        data = read(frame, alternatives=["a", "b", "c"], weight="w", **options)
        encoding, design = encode(formula, data)
        return check_estimable(encoding, design, ~np.isin(encoding.names, fixed))

    return check


def test_root_of_the_centred_moments(frame, read, encode, monkeypatch):
    monkeypatch.setattr("jaxmnp.data.design._BLOCK_BYTES", 20_000)
    encoding, design = encode("x | income | y", read(frame, weight="w"))
    free = np.arange(8) != 3
    dense = np.concatenate([block for _, block in dense_blocks(design, encoding.layout)])
    informative = np.flatnonzero(design.available.sum(1) > 1)
    moments = [np.cov(dense[n, design.available[n]][:, free].T, bias=True) for n in informative]
    expected = np.average(moments, axis=0, weights=design.weight[informative])
    root = check_estimable(encoding, design, free)
    assert_allclose(root, np.linalg.cholesky(expected).T, atol=1e-12)


@pytest.mark.parametrize(
    "formula",
    [
        "I(x * 1e9) + I(y * 1e-9) | I(income * 1e-12)",
        "I(x * 1e200) + I(y * 1e-200)",
        "I(x + 1e9) | year + I(year ** 2)",
        "x + I(x + 1e-6 * y)",
        "kind * x | sex * income",
        "sex:kind + income:kind",
        "x | 0 + sex | kind",
        "kind:mode | 0",
    ],
)
def test_identified(frame, check, formula):
    assert (np.diag(check(formula, frame)) > 0).all()


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("x + z + y + I(x - y)", ["x", "y", "I(x - y)"]),
        ("x + z + y + I(1000.0 * x - 0.001 * y)", ["x", "y", "I(1000.0 * x - 0.001 * y)"]),
        ("I(x / 1000000000) + y + I(x * 1000000000)", ["I(x / 1000000000)", "I(x * 1000000000)"]),
        ("x + y + I(x + income * 10000000000)", ["x", "I(x + income * 10000000000)"]),
        ("x + y | income | x", ["x", "a:x", "b:x", "c:x"]),
        ("x + I(mode == 'b') | year", ["b:Intercept", "I(mode == 'b')"]),
        ("x | 1 | income", ["a:income", "b:income", "c:income"]),
    ],
)
def test_collinear_columns_are_named_exactly(frame, check, formula, names):
    listed = re.escape(", ".join(map(repr, names)))
    with pytest.raises(ModelError, match=f"columns of {listed} are collinear"):
        check(formula, frame)
    check(formula, frame, fixed=names[-1:])


@pytest.mark.parametrize("term", ["income", "sex", "I(income * x / x)"])
def test_case_variable_with_a_generic_coefficient(frame, check, term):
    with pytest.raises(ModelError, match="second part"):
        check(f"x + {term}", frame)


def test_zero_column_counts_only_weighted_cases(frame, check):
    frame.loc[(frame["mode"] == "c") & (frame["w"] > 0), "y"] = 0
    with pytest.raises(ModelError, match=r"'c:y' is zero.*fixed="):
        check("x | 1 | y", frame)
    assert check("x | 1 | y", frame, fixed=["c:y"]).shape == (5, 5)


@pytest.mark.parametrize("shunned", ["a", "b"])
def test_alternative_that_nobody_chose(frame, check, shunned):
    choosers = frame.loc[frame["chosen"] & (frame["mode"] == shunned), "trip"]
    frame.loc[frame["trip"].isin(choosers), "w"] = 0
    with pytest.raises(ModelError, match=f"Nobody chose '{shunned}'"):
        check("x", frame)
    check("x | 0", frame)
    check("x", frame, fixed=["b:Intercept"])


def test_nothing_to_learn_from(frame, check):
    with pytest.raises(DataError, match="no choices"):
        check("x", frame, choice=None)
    with pytest.raises(DataError, match="two or more available"):
        check("x", frame[frame["chosen"]])


def test_nothing_free(frame, check):
    assert check("income | 0", frame, fixed=["income"]).shape == (0, 0)


def test_more_coefficients_than_rows(trips, read, encode):
    encoding, design = encode("cost | income | time", read(trips))
    with pytest.raises(ModelError, match="collinear"):
        check_estimable(encoding, design, np.ones(8, dtype=bool))


@pytest.mark.parametrize("share", [1, 0.02, 0.01, 1e-6])
@pytest.mark.parametrize("unit", [1e-160, 1e-101, 1e-99, 1, 1e160])
def test_the_factor_is_that_of_qr_on_both_sides_of_its_shortcut(
    frame, check, monkeypatch, share, unit
):
    formula = f"I({unit} * x) + I(x + {share} * y) | income"
    found = check(formula, frame)
    monkeypatch.setattr("jaxmnp.data.formula.collinearity._SMALLEST_EIGENVALUE", np.inf)
    by_qr = check(formula, frame)
    assert_allclose(np.diag(found), np.diag(by_qr), rtol=1e-10)
    sizes = np.abs(by_qr).max(axis=0)
    assert_allclose(found / sizes, by_qr / sizes, atol=1e-10)
