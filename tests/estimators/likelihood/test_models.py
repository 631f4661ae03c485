"""Every method of the pure layer, crossed with every kind of model that `SML` fits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmnp as jm
from tests import exact, quadrature

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]

TABLE = quadrature.panel_frame(140).assign(group=lambda table: table["person"] % 2 * 1.0)
NORMAL = jm.RandomCoefficients({"x": "normal"})
CURVE = jm.Utility(
    lambda params, columns: params["a"] * jnp.tanh(params["b"] * columns["x"]),
    start={"a": 1.0, "b": 1.0},
    columns=["x"],
)
# Each has a model, a simulator, and whether the data are rankings.
MODELS = {
    "panel probit": (jm.Probit("x", random=[NORMAL]), jm.GHK(draws=64), False),
    "probit classes": (
        jm.Probit(
            "x", covariance=jm.Independent(), classes=jm.LatentClasses(2, membership="group")
        ),
        jm.GHK(draws=32),
        False,
    ),
    "filtered probit": (jm.Probit("x", random=[NORMAL]), jm.MaxUtility(draws=256), False),
    "ranked probit": (jm.Probit("x"), jm.GHK(draws=64), True),
    "ranked mixed logit": (jm.Logit("x", random=[NORMAL]), jm.LogitKernel(draws=64), True),
    "within people": (
        jm.Logit("x", random=[NORMAL, jm.RandomCoefficients({"x": "normal"}, per_occasion=True)]),
        jm.LogitKernel(draws=64),
        False,
    ),
    "money": (
        jm.Logit("x + z:x", wtp="x", random=[jm.RandomCoefficients({"x": "negative lognormal"})]),
        jm.LogitKernel(draws=64),
        False,
    ),
    "nests, a scale and a function": (
        jm.Logit("x", nests=jm.Nests({"n": ["b", "c"]}), scale=jm.Scale("group"), utility=CURVE),
        None,
        False,
    ),
}


@pytest.fixture(params=MODELS, scope="module")
def example(request):
    model, simulator, is_ranked = MODELS[request.param]
    data = exact.read(TABLE, panel="person", weight="w")
    if is_ranked:
        data = data.with_ranks(np.random.default_rng(0).integers(1, 4, data.available.shape))
    with jax.enable_x64(True):
        loglik = jm.likelihood(model, data, simulator)
        theta = loglik.start + 0.3 * np.cos(np.arange(loglik.start.size))
        return model, data, loglik.adapt(theta), theta


def test_simulated_outcomes_have_scores_of_mean_zero(example):
    """They do only if the outcomes come from the model of the likelihood."""
    _, _, loglik, theta = example

    def gradient(key):
        return jax.grad(loglik.simulate(theta, key).redraw(key))(theta)

    gradients = jax.jit(jax.vmap(gradient))(jax.random.split(jax.random.key(0), 100))
    assert np.abs(gradients.mean(axis=0) / gradients.std(axis=0)).max() < 0.38


def test_probabilities_are_the_shares_of_numpys_simulated_choices(example):
    model, data, loglik, theta = example
    choices = data if data.ranks is None else exact.read(TABLE, panel="person")
    params = loglik.params(theta)
    chosen = [jm.simulate(model, choices, params, seed=seed).chosen for seed in range(100)]
    residuals = np.eye(3)[chosen] - np.asarray(loglik.probabilities(theta))
    x = quadrature.column(TABLE, "x")
    moments = np.c_[residuals.sum(axis=1), (residuals * x).sum(axis=1)]
    assert np.abs(moments.mean(axis=0) / moments.std(axis=0)).max() < 0.38


def test_a_samples_scores_and_hessian_are_its_slopes(example):
    _, _, loglik, theta = example
    sample = loglik.sample(jax.random.key(0), 20)
    assert np.isin(sample.per_case(theta).round(8), loglik.per_case(theta).round(8)).all()
    assert_allclose(sample.scores(theta), exact.jacobian(sample.per_case, theta, 1e-6), atol=1e-5)
    expected = exact.jacobian(jax.jit(jax.grad(sample)), theta, 1e-7)
    assert_allclose(sample.hessian(theta), expected, atol=1e-3, rtol=1e-4)
