import io
import shutil
import subprocess
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxmnp as jm
from jaxmnp.postestimation import mcmc_diagnostics
from jaxmnp.runtime.progress import Progress
from tests import datasets, exact

pytestmark = pytest.mark.optimized

TABLE = exact.frame()
DATA = exact.read(TABLE)
# Tight enough to move the posterior by more than its Monte Carlo error.
PRIOR = jm.NormalizedPrior(coefficient_mean={"x": -1}, coefficient_variance=0.04, nu=12)


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.FitWarning)
        return jm.fit(*arguments, progress=False, **options)


def short(data=DATA, seed=0, **settings):
    settings = dict(chains=2, draws=30, warmup=10) | settings
    return quietly(exact.MODEL, data, jm.Gibbs(**settings), seed=seed)


@pytest.fixture(scope="module")
def posterior():
    return jm.fit(exact.MODEL, DATA, jm.Gibbs(PRIOR), progress=False)


@pytest.fixture(scope="module")
def weighted_draws(posterior):
    """The exact posterior, by importance sampling."""
    proposal = stats.multivariate_t(posterior.params, posterior.cov_params(), df=5, seed=0)
    draws = proposal.rvs(6000)
    draws = draws[draws[:, 6] - draws[:, 5] ** 2 > 0.02]
    determinant = draws[:, 6] - draws[:, 5] ** 2
    trace = (draws[:, 6] + 1 - draws[:, 5]) / determinant
    logs = stats.norm([0, 0, -1, 0, 0], 0.2).logpdf(draws[:, :5]).sum(1) - proposal.logpdf(draws)
    logs -= 15 / 2 * np.log(determinant) + 12 * np.log(trace)
    with np.errstate(all="ignore"):
        logs += np.nan_to_num([exact.log_probabilities(TABLE, p).sum() for p in draws], nan=-np.inf)
    weights = np.exp(logs - logs.max())
    return draws, weights / weights.sum()


def test_it_is_the_exact_posterior(posterior, weighted_draws):
    draws, weights = weighted_draws
    mean = weights @ draws
    sd = np.sqrt(weights @ (draws - mean) ** 2)
    assert posterior.converged
    assert (np.abs(posterior.params - mean) < 0.1 * sd).all()
    np.testing.assert_allclose(posterior.bse, sd, rtol=0.08)
    np.testing.assert_allclose(
        weights @ (draws < posterior.conf_int(0.2)[0].values), 0.1, atol=0.025
    )
    exact_llf = exact.log_probabilities(TABLE, posterior.params).sum()
    assert posterior.llf == pytest.approx(exact_llf, abs=0.05)


@pytest.mark.slow
def test_prediction_averages_over_the_posterior(posterior):
    far = TABLE.iloc[:9].assign(z=8.0, x=[0, 3.8, 0] * 3)
    sample = np.stack(list(posterior.draws.values()), axis=-1).reshape(-1, 7)
    wanted = np.mean([exact.probabilities(far, draw) for draw in sample[::4]], axis=0)
    assert np.abs(exact.probabilities(far, posterior.params) - wanted).max() > 0.02
    np.testing.assert_allclose(posterior.predict(exact.read(far), draws=500), wanted, atol=0.01)


def test_its_face(posterior):
    assert list(posterior.draws) == list(exact.TRUTH.index)
    assert posterior.draws["cov.c.c"].shape[0] == 4
    assert posterior.draws["x"].mean() == pytest.approx(posterior.params["x"])
    np.testing.assert_allclose(posterior.covariance_draws.mean((0, 1)), posterior.error_covariance)
    assert (posterior.diagnostics["rhat"] <= 1.01).all()
    assert all(word in posterior.summary() for word in ("R-hat", "ESS", "normalized, nu = 12"))
    np.testing.assert_array_equal(posterior.to_arviz().posterior["x"], posterior.draws["x"])
    with pytest.raises(jm.ModelError, match="no random term"):
        posterior.person_coefficients()


def test_a_seed_gives_one_chain_however_it_is_run():
    whole = short(draws=300).draws["x"]
    with pytest.warns(jm.FitWarning, match="mixing is poor"):
        np.testing.assert_array_equal(short().extend(270, progress=False).draws["x"], whole)
    np.testing.assert_array_equal(short(thin=10).draws["x"], whole[:, 9::10])
    assert not np.allclose(short(seed=1).draws["x"], whole[:, :30])
    assert not np.allclose(whole[0], whole[1])


