"""GHK's one-pass Hessian, against differences on the same draws and against an exact likelihood."""

import numpy as np
import pandas as pd
import pytest

import jaxmnp as jm
from jaxmnp.engine import direct_hessian
from jaxmnp.engine.direct_hessian import DirectHessian
from jaxmnp.numerics import devices
from tests import exact
from tests.hessians import (
    by_differences,
    drawn,
    gap,
    one_replicate,
    second_differences,
    with_formula,
)

pytestmark = pytest.mark.usefixtures("x64")
slow = pytest.mark.slow
# With the contrasts in a fixed order, the formula has the very draws that the gradient has.
UNORDERED = jm.GHK(ordering=False)
# Not a whole number of batches.
DRAWS = 21
FULL = jm.Probit("x + v | z")
TASTES = jm.RandomCoefficients({"x": "normal", "v": "normal"}, correlated=True)
COEFFICIENTS = {"x": -0.5, "v": 0.3}


def frame(cases=120, count=5):
    """Cases with two to `count` alternatives. Their weights are unequal, and some are zero."""
    rng = np.random.default_rng(0)
    x, v = rng.normal(size=(2, cases, count))
    available = (rng.random((cases, count)) > 0.25) | (np.arange(count) < 2)
    available = rng.permuted(available, axis=1)
    utility = np.where(available, v / 2 - x + rng.normal(size=x.shape), -np.inf)
    rank = 1 + (utility[:, None] > utility[:, :, None]).sum(axis=2)
    columns = {
        "id": np.arange(cases).repeat(count),
        "alt": list("abcde"[:count]) * cases,
        "z": rng.normal(size=cases).repeat(count),
        "w": rng.choice([0, 1, 2.5, 4], cases).repeat(count),
    }
    cells = {"x": x, "v": v, "open": available, "y": rank == 1, "rank": rank}
    return pd.DataFrame(columns | {name: cell.ravel() for name, cell in cells.items()})


def read(table, **outcome):
    roles = {"case": "id", "alternative": "alt", "available": "open", "weight": "w"}
    return jm.read_long(table, **roles, **(outcome or {"choice": "y"}))


def off_the_start(model, data, simulator=UNORDERED, **options):
    """At a θ where nothing is symmetric and no slope is zero."""
    built, start = with_formula(model, data, simulator, **options)
    assert isinstance(built.hessian_formula, DirectHessian)
    theta = start + np.random.default_rng(1).uniform(-0.15, 0.15, len(start))
    return drawn(built, theta, DRAWS), theta


def gap_to_differences(built, theta):
    return gap(one_replicate(built, theta), by_differences(built, theta))


@pytest.mark.parametrize("grouped", [pytest.param(False, marks=slow), True])
def test_a_full_covariance_with_weights_and_availability(monkeypatch, grouped):
    monkeypatch.setattr(direct_hessian, "_MOST_PADDING", np.inf if grouped else 0)
    built, theta = off_the_start(FULL, read(frame()))
    assert (built.hessian_formula.group > 1) == grouped
    assert gap_to_differences(built, theta) < 1e-7


@pytest.mark.parametrize(
    ("model", "fixed"),
    [
        pytest.param(FULL, {"x": -0.7, "c:z": 0.1}, id="fixed coefficients"),
        pytest.param(FULL, {"cov.b.c": 0.4, "cov.d.d": 1.2}, id="partly fixed", marks=slow),
        pytest.param(jm.Probit("x + v | 0"), COEFFICIENTS, id="only the covariance", marks=slow),
        pytest.param(jm.Probit("x | z | v", base="c"), None, id="three parts", marks=slow),
        pytest.param(jm.Probit("x | z", covariance=jm.Diagonal()), None, id="diagonal", marks=slow),
        pytest.param(jm.Probit("x", covariance=jm.Independent()), None, id="known", marks=slow),
    ],
)
def test_other_covariances_and_fixed_parameters(monkeypatch, model, fixed):
    monkeypatch.setattr(direct_hessian, "_MOST_PADDING", np.inf)
    assert gap_to_differences(*off_the_start(model, read(frame()), fixed=fixed)) < 1e-7


@slow
@pytest.mark.parametrize(
    ("covariance", "terms", "grouped"),
    [
        (jm.Diagonal(), [jm.Factors(1)], True),
        (jm.Independent(), [jm.ErrorComponents({"near": ["b", "c"]}), TASTES], False),
    ],
    ids=["factors", "random coefficients"],
)
def test_terms_that_join_the_covariance(monkeypatch, covariance, terms, grouped):
    monkeypatch.setattr(direct_hessian, "_MOST_PADDING", np.inf)
    model = jm.Probit("x + v | z", covariance=covariance, random=terms)
    built, theta = off_the_start(model, read(frame(count=4)))
    assert (built.hessian_formula.group > 1) == grouped
    assert gap_to_differences(built, theta) < 1e-7


@slow
@pytest.mark.parametrize("ranked", [4, 2], ids=["whole", "best two"])
def test_rankings(monkeypatch, ranked):
    monkeypatch.setattr(direct_hessian, "_MOST_PADDING", np.inf)
    table = frame(count=4)
    table["rank"] = table["rank"].where(table["open"] & (table["rank"] <= ranked))
    assert gap_to_differences(*off_the_start(FULL, read(table, rank="rank"))) < 1e-7


@slow
def test_draws_in_float32_change_only_the_last_digits(monkeypatch):
    monkeypatch.setattr(direct_hessian, "_MOST_PADDING", np.inf)
    data = read(frame())
    rounded, theta = off_the_start(FULL, data, float32=True)
    assert rounded.draw_precision == "float32"
    wanted = by_differences(*off_the_start(FULL, data))
    assert 1e-8 < gap(one_replicate(rounded, theta), wanted) < 1e-4


@slow
@pytest.mark.parametrize("terms", [[], [TASTES]], ids=["grouped", "random coefficients"])
def test_an_accelerator_gets_the_same_hessian(monkeypatch, terms):
    monkeypatch.setattr(direct_hessian, "_MOST_PADDING", np.inf)
    model, data = jm.Probit("x + v | z", random=terms), read(frame(count=4))
    wanted = by_differences(*off_the_start(model, data))
    monkeypatch.setattr(devices, "on_cpu", lambda: False)
    assert gap(one_replicate(*off_the_start(model, data)), wanted) < 1e-7


def test_the_default_simulator_gives_the_exact_hessian():
    table = exact.frame()
    weight = table["w"].to_numpy()[::3]
    built, theta = with_formula(exact.MODEL, exact.read(table, weight="w"), start=exact.TRUTH)
    wanted = second_differences(lambda p: weight @ exact.log_probabilities(table, p), exact.TRUTH)
    jacobian = built.jacobian(theta)
    found = one_replicate(drawn(built, theta, 2048), theta)
    assert gap(found, jacobian.T @ wanted @ jacobian) < 1e-3


@slow
@pytest.mark.optimized
def test_cases_that_share_one_order_of_contrasts_give_the_same_hessian(monkeypatch):
    monkeypatch.setattr(direct_hessian, "_MOST_PADDING", np.inf)
    built, theta = off_the_start(FULL, read(frame()), jm.GHK())
    built = drawn(built, theta, 4096)
    assert 1e-7 < gap_to_differences(built, theta) < 0.01
