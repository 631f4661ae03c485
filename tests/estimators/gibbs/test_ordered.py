"""`Gibbs` for `Ordered` and `Binary`, against importance sampling and maximum likelihood."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmnp as jm
from jaxmnp.estimators.gibbs import setup
from jaxmnp.estimators.problem import prepare
from jaxmnp.runtime.hosts import Hosts
from tests import equations
from tests.estimators.gibbs.weighted_prior import assert_same_moments

slow = pytest.mark.slow
pytestmark = pytest.mark.optimized

EFFECT = [jm.RandomEffects()]
CORRELATED = [jm.RandomCoefficients({"Intercept": "normal", "x": "normal"}, correlated=True)]
LOGNORMAL = [jm.RandomCoefficients({"x": "lognormal"})]
MEAN, VARIANCE, DEVIATION = 0.3, 0.6, 0.7

# Six people with three cases each, so that the prior matters.
TINY = pd.DataFrame(
    {
        "id": np.repeat(np.arange(6), 3),
        "x": np.random.default_rng(1).normal(size=18),
        "y": [0, 0, 1, 2, 2, 1, 0, 2, 0, 2, 2, 2, 0, 0, 0, 1, 2, 2],
        "b": [0, 0, 1, 1, 1, 1, 0, 1, 0, 1, 1, 1, 0, 0, 0, 1, 0, 1],
        "w": np.repeat([1, 2, 1, 0, 1, 2], 3),
    }
)


def prior_draws(names, fixed, count, rng):
    """Normal coefficients, and Huang and Wand's covariance. Cut points may be out of order."""
    draws = {name: rng.normal(MEAN, np.sqrt(VARIANCE), count) for name in names}
    deviations = [name for name in names if name.startswith("sd.")]
    if size := len(deviations):
        factors = np.sqrt(4 * rng.gamma(0.5, DEVIATION**2, (size, count)))
        matrices = stats.invwishart(size + 1, np.eye(size)).rvs(count, rng).reshape(-1, size, size)
        roots = np.sqrt(np.einsum("nii->in", matrices))
        draws |= dict(zip(deviations, factors * roots, strict=True))
        if size == 2:
            draws["corr.x.Intercept"] = matrices[:, 0, 1] / roots.prod(axis=0)
    return pd.DataFrame(draws).assign(**fixed)


def likelihoods(draws, model, people, rng):
    """For each draw of the parameters, an unbiased simulation of the likelihood."""
    p = {name: column.to_numpy()[:, None] for name, column in draws.items()}
    is_ordered = isinstance(model, jm.Ordered)
    cuts = [-np.inf, *([p["cut1"], p["cut2"]] if is_ordered else [-p["Intercept"]]), np.inf]
    cdf = equations.CDF[model.link]
    total = 1.0 * (cuts[1] < cuts[2])[:, 0]
    for cases in people:
        first, second = rng.standard_normal((2, len(draws), 12 if model.random else 1))
        slope = p["x"] + p.get("sd.x", 0) * first
        if list(model.random) == LOGNORMAL:
            slope = np.exp(np.minimum(slope, 50))
        rho = p.get("corr.x.Intercept", 0)
        effect = p.get("sd.Intercept", 0) * (rho * first + np.sqrt(1 - rho**2) * second)
        product = 1.0
        for x, level in zip(cases.x, cases.y if is_ordered else cases.b, strict=True):
            index = slope * x + effect
            product *= cdf(cuts[level + 1] - index) - cdf(cuts[level] - index)
        total *= product.mean(axis=1)
    return total


def tiny(model, weight=None, fixed=None, prior=jm.NormalizedPrior, accelerate=True):
    return model, weight, fixed or {}, prior, accelerate


