"""What is asked of a fitted `Ordered`, against quadrature and finite differences."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxmnp as jm
from tests import equations

FITS = pytest.mark.parametrize(
    ("link", "random"),
    [
        ("logit", False),
        pytest.param("probit", False, marks=pytest.mark.slow),
        pytest.param("probit", True, marks=pytest.mark.slow),
        pytest.param("logit", True, marks=pytest.mark.slow),
    ],
)
FRAME = equations.frame()


def check_table(table, fit, statistic):
    """The estimates, and their standard errors by the delta method."""
    slopes = equations.jacobian(statistic, fit.params)
    errors = np.sqrt(np.diag(slopes @ fit.cov_params().to_numpy() @ slopes.T))
    assert list(table.index) == ["1", "2", "3", "4"]
    assert (abs(table["estimate"] - statistic(fit.params)) < 0.05 * errors).all()
    np.testing.assert_allclose(table["bse"], errors, rtol=0.02)


def shares(params, link, **changes):
    return equations.probabilities(params, FRAME.assign(**changes), link).mean(axis=0)


@FITS
def test_predictions_need_no_outcome(link, random):
    fit = equations.fitted(link, random)
    predicted = fit.predict(jm.read_cases(FRAME[["x", "z"]]))
    exact = equations.probabilities(fit.params, FRAME, link)
    np.testing.assert_allclose(predicted, exact, atol=1e-3 if random else 1e-12)
    check_table(fit.shares(), fit, lambda p: shares(p, link))


@FITS
def test_marginal_effects_and_elasticities_on_each_level(link, random):
    fit = equations.fitted(link, random)

    def slope(p, step):
        return (shares(p, link, z=FRAME.z + step) - shares(p, link, z=FRAME.z - step)) / 2e-4

    check_table(fit.marginal_effects("z"), fit, lambda p: slope(p, 1e-4))
    check_table(fit.elasticities("z"), fit, lambda p: slope(p, 1e-4 * FRAME.z) / shares(p, link))


@FITS
def test_scenario(link, random):
    fit = equations.fitted(link, random)
    table = fit.scenario(fit.data.with_values({"x": lambda x: x + 1}))
    check_table(table, fit, lambda p: shares(p, link, x=FRAME.x + 1) - shares(p, link))


@pytest.mark.slow
@pytest.mark.parametrize("link", equations.CDF)
def test_what_a_persons_outcomes_reveal(link):
    fit = equations.fitted(link, True)
    joint = equations.joint(fit.params, FRAME, link)
    posterior = joint / joint.sum(axis=0)
    effects = np.polynomial.hermite_e.hermegauss(48)[0] * fit.params["sd.Intercept"]
    people = fit.person_coefficients()
    np.testing.assert_allclose(people["estimate"], effects @ posterior, atol=0.02)
    _, by_level = equations.by_node(fit.params, FRAME, link)
    exact = np.einsum("rn,rnj->nj", posterior[:, FRAME.id], by_level)
    np.testing.assert_allclose(fit.predict(given=fit.data), exact, atol=0.01)
    other = equations.frame(seed=1)
    exact = equations.log_likelihoods(fit.params, other, link).sum()
    assert fit.log_likelihood(jm.read_cases(other, panel="id")) == pytest.approx(exact, abs=0.1)


def test_utilities_are_the_index_less_the_cut_points():
    fit = equations.fitted("logit")
    index = (FRAME[["x", "z"]] @ fit.params[:2]).to_numpy()[:, None]
    np.testing.assert_allclose(fit.utilities().iloc[:, 1:], index - fit.params[2:].to_numpy())


def test_willingness_to_pay_leaves_out_the_cut_points():
    fit = equations.fitted("logit")
    table = fit.willingness_to_pay(cost="z")
    assert table["estimate"].to_dict() == pytest.approx({"x": -fit.params["x"] / fit.params["z"]})


def test_likelihood_ratio_test_and_comparison():
    large = equations.fitted("logit")
    small = jm.fit(jm.Ordered("y ~ x", link="logit"), large.data)
    assert jm.lr_test(small, large).statistic == pytest.approx(2 * (large.llf - small.llf))
    assert "cut3" in str(jm.compare(small, large))
    with pytest.raises(jm.ModelError, match="same"):
        jm.lr_test(jm.fit(jm.Ordered("w ~ x", link="logit"), large.data), large)


@pytest.mark.parametrize("model", [jm.Ordered, jm.Binary])
def test_a_saved_fit_opens_whole(model, tmp_path):
    names = ["poor", "fair", "good", "best"] if model is jm.Ordered else ["worse", "better"]
    codes = FRAME.y - 1 if model is jm.Ordered else FRAME.b
    frame = FRAME.assign(
        health=pd.Categorical.from_codes(codes, names, ordered=True), t=np.arange(len(FRAME)) % 5
    )
    data = jm.read_cases(frame, case=["id", "t"], panel="id", time="t", weight="w")
    fit = jm.fit(model("health ~ scale(x) + C(g)", link="logit"), data, cluster="town")
    fit.save(tmp_path / "fit")
    loaded = jm.load(tmp_path / "fit")
    assert loaded.model == fit.model
    assert isinstance(loaded.data, jm.CaseData)
    assert str(loaded.summary()) == str(fit.summary())
    pd.testing.assert_frame_equal(loaded.predict(), fit.predict())
    pd.testing.assert_frame_equal(loaded.marginal_effects("x"), fit.marginal_effects("x"))
    refit = jm.fit(model(loaded.model.formula, link="logit"), loaded.data)
    pd.testing.assert_series_equal(refit.params, fit.params)


@pytest.mark.parametrize("link", equations.CDF)
@pytest.mark.parametrize("model", [jm.Ordered, jm.Binary])
def test_simulated_outcomes_have_the_models_probabilities(model, link):
    frame = equations.frame(people=10_000, occasions=2).drop(columns=["y", "b"])
    cuts = {"cut1": -1, "cut2": 0.2, "cut3": 1} if model is jm.Ordered else {"Intercept": 0.3}
    truth = {"x": 0.7, **cuts, "sd.Intercept": 0.9, "scale.g": 0.5}
    made = model("y ~ x", link=link, random=[jm.RandomEffects()], scale=jm.Scale("g"))
    drawn = jm.simulate(made, jm.read_cases(frame, panel="id"), truth, seed=3).values("y")
    weights, by_level = equations.by_node(truth, frame, link)
    # The table of each person's first level by their second, which the random effect correlates.
    expected = np.einsum(
        "r,rni,rnj->ij", weights, by_level[:, ::2], by_level[:, 1::2], optimize=True
    )
    assert drawn.min() == (model is jm.Ordered)
    counts = pd.crosstab(drawn[::2], drawn[1::2]).to_numpy()
    assert stats.chisquare(counts.ravel(), expected.ravel()).pvalue > 0.001


@pytest.mark.slow
@FITS
def test_a_study_fits_what_simulate_draws(link, random):
    fit = equations.fitted(link, random)
    table = jm.study(fit.model, fit.data, fit.params, replications=3, seed=5, estimates=True)
    alone = jm.fit(fit.model, jm.simulate(fit.model, fit.data, fit.params, seed=7), progress=False)
    last = table[table["replication"] == 2].set_index("parameter")
    assert table["converged"].all()
    assert (abs(last["estimate"] - alone.params) < 0.1 * alone.bse).all()
    np.testing.assert_allclose(last["bse"], alone.bse, rtol=0.05)


@pytest.mark.slow
def test_the_bootstrap_agrees_with_clustering_by_person():
    fit = equations.fitted("logit")
    clustered = jm.fit(fit.model, fit.data, standard_errors="cluster")
    table = jm.bootstrap(clustered, replications=300, progress=False)
    np.testing.assert_allclose(table["bse"], clustered.bse, rtol=0.15)


@pytest.mark.slow
@FITS
def test_the_pure_likelihood(link, random, x64):
    fit = equations.fitted(link, random)
    loglik = jm.likelihood(fit.model, fit.data)
    theta = loglik.unconstrain(fit.params)
    loglik = loglik.adapt(theta)
    exact = equations.log_likelihoods(fit.params, FRAME, link).sum()
    assert float(loglik(theta)) == pytest.approx(exact, abs=0.1)
    slopes = jax.jacobian(loglik.constrain)(theta)
    covariance = slopes @ np.linalg.inv(-loglik.hessian(theta)) @ slopes.T
    np.testing.assert_allclose(np.sqrt(np.diag(covariance)), fit.bse, rtol=0.02)
    exact = equations.probabilities(fit.params, FRAME, link)
    np.testing.assert_allclose(loglik.probabilities(theta), exact, atol=0.01)
    other = equations.frame(seed=1)
    held_out = loglik.with_data(jm.read_cases(other, panel="id")).adapt(theta)
    exact = equations.log_likelihoods(fit.params, other, link).sum()
    assert float(held_out(theta)) == pytest.approx(exact, abs=0.1)
    score = jax.grad(loglik.simulate(theta, 0).adapt(theta))(theta)
    statistic = score @ np.linalg.solve(-loglik.hessian(theta), score)
    assert stats.chi2(len(theta)).sf(statistic) > 0.001
