"""Simulators that are written with public names only."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import log_ndtr, logsumexp, ndtr, ndtri
from numpy.testing import assert_allclose

import jaxmnp as jm
from jaxmnp.models.terms.base import BoundTerm, Effect, deviation
from jaxmnp.simulators import stern
from jaxmnp.simulators.base import ConditionalProbability
from tests import exact

TABLE = exact.frame(200)


class PlainGHK(jm.Simulator):
    def dimension(self, size):
        return size - 1

    def log_probability(self, mean, covariance, uniforms):
        factor = jnp.linalg.cholesky(covariance)
        total = 0
        for k in range(len(mean)):
            bound = -mean[k] / factor[k, k]
            total += log_ndtr(bound)
            if k < len(uniforms):
                mean += factor[:, k] * ndtri(uniforms[k] * ndtr(bound))
        return total


class Smoothed(jm.Simulator):
    width: float = 0.05
    link: str = "logit"

    def log_probability(self, mean, covariance, uniforms):
        x = (mean + jnp.linalg.cholesky(covariance) @ ndtri(uniforms)) / self.width
        return -logsumexp(jnp.append(x, 0)) if self.link == "logit" else log_ndtr(-x).sum()


def simulator_of(function, **members):
    members["log_probability"] = lambda self, *arguments: function(*arguments)
    return type("Mine", (jm.Simulator,), members)


def per_case(simulator):
    loglik = jm.likelihood(exact.MODEL, exact.read(TABLE), simulator)
    return loglik.per_case(loglik.unconstrain(exact.TRUTH))


def test_fields_are_keyword_arguments_and_constants():
    simulator = Smoothed(link="probit", draws=64)
    assert (simulator.width, simulator.link, simulator.draws) == (0.05, "probit", 64)
    assert not jax.tree.leaves(simulator)
    assert simulator != Smoothed(draws=64)
    assert isinstance(jm.GHK(), jm.Simulator)

    class Wider(Smoothed):
        order: int
        knots: tuple = eqx.field(default_factory=list, converter=tuple)

    assert dataclasses.astuple(Wider(order=2, width=1))[-4:] == (1, "logit", 2, ())
    with pytest.raises(jm.ModelError, match="Wider needs order="):
        Wider()
    with pytest.raises(jm.ModelError, match="draws= must be"):
        Smoothed(draws=0)


def test_a_mistake_in_the_class_is_refused():
    with pytest.raises(jm.ModelError, match="Misspelt has no log_probability"):
        type("Misspelt", (jm.Simulator,), {"log_prob": lambda *arguments: 0})()
    for parent in (jm.GHK, jm.LogitKernel):
        with pytest.raises(jm.ModelError, match="would ignore its log_probability"):
            type("Mine", (parent,), {"log_probability": lambda *arguments: 0})()
    for value in ([0.1], np.ones(2), jnp.ones(2)):
        with pytest.raises(jm.ModelError, match=r"'width' of Smoothed .* cannot be hashed"):
            Smoothed(width=value)
    with pytest.raises(jm.ModelError, match="Smoothed does not suit a Logit"):
        jm.likelihood(jm.Logit("x"), exact.read(TABLE), Smoothed())


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda m, c, u: -(m**2), r"one number, but .* shape \(2,\)"),
        (lambda m, c: 0, "failed with TypeError.* must take mean, covariance and uniforms"),
        (lambda m, c, u: np.linalg.cholesky(c).sum(), "use jax.numpy in place of NumPy"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                (lambda m, c, u: jnp.log(m).sum(), r"is NaN or \+inf for an ordinary"),
                (lambda m, c, u: -jnp.sqrt(0 * m).sum() - 1, "NaN gradient for an ordinary"),
                (lambda m, c, u: jnp.log(m + 9).sum() - 9, "an unavailable alternative"),
                (lambda m, c, u: ndtr(-m).prod(), "Return the logarithm"),
            ]
        ),
    ],
)
def test_a_mistake_in_the_formula_is_refused(function, message):
    with pytest.raises(jm.ModelError, match=f"Mine.log_probability .*{message}"):
        per_case(simulator_of(function)())


@pytest.mark.slow
def test_it_has_the_exact_probabilities_and_gradient_under_transformations(x64):
    loglik = jm.likelihood(exact.MODEL, exact.read(TABLE), PlainGHK(draws=1024))
    theta = loglik.unconstrain(exact.TRUTH)
    assert_allclose(loglik.per_case(theta), exact.log_probabilities(TABLE, exact.TRUTH), atol=3e-3)

    def total(theta):
        return exact.log_probabilities(TABLE, loglik.constrain(theta)).sum()

    thetas = jnp.stack([theta, theta + 0.1])
    for at, gradient in zip(thetas, jax.jit(jax.vmap(jax.grad(loglik)))(thetas), strict=True):
        assert_allclose(gradient, exact.jacobian(total, at), atol=0.05)


@pytest.mark.slow
def test_it_fits_predicts_saves_and_is_studied(tmp_path):
    data = exact.read(TABLE)
    fit = jm.fit(exact.MODEL, data, jm.SML(PlainGHK()))
    estimate, llf, _, covariance = exact.maximize(TABLE)
    assert fit.converged
    assert_allclose((fit.params - estimate) / fit.bse, 0, atol=0.05)
    assert_allclose(fit.bse, np.sqrt(np.diag(covariance)), rtol=0.03)
    assert fit.llf == pytest.approx(llf, abs=0.05)
    predicted = fit.predict(simulator=Smoothed(width=0.01, link="probit", draws=4096))
    assert_allclose(predicted, exact.probabilities(TABLE, fit.params), atol=0.005)
    fit.save(tmp_path / "fit")
    assert "PlainGHK" in jm.load(tmp_path / "fit").summary()

    simulators = {"own": PlainGHK(draws=256), "built in": jm.GHK(draws=256)}
    model = jm.Probit("x", covariance=jm.Independent())
    study = jm.study(model, data, exact.TRUTH[:3], simulators, replications=3)
    assert_allclose(*study["bias"].to_numpy().reshape(2, -1), atol=0.005)


@pytest.mark.slow
def test_in_a_panel_it_agrees_with_quadrature(x64):
    model = jm.Probit("x | z", random=[jm.RandomCoefficients({"x": "normal"})])
    loglik = jm.likelihood(model, exact.read(TABLE, panel="person"), PlainGHK(draws=512))
    theta = loglik.unconstrain({**exact.TRUTH, "sd.x": 0.4})
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    shift = 0.4 * (exact.TRUTH.index == "x")
    chosen = TABLE["y"].to_numpy().reshape(-1, 3)
    given = [exact.probabilities(TABLE, exact.TRUTH + shift * node)[chosen] for node in nodes]
    people = weights @ np.reshape(given, (len(nodes), -1, 4)).prod(axis=2) / weights.sum()
    assert_allclose(loglik.adapt(theta).per_case(theta), np.log(people), atol=0.02)


@pytest.mark.slow
def test_a_fit_warns_of_a_biased_one_and_refuses_a_step_function():
    model = jm.Probit("x", covariance=jm.Independent())
    with pytest.warns(jm.FitWarning, match="Smoothed's approximation is biased"):
        jm.fit(model, exact.read(TABLE), jm.SML(Smoothed(width=0.7, draws=128)))
    counted = simulator_of(lambda m, c, u: jnp.where((m + ndtri(u) < 0).all(), 0, -jnp.inf))
    with pytest.raises(jm.ModelError, match="step function"):
        jm.fit(model, exact.read(TABLE), jm.SML(counted()))


@pytest.mark.slow
def test_changed_code_gets_neither_old_programs_nor_an_old_checkpoint(tmp_path):
    constants = {"shifts": np.zeros(2)}

    def independent(mean, covariance, uniforms):
        return log_ndtr(-mean + constants["shifts"]).sum()

    mine = simulator_of(independent, dimension=lambda self, size: 0)
    before = per_case(mine())
    constants["shifts"] = np.ones(2)
    assert (per_case(mine()) > before).all()
    jax.clear_caches()  # JAX would keep those constants in float32

    def fit(simulator):
        model = jm.Probit("x", covariance=jm.Independent())
        return jm.fit(model, exact.read(TABLE), jm.SML(simulator), checkpoint=tmp_path / "saved")

    with pytest.warns(jm.FitWarning, match="biased"):
        assert fit(mine()).params.equals(fit(mine()).params)
    other = simulator_of(lambda m, c, u: log_ndtr(-2 * m).sum(), dimension=lambda self, size: 0)
    with pytest.raises(jm.ModelError, match="comes from another"):
        fit(other())


@pytest.mark.slow
def test_subclasses_that_use_the_hooks_keep_working(x64):
    class Hooked(jm.Simulator):
        def _conditional_probability(self, independent):
            return ConditionalProbability(stern.log_probability, dimension=lambda size: size)

    class Ramp(Effect):
        size = 1

        def loadings(self, p, case):
            return p[0] * jnp.array([[0], [1], [1]])

    @dataclasses.dataclass(frozen=True)
    class HookedTerm(jm.RandomTerm):
        def _bind(self, context):
            return BoundTerm((deviation("ramp", 0),), Ramp())

        def _describe(self):
            return "a ramp"

    model = jm.Probit("x | z", random=[HookedTerm()])
    loglik = jm.likelihood(model, exact.read(TABLE), Hooked(draws=2048))
    logs = loglik.per_case(loglik.unconstrain({**exact.TRUTH, "sd.ramp": 0.5}))
    # The term adds 0.25 to all of Σ, and dividing utility by √1.25 restores its first entry.
    same = np.r_[exact.TRUTH[:5] / 1.25**0.5, (exact.TRUTH[5:] + 0.25) / 1.25]
    assert_allclose(logs, exact.log_probabilities(TABLE, same), atol=0.02)
