"""Changes to the data or the model that must change nothing."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxmnp as jm
from tests import datasets, exact


@settings(max_examples=8)
@given(st.integers(0, 2**32), st.sampled_from([int, str]), st.floats(-9, 9))
def test_row_order_ids_units_and_unavailable_cells(trio_fit, seed, kind, power):
    rng, table, unit = np.random.default_rng(seed), exact.frame(), 10.0**power
    table["id"] = (7 * rng.permutation(400)[table["id"]]).astype(kind)
    table["x"] = (table["x"] * unit).where(table["open"])
    table = table[table["open"] | (rng.random(len(table)) < 0.5)].sample(frac=1, random_state=rng)
    fit = jm.fit(exact.MODEL, exact.read(table), progress=False)
    scale = np.where(fit.params.index == "x", unit, 1)
    assert fit.llf == pytest.approx(trio_fit.llf, abs=1e-8)
    assert_allclose(fit.params * scale, trio_fit.params, rtol=1e-7)
    assert_allclose(fit.bse * scale, trio_fit.bse, rtol=1e-6)


def test_a_case_variable_far_from_zero(trio_fit):
    table = exact.frame()
    fit = jm.fit(exact.MODEL, exact.read(table.assign(z=table["z"] + 1e6)), progress=False)
    assert fit.llf == pytest.approx(trio_fit.llf, abs=0.01)
    assert_allclose(fit.bse[2:], trio_fit.bse[2:], rtol=0.01)


def test_weights_are_repeated_cases():
    table = exact.frame()
    table["w"] -= 1
    repeated = table.loc[table.index.repeat(table["w"])]
    repeated = repeated.assign(id=repeated["id"] * 10 + repeated.groupby(level=0).cumcount())
    weighted = jm.fit(exact.MODEL, exact.read(table, weight="w"), progress=False)
    plain = jm.fit(exact.MODEL, exact.read(repeated), progress=False)
    assert_allclose([weighted.llf, weighted.bic], [plain.llf, plain.bic], atol=0.02)
    assert_allclose((weighted.params - plain.params) / plain.bse, 0, atol=0.02)
    assert_allclose(weighted.bse, plain.bse, rtol=0.01)


@pytest.mark.parametrize("covariance", [jm.Full(), jm.Diagonal(), jm.Independent()], ids=repr)
def test_another_base_gives_the_same_likelihood_and_predictions(covariance):
    data = datasets.mode()[1]
    models = [jm.Probit("cost + time", base=b, covariance=covariance) for b in ("bus", "carpool")]
    first, second = (jm.fit(model, data, progress=False) for model in models)
    assert first.llf == pytest.approx(second.llf, abs=0.03)
    assert_allclose(first.predict(), second.predict(), atol=3e-3)
    assert list(second.error_covariance) == ["bus", "car", "rail"]
    assert second.error_covariance.iloc[0, 0] == 1