CASES = {
    "probit-weights": tiny(jm.Ordered("y ~ x"), weight="w"),
    "logit-fixed-cut": tiny(jm.Ordered("y ~ x", link="logit"), fixed={"cut1": -0.2}),
    "probit-effect": tiny(jm.Ordered("y ~ x", random=EFFECT), "w", prior=jm.IdentifiedPrior),
    "logit-correlated": tiny(jm.Ordered("y ~ x", link="logit", random=CORRELATED)),
    "probit-lognormal": tiny(jm.Ordered("y ~ x", random=LOGNORMAL), accelerate=False),
    "binary-probit": tiny(jm.Binary("b ~ x")),
    "binary-probit-effect": tiny(jm.Binary("b ~ x", random=EFFECT)),
    "binary-unidentified": tiny(jm.Binary("b ~ x", random=EFFECT), prior=jm.UnidentifiedPrior),
    "binary-logit-effect": tiny(jm.Binary("b ~ x", link="logit", random=EFFECT)),
}


@slow
@pytest.mark.filterwarnings("ignore::jaxmnp.FitWarning")
@pytest.mark.parametrize("name", CASES)
def test_a_tiny_posterior_agrees_with_importance_sampling(name):
    model, weight, fixed, kind, accelerate = CASES[name]
    options = {"deviation_scale": DEVIATION} if model.random else {}
    prior = kind(coefficient_mean=MEAN, coefficient_variance=VARIANCE, **options)
    # The textbook's sweep mixes slowly, so its chains are longer.
    thin = 1 if accelerate else 8
    method = jm.Gibbs(prior, chains=2, draws=10_000, thin=thin, accelerate=accelerate)
    data = jm.read_cases(TINY, panel="id", weight=weight)
    posterior = jm.fit(model, data, method, fixed=fixed, progress=False)

    rng = np.random.default_rng(0)
    names = list(posterior.params.index)
    draws = prior_draws(names, fixed, 150_000, rng)
    if kind is jm.UnidentifiedPrior:
        # The error's variance is 4 / χ², with four degrees of freedom.
        draws = draws.mul(np.sqrt(rng.chisquare(4, len(draws)) / 4), axis=0)
    people = [
        cases for _, cases in TINY.groupby("id") for _ in range(cases.w.iloc[0] if weight else 1)
    ]
    weights = likelihoods(draws, model, people, rng)
    weights /= weights.sum()

    assert_same_moments(posterior, draws, weights, [name for name in names if name not in fixed])


@pytest.fixture(scope="module")
def data():
    return jm.read_cases(equations.frame(), panel="id")


@pytest.fixture(scope="module")
def posterior(data):
    return jm.fit(jm.Ordered("y ~ x + z", random=EFFECT), data, jm.Gibbs(), progress=False)


def assert_like_maximum(fit, maximum):
    assert fit.converged
    assert (abs(fit.params - maximum.params) < 0.3 * maximum.bse).all()
    assert_allclose(fit.bse, maximum.bse, rtol=0.1)


@slow
def test_a_default_run_mixes_and_agrees_with_maximum_likelihood(posterior):
    assert_like_maximum(posterior, equations.fitted("probit", random=True))
    assert posterior.diagnostics.rhat.max() < 1.01
    assert not posterior.warnings
    assert "half-t standard deviations" in posterior.summary()


@slow
def test_a_posterior_predicts_and_is_saved(posterior, tmp_path):
    frame = equations.frame()
    expected = equations.probabilities(posterior.params, frame, "probit")
    assert_allclose(posterior.predict(), expected, atol=0.005)

    # Each person's mean effect, by quadrature at the posterior means.
    joint = equations.joint(posterior.params, frame, "probit")
    nodes = posterior.params["sd.Intercept"] * np.polynomial.hermite_e.hermegauss(48)[0]
    people = posterior.person_coefficients()
    assert_allclose(people.estimate, nodes @ joint / joint.sum(axis=0), atol=0.05)

    posterior.save(tmp_path / "fit")
    loaded = jm.load(tmp_path / "fit")
    assert loaded.summary() == posterior.summary()
    pd.testing.assert_frame_equal(loaded.person_coefficients(), people)


