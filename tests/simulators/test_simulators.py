"""Every simulator against exact probabilities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxmnp as jm
from benchmarks import one_factor
from jaxmnp.simulators import error_partition
from jaxmnp.simulators.base import Draws, Occasion
from tests import exact, quadrature
from tests.quadrature import CORRELATED, INDEPENDENT

pytestmark = pytest.mark.usefixtures("x64")

TABLE = quadrature.panel_frame()
X = quadrature.column(TABLE, "x")
NORMAL = jm.RandomCoefficients({"x": "normal"}), quadrature.normal_term(0.6 * X[:, :, None])
UNIFORM = (
    jm.RandomCoefficients({"x": "uniform"}),
    quadrature.coefficient_term(TABLE, stats.uniform(-1.4, 1.2).ppf),
)
GRID = np.linspace(-5, 5, 21)
PER_OCCASION = (
    jm.ErrorComponents({"g": ["a", "c"]}, per_occasion=True),
    (np.array([[[0.8], [0], [0.8]]]) * GRID, special.softmax(-(GRID**2) / 2)),
)


def build(simulator, kernel, terms, panel, seed=0):
    random, params = [term for term, _ in terms], dict(quadrature.COEFFICIENTS)
    params |= {"sd.x": 0.6} | ({"sd.g": 0.8} if len(terms) > 1 else {})
    if kernel is None:
        model = jm.Logit("x | z", random=random)
    else:
        covariance = jm.Fixed([[1, kernel[0]], kernel])
        model = jm.Probit("x | z", covariance=covariance, random=random)
    data = exact.read(TABLE, panel="person" if panel else None, weight="w")
    loglik = jm.likelihood(model, data, simulator, seed=seed)
    theta = loglik.unconstrain(params)
    return loglik.adapt(theta), theta


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("simulator", "kernel", "terms", "panel"),
    [
        (jm.GHK, CORRELATED, [NORMAL], False),
        (jm.MaxUtility, CORRELATED, [NORMAL], False),
        (jm.ErrorPartition, (0.3, 1.4), [UNIFORM], False),
        (jm.Stern, CORRELATED, [NORMAL], False),
        (jm.AcceptReject, CORRELATED, [NORMAL], False),
        slow(jm.GHK, CORRELATED, [UNIFORM, PER_OCCASION], True),
        slow(jm.MaxUtility, CORRELATED, [NORMAL, PER_OCCASION], True),
        slow(jm.LogitKernel, None, [UNIFORM, PER_OCCASION], True),
        slow(jm.GHK, CORRELATED, [UNIFORM, PER_OCCASION], False),
        slow(jm.ErrorPartition, CORRELATED, [NORMAL], False),
        slow(jm.ErrorPartition, INDEPENDENT, [UNIFORM, PER_OCCASION], True),
        slow(jm.Stern, CORRELATED, [UNIFORM, PER_OCCASION], True),
        slow(jm.AcceptReject, INDEPENDENT, [NORMAL], True),
        slow(jm.LogitKernel, None, [NORMAL, PER_OCCASION], False),
    ],
)
def test_is_unbiased_with_few_draws_and_converges_with_many(simulator, kernel, terms, panel):
    expected = np.exp(
        quadrature.log_probabilities(TABLE, kernel, *(t for _, t in terms), panel=panel)
    )
    found = []
    for seed in range(60):
        loglik, theta = build(simulator(draws=24), kernel, terms, panel, seed)
        found.append(np.exp(loglik.per_case(theta)))
    # A probability for which every draw is accepted has no standard error.
    z = (np.mean(found, axis=0) - expected) / np.hypot(stats.sem(found), 1e-4 * expected)
    z = z[np.ptp(found, axis=0) > 0]
    assert abs(z.mean()) < 3.5 / np.sqrt(len(z)) + 0.1
    assert np.sqrt(np.mean(z**2)) < 1.6
    loglik, theta = build(simulator(draws=2**14), kernel, terms, panel)
    error = np.abs(np.exp(loglik.per_case(theta)) - expected).mean()
    assert error < np.abs(found - expected).mean() / 10 + 1e-6


def test_clark_matches_the_moments_of_the_maximum():
    loglik, theta = build(jm.Clark(), CORRELATED, [NORMAL], False)
    mean, kernel = exact.moments(TABLE, [*quadrature.COEFFICIENTS.values(), *CORRELATED])
    (nodes, weights), expected = quadrature.normal_nodes(2), []
    for v, x, j in zip(mean, X, quadrature.column(TABLE, "y").argmax(axis=1), strict=True):
        d = np.delete(np.eye(3), j, axis=0) - np.eye(3)[j]
        factor = np.linalg.cholesky(d @ (kernel + 0.36 * np.outer(x, x)) @ d.T)
        best = ((d @ v)[:, None] + factor @ nodes).max(axis=0)
        expected.append(
            stats.norm.cdf(0, weights @ best, np.sqrt(np.cov(best, aweights=weights, ddof=0)))
        )
    assert_allclose(np.exp(loglik.per_case(theta)), expected, atol=5e-4)


@pytest.mark.parametrize(
    ("simulator", "kernel", "panel"),
    [
        (jm.LogitKernel, None, True),
        slow(jm.GHK, CORRELATED, True),
        slow(jm.MaxUtility, CORRELATED, True),
        slow(jm.ErrorPartition, INDEPENDENT, True),
        slow(jm.Stern, CORRELATED, False),
        slow(jm.Clark, CORRELATED, False),
    ],
)
def test_gradients_match_finite_differences(simulator, kernel, panel):
    loglik, theta = build(simulator(draws=24), kernel, [NORMAL, PER_OCCASION], panel)
    assert_allclose(jax.grad(loglik)(theta), exact.jacobian(loglik, theta, 1e-6), atol=1e-5)


@pytest.mark.slow
def test_the_mixed_logit_works_under_hessian_and_vmap():
    loglik, theta = build(jm.LogitKernel(draws=24), None, [NORMAL], True)
    gradient = jax.jit(jax.vmap(jax.grad(loglik)))
    steps = 1e-5 * np.eye(len(theta))
    expected = (gradient(theta + steps) - gradient(theta - steps)) / 2e-5
    assert_allclose(jax.hessian(loglik)(theta), expected, atol=1e-5)


@pytest.mark.slow
def test_error_partitions_gradient_is_trains():
    rng = np.random.default_rng(0)
    x, eta, mu = rng.normal(size=(4, 2)), rng.normal(size=(2, 50)), rng.normal(size=50)
    b, m, t = rng.normal(size=2), rng.normal(size=(2, 2)), rng.uniform(0.5, 1.5, 4)
    d = x[0] - x[1:]

    def probability(b, m, t):
        occasion = Occasion(-d @ (b[:, None] + m @ eta), jnp.diag(t**2), jnp.ones(3, bool))
        return jnp.exp(
            error_partition.log_probability(occasion, Draws(special.ndtr(mu)[None], None, None))
        ).mean()

    found = jax.grad(probability, (0, 1, 2))(b, m, t)
    arg = (d @ (b[:, None] + m @ eta) + t[0] * mu) / t[1:, None]
    terms = (
        special.ndtr(arg).prod(axis=0) * stats.norm.pdf(arg) / special.ndtr(arg) / t[1:, None] / 50
    )
    assert_allclose(found[0], d.T @ terms.sum(axis=1), rtol=1e-7)
    assert_allclose(found[1], d.T @ terms @ eta.T, rtol=1e-7)
    assert_allclose(found[2], [terms.sum(axis=0) @ mu, *-(terms * arg).sum(axis=1)], rtol=1e-7)


@pytest.mark.slow
def test_a_long_unbalanced_panel_does_not_underflow_and_centring_pays():
    table = exact.frame(2600)
    table["person"] = np.maximum(table["id"] - 2499, 0) // 10 + (table["id"] >= 2500)
    term = quadrature.normal_term(0.6 * quadrature.column(table, "x")[:, :, None])
    expected = quadrature.log_probabilities(table, None, term, panel=True)
    model, errors = jm.Logit("x | z", random=[NORMAL[0]]), []
    for centring in (True, False):
        simulator = jm.LogitKernel(draws=64, centring=centring)
        loglik = jm.likelihood(model, exact.read(table, panel="person"), simulator)
        theta = loglik.unconstrain(quadrature.COEFFICIENTS | {"sd.x": 0.6})
        errors.append(np.abs(loglik.adapt(theta).per_case(theta) - expected))
    assert expected[0] < -1500
    assert errors[0].max() < 0.02
    assert errors[0][0] < errors[1][0] < np.inf


@pytest.mark.parametrize(
    ("model", "simulator", "message"),
    [
        (jm.Logit("x"), jm.GHK(), r"Use LogitKernel\(\)"),
        (jm.Probit("x"), jm.LogitKernel(), r"Use GHK\(\)"),
        (jm.Probit("x", random=[UNIFORM[0]]), jm.MaxUtility(), r"normal.*ErrorPartition"),
    ],
)
def test_an_unsuitable_simulator_is_refused_with_those_that_work(model, simulator, message):
    with pytest.raises(jm.ModelError, match=message):
        jm.fit(model, exact.read(TABLE), jm.SML(simulator))


def test_accept_reject_cannot_be_maximized():
    with pytest.raises(jm.ModelError, match="step function"):
        jm.SML(jm.AcceptReject())


@pytest.mark.usefixtures("x64")
def test_tilting_the_chosen_error_serves_many_alternatives():
    sample, errors = one_factor.sample(one_factor.PROBIT, 24, 60), []
    for simulator in (None, jm.ErrorPartition(draws=256)):
        loglik = jm.likelihood(sample.model, sample.data, simulator)
        logs = loglik.per_case(loglik.unconstrain(one_factor.PARAMS))
        errors.append(np.sqrt(np.mean((logs - np.log(sample.exact)) ** 2)))
    assert errors[0] < min(0.03, errors[1])
