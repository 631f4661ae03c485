"""The probabilities of rankings, against sums over the strict orders that agree with them."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import gammaln, log_ndtr, logsumexp
from scipy.stats import qmc

from jaxmnp.models.outcomes.ranking import Ranking
from jaxmnp.simulators import ranked_ghk, ranked_logit
from jaxmnp.simulators.base import Draws, Occasion
from tests import rankings

SEEDS = st.integers(0, 10**6)
slow = partial(pytest.param, marks=pytest.mark.slow)


@partial(jax.jit, static_argnums=0)
def log_probability(formula, utility, ranks, covariance=None, uniform=None, order=None):
    """The log of the formula's mean over the draws."""
    contrasts = Ranking().contrasts(ranks, ranks >= 0, len(ranks) - 1)
    if order is not None:
        contrasts = contrasts.ordered(order)
    draws = 1 if uniform is None else uniform.shape[1]
    differences = jnp.tile((utility[contrasts.lower] - utility[contrasts.higher])[:, None], draws)
    if covariance is not None:
        covariance = covariance[contrasts.alternatives][:, contrasts.alternatives]
    occasion = Occasion(differences, covariance, contrasts.active, levels=contrasts.levels)
    logs = formula.log_probability(occasion, Draws(uniform, None, None))
    return jax.nn.logsumexp(logs) - np.log(draws).item()


def differences_of(function, x, step=1e-5):
    moves = step * np.eye(len(x))
    return np.array([function(x + move) - function(x - move) for move in moves]) / (2 * step)


def logit_for(ranks):
    outcome = Ranking.of(np.array([ranks]))
    return ranked_logit.formula(outcome.tied_groups, outcome.largest_tie)