@slow
@pytest.mark.parametrize(
    "method", [jm.Gibbs(), jm.MCEM(), jm.Hybrid()], ids=lambda m: type(m).__name__
)
def test_a_binary_probit_with_an_effect_agrees_with_maximum_likelihood(method, data):
    model = jm.Binary("b ~ x + z", random=EFFECT)
    maximum = jm.fit(model, data, progress=False)
    assert_like_maximum(jm.fit(model, data, method, progress=False), maximum)


@pytest.mark.parametrize("link", ["probit", "logit"])
def test_the_likelihood_and_its_derivatives(link, x64):
    problem = prepare(jm.Ordered("y ~ x", link=link), jm.read_cases(TINY))
    panel = setup.make_target(problem, jm.NormalizedPrior(), accelerate=True).data
    compiled = jax.jit(lambda v: (*panel.likelihoods(v), panel.information(v)))

    def totals(params):
        parts = compiled(np.tile(params[:, None], panel.people))
        return [np.asarray(part).sum(axis=-1) for part in parts]

    def exact(params):
        cuts = np.array([-np.inf, *params[1:], np.inf])
        lower, upper = (cuts[TINY.y + k] - params[0] * TINY.x.to_numpy() for k in (0, 1))
        return np.log(equations.CDF[link](upper) - equations.CDF[link](lower)).sum()

    def gradient(params):
        return equations.jacobian(exact, params)

    params = np.array([0.8, -0.5, 0.2])
    value, slopes, information = totals(params)
    assert_allclose(value, exact(params), rtol=1e-9)
    assert_allclose(slopes, gradient(params), rtol=1e-5)
    assert_allclose(information, -equations.jacobian(gradient, params), rtol=1e-4)
    assert totals(np.array([0.8, 0.2, -0.5]))[0] == -np.inf


def test_no_chain_starts_beyond_a_fixed_cut_point():
    data = jm.read_cases(TINY)
    problem = prepare(jm.Ordered("y ~ x"), data, start={"cut2": 0.01}, fixed={"cut1": 0})
    starts = setup.dispersed_starts(problem, np.random.default_rng(0).spawn(20))
    cuts = [problem.parameterization.coefficients.linearized(start)[0][2] for start in starts]
    assert np.min(cuts) > 0
    assert len(set(cuts)) == 20


@pytest.mark.parametrize(
    ("model", "prior", "fixed", "message"),
    [
        ({}, jm.UnidentifiedPrior(), {}, "Use NormalizedPrior"),
        ({}, jm.NormalizedPrior(nu=5), {}, "nu=, which Ordered does not take"),
        ({"random": EFFECT}, jm.NormalizedPrior(random_nu=5), {}, "random_nu=, which Ordered"),
        ({"random": EFFECT}, None, {"sd.Intercept": 1}, "only coefficients fixed"),
        ({"random": [jm.RandomCoefficients({"x": "uniform"})]}, None, {}, "an ordered outcome"),
        ({"classes": jm.LatentClasses(2)}, None, {}, "classes.*Use SML"),
        ({"scale": jm.Scale("w")}, None, {}, "scale.*Use SML"),
    ],
)
def test_refusals(model, prior, fixed, message):
    data = jm.read_cases(TINY, panel="id")
    with pytest.raises(jm.ModelError, match=message):
        jm.fit(jm.Ordered("y ~ x", **model), data, jm.Gibbs(prior), fixed=fixed)


def test_fractional_weights_are_refused():
    data = jm.read_cases(TINY.assign(w=TINY.w + 0.5), weight="w")
    with pytest.raises(jm.ModelError, match="whole numbers"):
        jm.fit(jm.Ordered("y ~ x"), data, jm.Gibbs())


def test_several_hosts_are_refused():
    problem = prepare(jm.Ordered("y ~ x"), jm.read_cases(TINY))
    with pytest.raises(jm.ModelError, match="one host only"):
        jm.Gibbs()._check(replace(problem, hosts=Hosts(count=2)))
