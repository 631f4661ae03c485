"""Random terms that are written with public names only."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.special import log_ndtr
from numpy.testing import assert_allclose
from scipy import special

import jaxmnp as jm
from tests import exact

TABLE = exact.frame(200)
COEFFICIENTS = exact.TRUTH[:3]


@dataclass(frozen=True)
class Slope(jm.RandomTerm):
    """A normal coefficient about zero."""

    column: str = "x"

    @property
    def start(self):
        return {f"sd.{self.column}": 0.5}

    @property
    def columns(self):
        return [self.column]

    def loadings(self, params, columns, alternatives):
        return params[f"sd.{self.column}"] * columns[self.column]


class Exponential(jm.RandomTerm):
    """A dislike of x that has an exponential distribution."""

    start = {"mean": 0.5}  # noqa: RUF012
    columns = ("x",)

    def loadings(self, params, columns, alternatives):
        return -columns["x"]

    def draw(self, params, normals):
        return -params["mean"] * log_ndtr(-normals)


def term_of(**members):
    members = {"start": {"a": 1.0}, "columns": ["x"], "loadings": of_x} | members
    return type("Mine", (jm.RandomTerm,), members)()


def of_x(self, params, columns, alternatives):
    return params["a"] * columns["x"]


def logit_by_quadrature(table, params):
    """The probabilities at each node, and the weights, for the `Exponential` term."""
    nodes, weights = special.roots_laguerre(80)
    utility, _ = exact.moments(table, [*params[:3], 0, 0, 0, 1])
    x = table["x"].to_numpy().reshape(-1, 3) * (utility > -1e3)
    return special.softmax(utility - params[3] * nodes[:, None, None] * x, axis=2), weights


def test_a_mistake_in_the_class_is_refused():
    def refused(term, message):
        with pytest.raises(jm.ModelError, match=message):
            jm.Logit("x", random=[term])

    refused(jm.RandomTerm(), "RandomTerm has no loadings")
    refused(Slope(["x"]), r"'column' of Slope .* cannot be hashed")
    refused(term_of(start=[1.0]), r"Mine\.start maps names to values")
    refused(term_of(start={"a": np.nan}), "Give a finite number")
    refused(term_of(columns=3), r"Mine\.columns lists the variables")
    refused(term_of(__init__=lambda self: setattr(self, "size", 2)), "'size', which is not a field")
    refused(type("Mine", (jm.RandomEffects,), {"loadings": of_x})(), "would ignore its loadings")


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"loadings": lambda self, p, c, a: jnp.ones((2, 3))}, r"each of the 3 .* \(2, 3\)"),
        ({"loadings": lambda self, p, c: 0}, "must take params, columns and alternatives"),
        ({"loadings": lambda self, p, c, a: c["z"]}, "'z', which is not in its columns"),
        ({"start": {"sd.a": 0.0}}, "'sd.a' a positive value"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ({"loadings": lambda self, p, c, a: np.exp(c["x"])}, "in place of NumPy"),
                ({"loadings": lambda self, p, c, a: jnp.log(c["x"])}, "loadings is not finite in"),
                ({"draw": lambda self, p, normals: jnp.ones(2)}, "draw must return one number"),
                ({"draw": lambda self, p, normals: jnp.log(normals)}, "draw is not finite"),
                ({"loadings": lambda self, p, c, a: p["a"] * jnp.ones(3)}, "not identified: 'a'"),
            ]
        ),
    ],
)
def test_a_mistake_in_a_method_is_refused(members, message):
    with pytest.raises((jm.ModelError, jm.DataError), match=message):
        jm.fit(jm.Logit("x", random=[term_of(**members)]), exact.read(TABLE))


@pytest.mark.slow
def test_simulate_refuses_data_on_which_the_term_is_not_finite():
    model = jm.Logit("x", random=[term_of(loadings=lambda self, p, c, a: jnp.log(c["x"]))])
    with pytest.raises(jm.DataError, match="loadings is not finite in"):
        jm.simulate(model, exact.read(TABLE), {**COEFFICIENTS, "a": 1})


@pytest.mark.slow
@pytest.mark.parametrize("panel", [None, "person"])
def test_one_that_is_not_normal_has_the_exact_probabilities_and_gradient(panel, x64):
    model = jm.Logit("x", random=[Exponential()])
    loglik = jm.likelihood(model, exact.read(TABLE, panel=panel), jm.LogitKernel(draws=4096))
    theta = loglik.unconstrain({**COEFFICIENTS, "mean": 0.7})
    loglik = loglik.adapt(theta)

    def logs(theta):
        given, weights = logit_by_quadrature(TABLE, np.asarray(loglik.constrain(theta)))
        chosen = given[:, TABLE["y"].to_numpy().reshape(-1, 3)]
        return np.log(weights @ chosen.reshape(len(weights), -1, 4 if panel else 1).prod(axis=2))

    assert_allclose(loglik.per_case(theta), logs(theta), atol=3e-3)
    gradients = jax.jit(jax.vmap(jax.grad(loglik)))(theta[None])
    assert_allclose(gradients[0], exact.jacobian(lambda at: logs(at).sum(), theta), atol=0.03)


@pytest.mark.slow
def test_one_that_is_not_normal_is_simulated_fitted_and_predicted(tmp_path):
    table = exact.frame(2000)
    model = jm.Logit("x", random=[Exponential()])
    truth = pd.Series({**COEFFICIENTS, "x": 0.5, "mean": 1.2})
    data = jm.simulate(model, exact.read(table, panel="person"), truth)
    fit = jm.fit(model, data)
    assert fit.converged
    assert (abs(fit.params - truth) < 3 * fit.bse).all()
    assert fit.bse["mean"] < 0.2
    given, weights = logit_by_quadrature(table, fit.params.to_numpy())
    assert_allclose(fit.predict(), np.tensordot(weights, given, 1), atol=2e-3)
    assert "Exponential; constant for a person" in fit.summary()

    with pytest.warns(jm.FitWarning, match="leave out the term Exponential"):
        fit.utilities()
    with pytest.raises(jm.ModelError, match="MACML"):
        jm.fit(model, data, jm.MACML())
    (tmp_path / "fit").write_text("an earlier file")
    with pytest.raises(jm.ModelError, match="Exponential cannot be saved"):
        fit.save(tmp_path / "fit")
    assert (tmp_path / "fit").read_text() == "an earlier file"


@pytest.mark.slow
def test_a_normal_one_fits_as_the_built_in_term_does():
    terms = [Slope(), jm.RandomCoefficients({"x": "normal"})]
    models = [jm.Probit("x", covariance=jm.Independent(), random=[term]) for term in terms]
    truth = {**COEFFICIENTS, "sd.x": 0.8}
    data = jm.simulate(models[0], exact.read(exact.frame(600)), truth)
    own, built_in = (jm.fit(model, data) for model in models)
    assert_allclose((own.params - built_in.params) / own.bse, 0, atol=0.05)
    assert_allclose(own.bse, built_in.bse, rtol=0.02)
    assert_allclose(own.elasticities("x"), built_in.elasticities("x"), atol=0.003)
    # The ratio of coefficients leaves out the term's part of the marginal utility.
    with pytest.warns(jm.FitWarning, match="'x' also enters the term Slope"):
        own.willingness_to_pay("b:Intercept", cost="x")
    with pytest.raises(jm.ModelError, match="one marginal utility of money"):
        own.consumer_surplus(data.without("c"), cost="x")
    study = jm.study(models[0], data, truth, replications=2)
    assert not study["failed"].any()
    assert (abs(study["bias"].to_numpy()) < 3 * own.bse.to_numpy() / 2**0.5).all()


@pytest.mark.slow
def test_a_standard_deviation_has_no_sign_and_no_kink(x64):
    """`sd.a` is added to a constant, so its sign would matter if the term saw it."""

    def loadings(self, params, columns, alternatives):
        return jnp.stack([params["sd.b"] * columns["x"], (1 + params["sd.a"]) * jnp.arange(3)], 1)

    model = jm.Logit("x", random=[term_of(start={"sd.a": 0.5, "sd.b": 0.5}, loadings=loadings)])
    loglik = jm.likelihood(model, exact.read(TABLE), jm.LogitKernel(draws=16, points="random"))
    theta = loglik.start
    assert_allclose(loglik(theta.at[-2].multiply(-1)), loglik(theta), rtol=1e-12)
    below, above = (jax.grad(loglik)(theta.at[-1].set(sd))[-1] for sd in (-1e-7, 1e-7))
    assert abs(above) > 0.01
    assert_allclose(below, above, atol=1e-4)


@pytest.mark.slow
def test_it_shares_columns_with_a_utility_and_adds_nothing_to_an_opt_out(x64):
    data = exact.read(TABLE, outside="a")
    utility = jm.Utility(lambda p, c: p["w"] * c["w"], start={"w": 0.1}, columns=["w"])

    def logs(term):
        model = jm.Logit("x | 0", utility=utility, random=[term])
        loglik = jm.likelihood(model, data, jm.LogitKernel(draws=4096))
        return loglik.per_case(loglik.unconstrain(dict.fromkeys(loglik.names, 0.6)))

    assert_allclose(logs(Slope()), logs(jm.RandomCoefficients({"x": "normal"})), atol=2e-3)


@pytest.mark.slow
def test_changed_code_gets_neither_old_programs_nor_an_old_checkpoint(tmp_path):
    constants = {"factor": 1.0}

    def loadings(self, params, columns, alternatives):
        return constants["factor"] * params["a"] * columns["x"]

    model = jm.Logit("x", random=[term_of(loadings=loadings)])
    data = jm.simulate(model, exact.read(TABLE), {**COEFFICIENTS, "a": 2})
    method = jm.SML(jm.LogitKernel(draws=256))
    before = jm.fit(model, data, method, checkpoint=tmp_path / "saved")
    assert jm.fit(model, data, method, checkpoint=tmp_path / "saved").params.equals(before.params)
    constants["factor"] = 2.0
    with pytest.raises(jm.ModelError, match="comes from another"):
        jm.fit(model, data, method, checkpoint=tmp_path / "saved")
    assert jm.fit(model, data, method).params["a"] == pytest.approx(
        before.params["a"] / 2, rel=0.02
    )
