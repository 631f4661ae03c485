"""The plain logit's sums along an accelerator's path, against SciPy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import log_softmax

import jaxmnp as jm
from jaxmnp.data import dense_blocks
from jaxmnp.estimators.problem import prepare
from jaxmnp.models.outcomes import device_logit, plain_logit
from jaxmnp.numerics import devices

CASES, ALTERNATIVES = 101, 4


def problem_of(formula):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(CASES * ALTERNATIVES, 2)), columns=["x", "z"])
    frame["case"], frame["alt"] = np.divmod(frame.index, ALTERNATIVES)
    frame["income"] = rng.normal(size=CASES).repeat(ALTERNATIVES)
    frame["weight"] = rng.uniform(0.5, 2, CASES).repeat(ALTERNATIVES)
    frame["y"] = frame["alt"] == rng.integers(ALTERNATIVES, size=CASES).repeat(ALTERNATIVES)
    frame = frame[frame["y"] | (frame["alt"] < 2) | (rng.random(len(frame)) < 0.7)]
    data = jm.read_long(frame, case="case", alternative="alt", choice="y", weight="weight")
    with devices.computing():
        return prepare(jm.Logit(formula), data)


@pytest.mark.parametrize(
    ("formula", "precision"),
    [("x | income | z", "float64"), ("x | 0", "float32"), ("1", "float64")],
)
@pytest.mark.parametrize("is_large", [False, True])
def test_derivatives_are_the_textbooks_on_each_side_of_the_size(
    formula, precision, is_large, monkeypatch
):
    problem = problem_of(formula)
    design, layout = problem.design, problem.encoding.layout
    beta = np.linspace(-1, 1.5, layout.coefficient_count)
    ((_, x),) = dense_blocks(design, layout)
    logs = log_softmax(np.where(design.available, x @ beta, -np.inf), axis=1)
    deviations = x - np.einsum("nj,njk->nk", np.exp(logs), x)[:, None]
    at_choice = (np.arange(CASES), design.chosen)

    monkeypatch.setattr(devices, "on_cpu", lambda: False)
    monkeypatch.setattr(device_logit, "LARGE", CASES * ALTERNATIVES + (not is_large))
    monkeypatch.setattr(device_logit, "CHUNK_VALUES", 150)
    with devices.computing(precision):
        assert device_logit.saves_time(design) == is_large
        found = plain_logit.derivatives(design, layout, beta, np.eye(len(beta)))

    weight = design.weight
    assert found.value == pytest.approx(weight @ logs[at_choice], rel=1e-12)
    assert_allclose(found.gradient, weight @ deviations[at_choice], rtol=1e-10)
    information = np.einsum("n,nj,njk,njl->kl", weight, np.exp(logs), deviations, deviations)
    assert_allclose(found.information, information, rtol=1e-9, atol=1e-11)
