import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmnp as jm
from tests import datasets, exact

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture
def loglik():
    return jm.likelihood(exact.MODEL, exact.read(exact.frame()), jm.GHK(draws=256))


def test_matches_the_exact_likelihood_case_by_case():
    table = exact.frame()
    loglik = jm.likelihood(exact.MODEL, exact.read(table, weight="w"), jm.GHK(draws=256))
    theta, expected = loglik.unconstrain(exact.TRUTH), exact.log_probabilities(table, exact.TRUTH)
    assert_allclose(loglik.params(theta), exact.TRUTH)
    assert loglik.names == tuple(exact.TRUTH.index)
    assert_allclose(loglik.per_case(theta), expected, atol=3e-3)
    assert_allclose(loglik(theta), table["w"][::3] @ loglik.per_case(theta), rtol=1e-12)


def test_matches_scipy_with_four_alternatives(travelmode_fit):
    model, data = datasets.travelmode()
    loglik = jm.likelihood(model, data, jm.GHK(draws=2048), start=travelmode_fit.params)
    p, frame = travelmode_fit.params, datasets.travelmode_frame()
    utility = p["gcost"] * frame["gcost"] + p["wait"] * frame["wait"]
    utility += [p.get(f"{m}:Intercept", 0) for m in frame["mode"]]
    utility += [p.get(f"{m}:income", 0) for m in frame["mode"]] * frame["income"]
    covariance = np.pad(travelmode_fit.error_covariance, (1, 0))
    found = np.exp(loglik.adapt(loglik.start).per_case(loglik.start))
    for case in range(0, 210, 10):
        j = data.chosen[case]
        d = np.eye(4)[j] - np.delete(np.eye(4), j, axis=0)
        upper = d @ utility.to_numpy().reshape(-1, 4)[case]
        expected = stats.multivariate_normal.cdf(
            upper, cov=d @ covariance @ d.T, abseps=1e-6, rng=0
        )
        assert found[case] == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_gradient_and_hessian_match_finite_differences(loglik):
    theta = loglik.start + 0.1
    gradient = jax.jit(jax.grad(loglik))
    assert_allclose(gradient(theta), exact.jacobian(loglik, theta, 1e-5), rtol=1e-6, atol=1e-6)
    expected = exact.jacobian(gradient, theta, 1e-5)
    assert_allclose(jax.hessian(loglik)(theta), expected, rtol=1e-5, atol=1e-4)


def test_works_under_jit_and_vmap_and_as_an_argument(loglik):
    thetas = jnp.stack([loglik.start, loglik.start / 2])
    expected = [float(loglik(theta)) for theta in thetas]
    assert_allclose(jax.vmap(jax.jit(loglik))(thetas), expected, rtol=1e-12)
    traces = []

    @jax.jit
    def call(function, theta):
        traces.append(1)
        return function(theta)

    other = jm.likelihood(exact.MODEL, exact.read(exact.frame(seed=1)), jm.GHK(draws=256), seed=1)
    assert float(call(loglik, thetas[0])) == pytest.approx(expected[0], rel=1e-12)
    assert float(call(other, thetas[0])) != pytest.approx(expected[0], abs=1)
    assert len(traces) == 1


def test_a_users_own_optax_loop_finds_the_maximum(loglik):
    optimizer = optax.adam(0.05)

    def step(carry, _):
        theta, state = carry
        update, state = optimizer.update(-jax.grad(loglik)(theta), state)
        return (theta + update, state), None

    (theta, _), _ = jax.lax.scan(step, (loglik.start, optimizer.init(loglik.start)), length=250)
    assert_allclose(loglik.constrain(theta), exact.maximize(exact.frame())[0], atol=2e-3)


def test_stays_finite_far_away_and_is_accurate_once_adapted(loglik):
    theta = loglik.start.at[:5].multiply(-60)
    assert np.isfinite(jax.grad(loglik)(theta)).all()
    other = jm.likelihood(exact.MODEL, exact.read(exact.frame()), jm.GHK(draws=256), seed=1)
    assert loglik(theta) < -1e5
    assert abs(loglik.adapt(theta)(theta) - other.adapt(theta)(theta)) < 0.05


@pytest.mark.slow
def test_follows_the_callers_precision(loglik):
    value, gradient = jax.value_and_grad(loglik)(loglik.start)
    with jax.enable_x64(False):
        narrow = jm.likelihood(exact.MODEL, exact.read(exact.frame()), jm.GHK(draws=256))
        found = jax.value_and_grad(narrow)(narrow.start)
    assert found[0].dtype == found[1].dtype == jnp.float32
    assert_allclose(found[0], value, rtol=1e-5)
    assert_allclose(found[1], gradient, atol=2e-3)


@pytest.mark.slow
def test_working_memory_holds_neither_all_cases_nor_all_draws_of_a_block():
    def scratch(cases, draws):
        loglik = jm.likelihood(exact.MODEL, exact.read(exact.frame(cases)), jm.GHK(draws=draws))
        gradient = jax.jit(lambda f, theta: jax.grad(f)(theta))
        return gradient.lower(loglik, loglik.start).compile().memory_analysis().temp_size_in_bytes

    one_number_for_each_draw_of_a_block = 64 * 8192 * 8
    assert scratch(6400, 8192) <= 1.1 * scratch(400, 8192) < one_number_for_each_draw_of_a_block / 2


@pytest.mark.slow
def test_fits_compiler_options_change_no_result(loglik):
    tuned = jax.jit(jax.grad(loglik), compiler_options=loglik.compiler_options)
    assert_allclose(tuned(loglik.start), jax.grad(loglik)(loglik.start), rtol=1e-9)
    assert_allclose(jax.jit(lambda: loglik(loglik.start))(), loglik(loglik.start), rtol=1e-12)


def test_named_parameters_are_refused_with_the_remedy(loglik):
    with pytest.raises(jm.ModelError, match="unconstrain"):
        loglik(exact.TRUTH)