def test_the_default_prior_ignores_units_and_origins():
    other = exact.read(TABLE.assign(x=1e6 * TABLE["x"], z=1e-4 * TABLE["z"]))
    np.testing.assert_allclose(1e6 * short(other).draws["x"], short().draws["x"], rtol=1e-5)
    moved = short(exact.read(TABLE.assign(z=TABLE["z"] + 2000)), draws=1000, warmup=200)
    plain = short(draws=1000, warmup=200)
    assert abs(moved.params["b:z"] - plain.params["b:z"]) < 0.25 * plain.bse["b:z"]


def test_short_chains_say_so():
    with pytest.warns(jm.FitWarning, match="did not converge.*R-hat.*ESS"):
        fit = jm.fit(exact.MODEL, DATA, jm.Gibbs(chains=2, draws=20, warmup=0), progress=False)
    assert not fit.converged
    assert "WARNING" in fit.summary()
    assert "NO" in short(chains=1, draws=1).summary()


def test_an_interrupt_keeps_the_draws(monkeypatch):
    def tick(self, count=1, unit=""):
        ticks.append(unit)
        if ticks.count("sweeps") == 2 and unit == "sweeps":
            raise KeyboardInterrupt

    ticks = []
    whole = short(draws=600)
    monkeypatch.setattr(Progress, "tick", tick)
    cut = short(draws=600)
    kept = cut.draws["x"].shape[1]
    assert 0 < kept < 600
    assert "interrupted" in cut.warnings[0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.FitWarning)
        np.testing.assert_array_equal(cut.extend(600 - kept).draws["x"], whole.draws["x"])


SEPARATED = exact.read(TABLE.assign(x=TABLE["y"] * 1.0))
LOGNORMAL = [jm.RandomCoefficients({"x": "lognormal"})]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (dict(data=exact.read(TABLE, weight="w")), "cannot honour weights"),
        (dict(model=jm.Logit("x", nests=jm.Nests({"p": ["a", "b"]}))), "suit a nested logit"),
        (dict(model=jm.Probit("x", covariance=jm.Diagonal())), "For Diagonal"),
        (dict(model=jm.Probit("x", random=LOGNORMAL)), "does not suit this term"),
        (dict(fixed={"cov.b.c": 0}), "only coefficients"),
        (dict(standard_errors="sandwich"), "cannot give 'sandwich'"),
        (dict(cluster="person"), "cannot give 'cluster'"),
        (dict(method=jm.Gibbs(jm.UnidentifiedPrior()), fixed={"x": -1}), "only at zero"),
        (dict(method=jm.Gibbs(jm.IdentifiedPrior.improper()), data=SEPARATED), "no posterior"),
        (
            dict(model=jm.Probit("x", covariance=jm.Independent()), method=jm.Gibbs(PRIOR)),
            "sets nu=.*has no parameter",
        ),
    ],
)
def test_what_it_cannot_honour_is_refused(change, words):
    with pytest.raises(jm.ModelError, match=words):
        jm.fit(**dict(model=exact.MODEL, data=DATA, method=jm.Gibbs()) | change)


