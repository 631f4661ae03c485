"""Each random term's likelihood against quadrature, and its parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmnp as jm
from jaxmnp.models.terms.distributions import DISTRIBUTIONS, _gamma_series
from tests import exact, quadrature

pytestmark = pytest.mark.usefixtures("x64")

TABLE = quadrature.panel_frame()
X, Z, OPEN = (quadrature.column(TABLE, name) for name in ("x", "z", "open"))
WEIGHTS = np.array([[9, 1, 3], [1, 9, 0], [2, 1, 9]])
KM = np.array([[0, 1, 4], [1, 0, 2], [4, 2, 0]])


def autoregressive(raw, rho, sd):
    w = raw * (1 - np.eye(3)) * OPEN[:, None] * OPEN[:, :, None]
    w /= np.maximum(w.sum(axis=2, keepdims=True), 1e-300)
    return np.linalg.inv(np.eye(3) - rho * w) * sd


TERMS = {
    "heteroscedastic": (
        jm.Heteroscedastic(zero="b"),
        {"sd.a": 0.7, "sd.c": 1.2},
        [[0.7, 0], [0, 0], [0, 1.2]],
    ),
    "components": (
        jm.ErrorComponents({"p": ["a", "b"], "q": ["b", "c"]}),
        {"sd.p": 0.7, "sd.q": 1.2},
        [[0.7, 0], [0.7, 1.2], [0, 1.2]],
    ),
    "exploratory": (
        jm.Factors(2),
        {"loading.1.b": 0.9, "loading.1.c": -0.5, "loading.2.c": 0.6},
        [[0, 0], [0.9, 0], [-0.5, 0.6]],
    ),
    "confirmatory": (
        jm.Factors(1, pattern={"f": ["a", "c"]}),
        {"loading.f.a": 0.9, "loading.f.c": -0.5},
        [[0.9], [0], [-0.5]],
    ),
    "autoregressive": (
        jm.Autoregressive(pd.DataFrame(WEIGHTS, list("abc"), list("abc")).iloc[::-1, ::-1]),
        {"rho": -0.6, "sd.autoregressive": 0.5},
        autoregressive(WEIGHTS, -0.6, 0.5),
    ),
    "decaying": (
        jm.Autoregressive(distances={"km": KM}, heteroscedastic=True),
        {"rho": 0.5, "decay.km": 0.8}
        | {f"sd.autoregressive.{a}": s for a, s in zip("abc", [0.3, 0.6, 0.8], strict=True)},
        autoregressive(np.exp(-0.8 * KM), 0.5, np.array([0.3, 0.6, 0.8])),
    ),
    "correlated": (
        jm.RandomCoefficients({"x": "normal", "c:z": "normal"}, correlated=True),
        {"sd.x": 0.6, "sd.c:z": 0.8, "corr.x.c:z": -0.6},
        np.stack([0.6 * X, 0.8 * Z * [0, 0, 1]], axis=2) @ [[1, 0], [-0.6, 0.8]],
    ),
}


def simulated(model, params, panel, simulator=None):
    data = exact.read(TABLE, panel="person" if panel else None)
    loglik = jm.likelihood(model, data, simulator or jm.LogitKernel(draws=8192))
    theta = loglik.unconstrain(quadrature.COEFFICIENTS | params)
    assert loglik.params(theta).to_dict() == pytest.approx(quadrature.COEFFICIENTS | params)
    return loglik.adapt(theta).per_case(theta)


@pytest.mark.parametrize(
    "name", [n if n == "correlated" else pytest.param(n, marks=pytest.mark.slow) for n in TERMS]
)
def test_under_the_logit_kernel_in_a_panel(name):
    term, params, loadings = TERMS[name]
    expected = quadrature.log_probabilities(
        TABLE, None, quadrature.normal_term(loadings), panel=True
    )
    assert_allclose(simulated(jm.Logit("x | z", random=[term]), params, True), expected, atol=3e-3)


@pytest.mark.parametrize(
    "name", [n if n == "decaying" else pytest.param(n, marks=pytest.mark.slow) for n in TERMS]
)
def test_under_the_probit_kernel_in_a_cross_section(name):
    term, params, loadings = TERMS[name]
    kernel = quadrature.INDEPENDENT
    expected = quadrature.log_probabilities(TABLE, kernel, quadrature.normal_term(loadings))
    model = jm.Probit("x | z", covariance=jm.Independent(), random=[term])
    assert_allclose(simulated(model, params, False, jm.GHK(draws=2048)), expected, atol=2e-3)


M, S = -0.3, 0.7
QUANTILES = {
    "normal": stats.norm(M, S).ppf,
    "uniform": stats.uniform(M - S, 2 * S).ppf,
    "triangular": stats.triang(0.5, M - S, 2 * S).ppf,
    "lognormal": stats.lognorm(S, scale=np.exp(M)).ppf,
    "negative lognormal": lambda u: -stats.lognorm(S, scale=np.exp(M)).ppf(u),
    "censored normal": lambda u: np.maximum(stats.norm(M, S).ppf(u), 0),
    "negative censored normal": lambda u: np.minimum(stats.norm(M, S).ppf(u), 0),
    "gamma": stats.gamma(1 / S**2, scale=np.exp(M) * S**2).ppf,
    "negative gamma": lambda u: -stats.gamma(1 / S**2, scale=np.exp(M) * S**2).ppf(u),
}


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_distributions_match_scipy(name):
    law, (nodes, weights) = DISTRIBUTIONS[name], quadrature.normal_nodes(1)
    expected = QUANTILES[name](stats.norm.cdf(nodes[0]))
    for sign in (1, -1):
        found = law.draw(jnp.asarray(M), jnp.asarray(sign * S), jnp.asarray(sign * nodes[0]))
        assert_allclose(found, expected, rtol=2e-5, atol=1e-8)
    mean = weights @ expected
    assert_allclose(law.moments(M, S), [mean, np.sqrt(weights @ (expected - mean) ** 2)], rtol=1e-3)


@pytest.mark.parametrize("s", [0.01, 1.0, 2.4])
def test_the_gamma_is_accurate_for_any_shape(s):
    e = np.linspace(-4, 4, 41)
    expected = stats.gamma(1 / s**2, scale=s**2).ppf(stats.norm.cdf(e))
    assert_allclose(DISTRIBUTIONS["gamma"].draw(0.0, jnp.asarray(s), e), expected, rtol=1e-4)


def test_the_gamma_keeps_its_digits_after_a_trace_in_float32():
    def traced(x64):
        with jax.enable_x64(x64):
            one = jnp.ones(())
            return jax.make_jaxpr(lambda s: DISTRIBUTIONS["gamma"].draw(0.0, s, one))(one)

    _gamma_series.cache_clear()
    programs = [traced(False), traced(True)]
    precisions = [{c.dtype.name for c in each.consts if c.ndim == 2} for each in programs]
    assert precisions == [{"float32"}, {"float64"}]


@pytest.mark.parametrize(
    "name", ["triangular", "negative lognormal", "negative gamma", "censored normal"]
)
@pytest.mark.slow
def test_coefficients_that_are_not_normal(name):
    model = jm.Logit("x | z", random=[jm.RandomCoefficients({"x": name})])
    term = quadrature.coefficient_term(TABLE, QUANTILES[name])
    expected = quadrature.log_probabilities(TABLE, None, term, panel=True)
    assert_allclose(simulated(model, {"x": M, "sd.x": S}, True), expected, atol=3e-3)


def test_signs_are_reported_one_way_without_changing_the_model():
    random = [TERMS["correlated"][0], jm.Factors(1)]
    loglik = jm.likelihood(
        jm.Logit("x | z", random=random), exact.read(TABLE), jm.LogitKernel(draws=8192)
    )
    theta = loglik.start.at[5:].set(jnp.array([-0.7, 0.9, 0.8, -0.6, 0.5]))
    params = loglik.params(theta)
    assert list(np.sign(params[5:])) == [1, 1, -1, 1, -1]
    assert abs(loglik(theta) - loglik(loglik.unconstrain(params))) < 0.01


def test_fixed_values_keep_their_signs():
    random, fixed = [TERMS["correlated"][0], jm.Factors(1)], {"corr.x.c:z": -0.5, "loading.1.c": -2}
    loglik = jm.likelihood(jm.Logit("x | z", random=random), exact.read(TABLE), fixed=fixed)
    for signs in ([1, 1, 1], [-1, 1, -1]):
        params = loglik.params(loglik.start.at[5:].multiply(jnp.array(signs)))
        assert params[list(fixed)].to_dict() == fixed
        assert (params[["sd.x", "sd.c:z"]] > 0).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jm.RandomCoefficients({"x": "lognorml"}), "Did you mean 'lognormal'"),
        (lambda: jm.RandomCoefficients({"b:zz": "normal"}), "Did you mean 'b:z'"),
        (lambda: jm.RandomCoefficients(["x"]), "takes a mapping"),
        (lambda: jm.ErrorComponents({"g": ["a", "d"]}), "'d', which is not an alternative"),
        (lambda: jm.ErrorComponents({"g": []}), "no alternative in 'g'"),
        (lambda: jm.Heteroscedastic(zero="d"), "not an alternative"),
        (lambda: jm.Heteroscedastic, "the class Heteroscedastic"),
        (lambda: jm.Factors(3), "at most 2 exploratory"),
        (lambda: jm.Factors(2, pattern=[[1], [0], [1]]), "pattern for 1"),
        (lambda: jm.Factors(1, pattern=[[1], [0.5], [1]]), "table of 0 and 1"),
        (lambda: jm.Autoregressive(-KM), "negative weight"),
        (lambda: jm.Autoregressive(np.eye(3)), "links no two"),
        (lambda: jm.Autoregressive(np.ones((4, 4))), "must be for a, b, c"),
    ],
)
def test_bad_terms(make, message):
    with pytest.raises(jm.ModelError, match=message):
        jm.likelihood(jm.Logit("x | z", random=[make()]), exact.read(TABLE))


@pytest.mark.parametrize(
    ("fixed", "message"),
    [({"sd.x": -1}, "between 0 and inf"), ({"corr.x.c:z": 1.5}, "between -1 and 1")],
)
def test_bad_values(fixed, message):
    with pytest.raises(jm.ModelError, match=message):
        jm.likelihood(
            jm.Logit("x | z", random=[TERMS["correlated"][0]]), exact.read(TABLE), fixed=fixed
        )


def test_models_compare_by_value():
    assert jm.RandomCoefficients({"x": "-lognormal"}) == jm.RandomCoefficients(
        {"x": "Negative_Lognormal"}
    )
    assert len({jm.Logit("x", random=[term]) for term, *_ in [*TERMS.values()] * 2}) == len(TERMS)
