"""Analytic approximations, against quadrature, the logit's closed form and the raw formula."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxmnp as jm
from benchmarks import one_factor
from jaxmnp.engine.pairs import choose_pairs, pack_pairs
from jaxmnp.simulators.approximations.gumbel_mixture import Marginals
from jaxmnp.simulators.approximations.solow_joe import solow_joe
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


def normal_marginals(upper, correlation):
    p = stats.norm.cdf(upper)
    both = exact.bivariate(upper[:, None], upper, correlation * (1 - np.eye(len(p))))
    return p, np.maximum(both, 1e-300), both - np.outer(p, p)


@jax.jit
def ours(p, both, gamma):
    marginals = Marginals(jnp.log(p)[:, None], jnp.log(both)[..., None], gamma[..., None])
    return solow_joe(marginals)[0]


def test_it_is_solow_and_joes_formula():
    p, both, gamma = normal_marginals(np.array([0.1, -0.3, 0.5, 0.2]), 0.3)
    np.fill_diagonal(gamma, p * (1 - p))
    factors = [p[i] + gamma[i, :i] @ np.linalg.solve(gamma[:i, :i], 1 - p[:i]) for i in (2, 3)]
    assert np.exp(ours(p, both, gamma)) == pytest.approx(both[0, 1] * np.prod(factors), rel=1e-4)


@given(st.integers(0, 10**6), st.floats(0.1, 3))
def test_it_stays_a_probability_with_a_finite_gradient(seed, spread):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(4, 4)) * [1, 1, 0.1, 0.1]
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    marginals = normal_marginals(rng.uniform(-spread, spread, 4), root @ root.T)
    value, gradient = jax.value_and_grad(ours, (0, 2))(*marginals)
    assert -np.inf < value <= np.log(marginals[1][0, 1]) + 1e-12
    assert all(np.isfinite(part).all() for part in gradient)


@given(
    st.lists(st.integers(1, 30), min_size=1, max_size=8),
    st.sampled_from(["all", "adjacent", None, 3, 40]),
)
def test_pairs_are_distinct_weighted_and_all_placed(counts, which):
    rng = np.random.default_rng(0)
    panel = rng.permutation(np.repeat(np.arange(len(counts)), counts))
    pairs = choose_pairs(rng.permutation(len(panel)), panel, which, rng.random(len(panel)))
    person, counts = panel[pairs.cases[:, 0]], np.array(counts)
    assert (panel[pairs.cases[:, 1]] == person).all()
    assert len(np.unique(np.sort(pairs.cases), axis=0)) == len(person)
    every = counts * (counts - 1) // 2
    limit = {"all": every, "adjacent": counts - 1, None: 6 * counts}.get(which, which)
    assert (np.bincount(person) == np.maximum(np.minimum(every, limit), 1)).all()
    assert_allclose(np.bincount(person, pairs.weight), np.maximum(counts / 2, 1))
    if which != 3:
        assert len(np.unique(pairs.cases)) == len(panel)

    packing = pack_pairs(pairs, 16)
    (members, weight), cases = packing.pairs, packing.first_cases
    placed = np.take_along_axis(cases[:, None], members, 2).swapaxes(1, 2)[weight > 0]
    np.testing.assert_array_equal(placed, pairs.cases)