@pytest.mark.parametrize(
    "settings", [{"chains": 0}, {"draws": 1.5}, {"thin": 0}, {"prior": "flat"}]
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(jm.ModelError, match=next(iter(settings))):
        jm.Gibbs(**settings)


def test_separation_is_reported():
    fit = short(SEPARATED)
    assert not fit.converged
    assert any("separated" in message for message in fit.warnings)


@pytest.mark.slow
def test_more_draws_do_not_identify_a_model():
    model = jm.Probit("x", random=[jm.ErrorComponents({"nest": ["b", "c"]})])
    method = jm.Gibbs(chains=1, draws=10, accelerate=False)
    fit = quietly(model, DATA, method, check_identification=False)
    with pytest.warns(jm.FitWarning):
        longer = fit.extend(progress=False)
    assert longer.warnings[0] == fit.warnings[0]
    assert not longer.converged


@pytest.mark.slow
def test_an_improper_prior_gets_stuck_and_says_so():
    method = jm.Gibbs(jm.IdentifiedPrior.improper(), draws=1000, thin=30, accelerate=False)
    model, data = datasets.mode()
    few = jm.read_long(
        data.to_frame().iloc[:400], case="case", alternative="alternative", choice="choice"
    )
    fit = quietly(model, few, method)
    assert not fit.converged
    assert any("stuck near a singular" in message for message in fit.warnings)


@pytest.mark.slow
def test_a_panel_recovers_its_parameters_and_each_persons_coefficient():
    rng = np.random.default_rng(0)
    counts = rng.integers(1, 25, 150)
    ids = rng.permutation(150) + 1000
    own = pd.Series(rng.normal(-1, 0.8, 150), ids)
    person = rng.permutation(np.repeat(ids, counts))
    x = rng.normal(size=(len(person), 3))
    utility = own[person].to_numpy()[:, None] * x + rng.normal(0, 0.5**0.5, x.shape)
    table = pd.DataFrame(x).add_prefix("x").assign(y=utility.argmax(1), who=person)
    data = jm.read_wide(
        table, choice="y", alternatives=[0, 1, 2], varying={"x": "x{}"}, panel="who"
    )
    model = jm.Probit("x", random=[jm.RandomCoefficients({"x": "normal"})])
    fit = jm.fit(model, data, jm.Gibbs(), progress=False)
    assert (np.abs(fit.params - [0, 0, -1, 0.5, 1, 0.8]) < 3 * fit.bse).all()
    people = fit.person_coefficients(alpha=0.1).xs("x", level="name").loc[ids]
    assert 0.82 < own.between(people["lower"], people["upper"]).mean() < 0.97
    assert np.corrcoef(own, people["estimate"])[0, 1] > 0.8


@pytest.mark.slow
@pytest.mark.as_shipped
def test_the_default_agrees_with_mnps_vignette():
    fit = jm.fit(*datasets.detergent(), jm.Gibbs(), progress=False)
    published = [2.54, 1.72, 1.56, 2.70, 1.62, -80.9]
    assert (np.abs(fit.params[:6] - published) < 0.75 * fit.bse[:6]).all()


_BAYESM = """
suppressMessages(library(bayesm)); d <- read.csv(commandArgs(TRUE)[1]); set.seed(1)
X <- createX(3, 1, NULL, as.matrix(d[c('b', 'c', 'a')]), NULL, DIFF = TRUE, base = 3)
invisible(capture.output(r <- rmnpGibbs(list(p = 3, y = match(d$choice, c('b', 'c', 'a')), X = X),
    list(A = diag(c(2, 2, 5)), nu = 8, V = 8 * diag(2)), list(R = 60000, keep = 10))))
s <- r$sigmadraw[, 1]
write.csv(cbind(r$betadraw / sqrt(s), r$sigmadraw[, 3:4] / s)[-(1:1000), ], row.names = FALSE)
"""


@pytest.mark.slow
def test_it_agrees_with_bayesm_under_the_same_prior(tmp_path):
    """With so few cases the prior matters, and bayesm's chain mixes well."""
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", "library(bayesm)"]).returncode
    ):
        pytest.skip("install R and its package bayesm")
    table = exact.frame(150)
    wide = table.pivot(index="id", columns="alt", values="x")
    wide.assign(choice=table["alt"][table["y"]].to_numpy()).to_csv(path := tmp_path / "choices.csv")
    text = subprocess.run(["Rscript", "-e", _BAYESM, path], capture_output=True, text=True).stdout
    theirs = pd.read_csv(io.StringIO(text)).to_numpy()[None]
    prior = jm.UnidentifiedPrior(coefficient_variance=[0.5, 0.5, 0.2], nu=8, scale=8)
    data = exact.read(table, available=None)
    ours = jm.fit(jm.Probit("x"), data, jm.Gibbs(prior), progress=False)
    error = np.hypot(mcmc_diagnostics.mcse_mean(theirs), ours.diagnostics["mcse"])
    assert (np.abs(ours.params - theirs[0].mean(0)) < 3.5 * error).all()
    np.testing.assert_allclose(ours.bse, theirs[0].std(0), rtol=0.25)
