"""Analytic approximations, against quadrature and the logit's closed form."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jaxmnp as jm
from benchmarks import one_factor
from tests import exact

pytestmark = pytest.mark.usefixtures("x64")
slow = pytest.mark.slow


def log_probabilities(model, data, approximation, params):
    loglik = jm.likelihood(model, data, approximation)
    theta = loglik.unconstrain(params)
    return np.asarray(loglik.adapt(theta).per_case(theta))


@pytest.mark.parametrize("kind", [jm.ExpectationPropagation, jm.MendellElston, jm.SolowJoe])
def test_three_alternatives_are_exact(kind):
    table = exact.frame(60)
    found = log_probabilities(exact.MODEL, exact.read(table), kind(), exact.TRUTH)
    assert_allclose(found, exact.log_probabilities(table, exact.TRUTH), rtol=1e-8)


@pytest.mark.parametrize(
    ("approximation", "error"),
    [
        (jm.ExpectationPropagation(), 0.003),
        (jm.MendellElston(), 0.01),
        pytest.param(jm.MendellElston(screening=False), 0.02, marks=slow),
        (jm.SolowJoe(), 0.05),
        pytest.param(jm.SolowJoe(ordering="given", orderings=6), 0.1, marks=slow),
    ],
)
def test_six_alternatives(approximation, error):
    sample = one_factor.sample(one_factor.PROBIT, 64, 6)
    found = log_probabilities(sample.model, sample.data, approximation, one_factor.PARAMS)
    assert np.sqrt(np.mean((found - np.log(sample.exact)) ** 2)) < error


@pytest.mark.parametrize(
    ("kind", "count", "error"),
    [
        (jm.SolowJoe, 3, 0.001),
        pytest.param(jm.SolowJoe, 6, 0.02, marks=slow),
        pytest.param(jm.ExpectationPropagation, 3, 0.001, marks=slow),
        pytest.param(jm.ExpectationPropagation, 6, 0.01, marks=slow),
    ],
)
def test_the_logit_form_reproduces_the_logit(kind, count, error):
    data = one_factor.sample(one_factor.LOGIT, 64, count).data
    v = data.to_frame()["v"].to_numpy().reshape(64, count)
    found = log_probabilities(jm.Logit("v | 0"), data, kind(), {"v": 1})
    wanted = special.softmax(v, axis=1)[np.arange(64), data.chosen]
    assert_allclose(np.exp(found), wanted, atol=error)


@slow
@pytest.mark.parametrize("approximation", [jm.ExpectationPropagation(), jm.SolowJoe()])
def test_slopes_are_exact_and_finite_far_in_the_tails(approximation):
    sample = one_factor.sample(one_factor.PROBIT, 64, 6)
    loglik = jm.likelihood(sample.model, sample.data, approximation)
    both = jax.jit(jax.value_and_grad(loglik))
    theta = loglik.unconstrain(one_factor.PARAMS)
    assert_allclose(both(theta)[1], exact.jacobian(lambda t: both(t)[0], theta, 1e-5), rtol=1e-5)
    value, gradient = both(loglik.unconstrain({"v": -40, "z": 0, "sd.z": 3}))
    assert -np.inf < value < -1000
    assert np.isfinite(gradient).all()


@slow
def test_the_logit_form_survives_choices_against_all_odds():
    sample = one_factor.sample(one_factor.LOGIT, 256, 6)
    loglik = jm.likelihood(sample.model, sample.data, jm.ExpectationPropagation())
    both = jax.jit(jax.value_and_grad(loglik))
    assert both(loglik.unconstrain(one_factor.PARAMS))[0] == pytest.approx(
        np.log(sample.exact).sum(), abs=1
    )
    for v, sd in [(3, 10), (-3, 1), (-10, 0.3), (30, 1)]:
        theta = loglik.unconstrain({"v": v, "z": 0, "sd.z": sd})
        assert_allclose(both(theta)[1], exact.jacobian(lambda t: both(t)[0], theta), rtol=0.01)