@pytest.mark.parametrize(("groups", "size"), [(2, 4), slow(0, 1), slow(2, 5), slow(3, 6)])
@settings(max_examples=60)
@given(SEEDS, st.sampled_from([0, 1, 10, 700]))
def test_the_logit_is_exact(groups, size, seed, spread):
    rng = np.random.default_rng(seed)
    for ranks in rankings.random_ranks(rng, 7, 5):
        needed = Ranking.of(ranks[None])
        if needed.tied_groups > groups or needed.largest_tie > size:
            continue
        utility = spread * rng.uniform(-1, 1, 7)
        with jax.enable_x64(True):
            found = log_probability(ranked_logit.formula(groups, size), utility, ranks)
        assert_allclose(found, rankings.log_logit(utility, ranks), rtol=1e-12, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize("size", [1, 2, 5, 6])
def test_the_logit_has_two_derivatives_at_any_utilities(size, double):
    assert ranked_logit.LARGEST_RECURSION == 5
    ranks = np.array([2, 0, *[1] * size, -1, 2])
    value = partial(log_probability, logit_for(ranks), ranks=ranks)
    derivatives = jax.jit(lambda x: (value(x), jax.grad(value)(x), jax.hessian(value)(x)))
    exact = partial(rankings.log_logit, ranks=ranks)
    rng = np.random.default_rng(size)
    for spread in (0, 1, 10, 30, 700, 700):
        utility = np.round(spread * rng.uniform(-8, 8, len(ranks))) / 8
        with jax.enable_x64(double):
            level, slope, curvature = map(np.array, derivatives(utility))
        exact_slope = partial(differences_of, exact, step=1e-3)
        assert_allclose(
            level, exact(utility), rtol=1e-12 if double else 1e-6, atol=1e-9 if double else 2e-5
        )
        assert_allclose(slope, exact_slope(utility), atol=1e-6 if double else 5e-5)
        assert_allclose(
            curvature, differences_of(exact_slope, utility, 1e-3), atol=1e-5 if double else 1e-4
        )


@pytest.mark.slow
@pytest.mark.parametrize("double", [True, False])
def test_a_large_tie_of_equals_has_the_beta_functions_probability(double):
    size = 60
    ranks = np.array([0] * size + [1])
    for gap in (-700, -5, 0, 3, 12):
        # F = Π_k k / (k + 1/λ).
        counts = np.arange(1, size + 1)
        exact = gammaln(size + 1) - np.logaddexp(np.log(counts), -gap).sum()
        with jax.enable_x64(double):
            found = log_probability(logit_for(ranks), np.array([gap] * size + [0.0]), ranks)
        rtol, atol = (1e-13, 3e-10) if double else (1e-6, 2e-4)
        assert_allclose(found, exact, rtol=rtol, atol=atol)


@settings(max_examples=20)
@given(SEEDS, st.integers(1, 6), st.sampled_from([1e-4, 1e-7, 1e-10]))
def test_the_trapezoid_rule_keeps_its_bound(seed, size, tolerance):
    log_rates = np.random.default_rng(seed).normal(seed % 21 - 10, 4, size)
    exact = rankings.log_logit(np.append(log_rates, 0), [0] * size + [1])
    nodes, step = ranked_logit.trapezoid_rule(size, tolerance)
    factors = np.log(-np.expm1(-np.exp(log_rates[:, None] + nodes))).sum(axis=0)
    assert abs(logsumexp(factors + nodes - np.exp(nodes), b=step) - exact) < 3 * tolerance


def uniforms(alternatives, draws=4096):
    if alternatives == 2:
        return np.zeros((0, 1))
    return qmc.Sobol(alternatives - 2, seed=0).random(draws).T


def random_covariance(rng, alternatives):
    root = rng.normal(size=(alternatives, 2 * alternatives))
    return root @ root.T / alternatives


@pytest.mark.parametrize("alternatives", [4, slow(2), slow(3), slow(5)])
@settings(max_examples=15)
@given(SEEDS)
def test_ghk_agrees_with_the_sum_over_orders(alternatives, seed):
    rng = np.random.default_rng(seed)
    (ranks,) = rankings.random_ranks(rng, alternatives)
    utility = rng.normal(size=alternatives) - 0.5 * ranks
    covariance = random_covariance(rng, alternatives)
    formula = ranked_ghk.formula(Ranking.of(ranks[None]).has_ties)
    order = rng.permutation(alternatives - 1)
    with jax.enable_x64(True):
        found = log_probability(formula, utility, ranks, covariance, uniforms(alternatives), order)
    assert_allclose(np.exp(found), rankings.probit(utility, covariance, ranks), 3e-3, 3e-5)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [[1, 0, 2, 1, -1], [0, 0, 1, 1, 2], [3, 2, 2, 0, 1]])
def test_ghk_has_the_slopes_of_its_own_value(x64, ranks):
    ranks = np.array(ranks)
    rng = np.random.default_rng(0)
    start = np.append(rng.normal(size=5), np.linalg.cholesky(random_covariance(rng, 5)))

    def value(x):
        root = x[5:].reshape(5, 5)
        return log_probability(
            ranked_ghk.formula(True), x[:5], ranks, root @ root.T, uniforms(5, 16)
        )

    slope = jax.jit(jax.grad(value))
    assert_allclose(slope(start), differences_of(value, start), atol=1e-5)
    assert_allclose(jax.hessian(value)(start), differences_of(slope, start), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize("gap", [10.0, 60.0, 700.0])
def test_ghk_in_a_far_tail(gap, double):
    # The best is above two tied ones, which are above a last whose mean is far higher.
    ranks = np.array([0, 1, 1, 2])
    utility = np.array([0, 0, 0, gap])
    # Given the last one's utility, the other three are above it, and in a third of the orders.
    last = np.linspace(-10, gap + 10, 200_001)
    logs = 3 * log_ndtr(-last) - (last - gap) ** 2 / 2
    exact = logsumexp(logs, b=(last[1] - last[0]) / np.sqrt(2 * np.pi) / 3)
    formula = ranked_ghk.formula(True)
    with jax.enable_x64(double):
        found, slope = jax.value_and_grad(log_probability, 1)(
            formula, utility, ranks, np.eye(4), uniforms(4)
        )
    # The exact slope for the last utility is about -3/4 of the gap.
    assert_allclose(found, exact, rtol=0.005)
    assert_allclose(slope[3], -0.75 * gap, rtol=0.05)
