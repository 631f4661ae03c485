"""Fits with random terms: references, recovery, and what is reported."""

from itertools import cycle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxmnp as jm
from tests import datasets, exact, quadrature

pytestmark = pytest.mark.optimized

at_zero_is_expected = pytest.mark.filterwarnings("ignore:.*estimated at zero")


def fit(model, data, method=None, **options):
    return jm.fit(model, data, method, progress=False, **options)


def telephone(*random):
    return fit(jm.Logit("log(cost)", base=5, random=random), datasets.telephone())


def assert_matches(result, name, llf, errors):
    reference = datasets.reference(name)
    params = pd.Series(reference["params"])
    assert result.converged
    assert result.llf == pytest.approx(reference["llf"], abs=llf)
    assert_allclose(((result.params - params) / result.bse)[params.index], 0, atol=errors)
    if "bse" in reference:
        assert_allclose(result.bse[params.index], pd.Series(reference["bse"]), rtol=0.1)


def test_telephone_logit():
    result = telephone()
    assert result.llf == pytest.approx(-477.56, abs=0.005)
    assert result.params["log(cost)"] == pytest.approx(-2.03, abs=0.005)
    assert result.simulation_error == result.simulation_draws == 0


def test_telephone_two_factors():
    result = telephone(jm.ErrorComponents({"measured": [1, 2], "flat": [3, 4]}))
    assert_matches(result, "telephone_two_factors", 0.1, 0.15)
    assert_allclose(result.params[["sd.measured", "sd.flat"]], [1.3283, 3.0383], atol=0.1)


@pytest.mark.slow
def test_telephone_three_factors():
    with pytest.warns(jm.FitWarning, match="'sd.wide' is estimated at zero"):
        result = telephone(jm.ErrorComponents({"measured": [1, 2], "local": 3, "wide": [4, 5]}))
    assert_matches(result, "telephone_three_factors", 0.1, 0.15)
    assert result.params["sd.wide"] == 0
    assert "at zero" in result.summary().split("sd.wide ")[-1].splitlines()[0]


@pytest.mark.slow
@at_zero_is_expected
@pytest.mark.parametrize("zero", [5, None])
def test_telephone_heteroscedastic(zero):
    result = telephone(jm.Heteroscedastic(zero=zero))
    assert_matches(result, "telephone_heteroscedastic", 0.1, 0.15)
    assert_allclose(result.params[5:], [0, 0, 2.8712, 0], atol=0.1)
    assert np.isfinite(result.bse).all()


@pytest.mark.slow
@at_zero_is_expected
def test_the_search_leaves_a_base_that_has_the_largest_variance():
    result = fit(jm.Logit("log(cost)", base=3, random=[jm.Heteroscedastic()]), datasets.telephone())
    assert result.llf == pytest.approx(-471.183, abs=0.1)
    assert result.model.random[0].zero != "3"


def test_electricity():
    assert_matches(fit(*datasets.electricity()), "electricity", 0.6, 0.3)


def test_swissmetro_logit():
    result = fit(jm.Logit("time + cost"), datasets.swissmetro()[1], standard_errors="sandwich")
    assert result.llf == pytest.approx(-5331.252, abs=1e-3)
    assert_allclose(result.params[["time", "cost"]], [-1.28, -1.08], atol=0.005)
    assert_allclose(result.bse[["time", "cost"]], [0.104, 0.0682], rtol=0.005)


@pytest.mark.slow
def test_swissmetro_panel():
    data = datasets.swissmetro()[1]
    result = fit(jm.Logit("time + cost", random=[jm.RandomCoefficients({"time": "normal"})]), data)
    assert_allclose(result.params[["time", "sd.time", "cost"]], [-3.23, 3.65, -1.66], atol=0.03)
    # The published -4359.2 has simulation error of its own; quadrature has none.
    assert result.llf == pytest.approx(-4359.2, abs=0.3)
    p, table, (nodes, weights) = result.params, data.to_frame(), quadrature.normal_nodes(1)
    mean = (
        table["alternative"].map(lambda a: p.get(f"{a}:Intercept", 0)) + p["cost"] * table["cost"]
    )
    v = pd.DataFrame(
        mean.to_numpy()[:, None] + np.outer(table["time"], p["time"] + p["sd.time"] * nodes)
    )
    chosen = table["CHOICE"].to_numpy() == 1
    logs = v[chosen].to_numpy() - np.log(
        np.exp(v).groupby(table["case"], sort=False).sum().to_numpy()
    )
    people = pd.DataFrame(logs).groupby(table["ID"].to_numpy()[chosen]).sum()
    assert result.llf == pytest.approx(special.logsumexp(people, b=weights, axis=1).sum(), abs=0.03)


MODEL = jm.Logit("x | z", random=[jm.RandomCoefficients({"x": "negative lognormal"})])
TRUTH = quadrature.COEFFICIENTS | {"x": -0.2, "sd.x": 0.7}


@pytest.fixture(scope="module")
def sample():
    table = quadrature.panel_frame(900)
    data = jm.simulate(MODEL, exact.read(table, panel="person"), TRUTH)
    return table.assign(y=np.eye(3, dtype=bool)[data.chosen].ravel())


@pytest.fixture(scope="module")
def weighted_fit(sample):
    return fit(MODEL, exact.read(sample, panel="person", weight="w"), standard_errors="sandwich")


def test_a_weighted_panel_matches_quadrature(sample, weighted_fit):
    nodes, weights = quadrature.normal_nodes(1)
    x, z = quadrature.column(sample, "x"), quadrature.column(sample, "z")

    def per_person(p):
        b, c, m, bz, cz, s = np.subtract(p, [0.3, -0.2, 0, 0.5, -0.4, 0])
        shifts = ([0, b, c] + z * [0, bz, cz])[:, :, None] + x[:, :, None] * (
            0.8 - np.exp(m + s * nodes[0, ::10])
        )
        term = shifts, weights[::10] / weights[::10].sum()
        return quadrature.log_probabilities(sample, None, term, panel=True)

    p, w = weighted_fit.params.to_numpy(), sample.groupby("person")["w"].first().to_numpy()
    scores = w[:, None] * exact.jacobian(per_person, p)
    inverse = np.linalg.inv(-exact.jacobian(lambda q: w @ exact.jacobian(per_person, q), p, 1e-3))
    assert weighted_fit.llf == pytest.approx(w @ per_person(p), abs=0.1)
    assert_allclose(inverse @ scores.sum(axis=0) / weighted_fit.bse, 0, atol=0.05)
    assert_allclose(weighted_fit.bse, np.linalg.norm(scores @ inverse, axis=0), rtol=0.02)


def test_a_coefficients_own_mean_and_spread_are_reported(weighted_fit):
    def moments(p):
        law = stats.lognorm(p[1], scale=np.exp(p[0]))
        return np.array([-law.mean(), law.std()])

    names, derived = ["x", "sd.x"], weighted_fit.derived
    slopes = exact.jacobian(moments, weighted_fit.params[names])
    variances = np.diag(slopes @ weighted_fit.cov_params().loc[names, names].to_numpy() @ slopes.T)
    assert list(derived.index) == ["mean(x)", "sd(x)"]
    assert_allclose(
        derived.T, [moments(weighted_fit.params[names].to_numpy()), np.sqrt(variances)], rtol=1e-4
    )
    assert "mean(x)" in weighted_fit.summary()


def test_predictions_average_over_the_population(sample, weighted_fit):
    p, (nodes, weights) = weighted_fit.params, quadrature.normal_nodes(1)
    mean, _ = exact.moments(sample, [*p[:2], 0, *p[3:5], 0, 0])
    random = quadrature.column(sample, "x")[:, :, None] * -np.exp(p["x"] + p["sd.x"] * nodes[0])
    assert_allclose(
        weighted_fit.predict(),
        special.softmax(mean[:, :, None] + random, axis=1) @ weights,
        atol=1e-3,
    )


def test_row_order_ids_and_units_do_not_matter(sample, weighted_fit):
    table = sample.assign(person=(999 - sample["person"]).astype(str), x=sample["x"] * 1e5)
    data = exact.read(table.sample(frac=1, random_state=0), panel="person", weight="w")
    other = fit(MODEL, data, standard_errors="sandwich")
    assert other.llf == pytest.approx(weighted_fit.llf, abs=1e-6)
    assert_allclose(
        other.params + np.log(1e5) * (other.params.index == "x"), weighted_fit.params, atol=1e-6
    )


def test_a_person_has_one_weight_and_one_cluster(sample):
    table = sample.assign(w=1 + sample["id"] % 2)
    with pytest.raises(jm.DataError, match="give each person one weight"):
        fit(MODEL, exact.read(table, panel="person", weight="w"))
    with pytest.raises(jm.DataError, match="several clusters"):
        fit(MODEL, exact.read(table, panel="person"), cluster="w")


@pytest.mark.slow
def test_a_distribution_of_the_wrong_sign_is_pointed_out(sample):
    model = jm.Logit("x | z", random=[jm.RandomCoefficients({"x": "lognormal"})])
    with pytest.warns(jm.FitWarning) as caught:
        result = fit(model, exact.read(sample, panel="person"))
    assert any("'negative lognormal'" in str(warning.message) for warning in caught)
    assert not result.converged
    assert result.derived.loc["mean(x)", "bse"] == np.inf
    with pytest.raises(jm.ModelError, match="logarithm"):
        fit(model, exact.read(sample), fixed={"x": 800})


@pytest.mark.slow
def test_a_correlation_at_one_has_no_interval(sample):
    random = [jm.RandomCoefficients({"b:z": "normal", "c:z": "normal"}, correlated=True)]
    model, params = jm.Logit("x | z", random=random), dict(quadrature.COEFFICIENTS)
    params |= {"sd.b:z": 2, "sd.c:z": 2, "corr.b:z.c:z": 0.999}
    data = jm.simulate(model, exact.read(sample, panel="person"), params, seed=1)
    with pytest.warns(jm.FitWarning, match="limit of its range"):
        # With too small a spread, the fit wants more correlation than there can be.
        result = fit(model, data, fixed={"sd.b:z": 0.7, "sd.c:z": 0.7})
    assert "at its limit" in result.summary()
    assert result.converged


@pytest.mark.slow
def test_an_unidentified_model_is_fitted_only_on_request_and_says_so():
    model = jm.Logit(
        "log(cost)", base=5, random=[jm.ErrorComponents({"p": [1, 2], "q": [3, 4, 5]})]
    )
    with pytest.raises(jm.ModelError, match="not identified"):
        fit(model, datasets.telephone())
    with pytest.warns(jm.FitWarning) as caught:
        result = fit(model, datasets.telephone(), check_identification=False)
    assert "not identified" in str(caught[0].message)
    assert not result.converged


def test_clark_says_that_it_is_biased():
    with pytest.warns(jm.FitWarning, match="Clark's approximation is biased"):
        fit(exact.MODEL, exact.read(exact.frame()), jm.SML(jm.Clark()))


@pytest.mark.slow
@pytest.mark.parametrize(
    "simulator", [jm.MaxUtility(), jm.ErrorPartition(), jm.Stern()], ids=lambda s: type(s).__name__
)
def test_other_simulators_reach_the_same_fit(simulator, trio_fit):
    result = fit(exact.MODEL, exact.read(exact.frame()), jm.SML(simulator))
    assert result.llf == pytest.approx(trio_fit.llf, abs=0.1)
    assert_allclose((result.params - trio_fit.params) / trio_fit.bse, 0, atol=0.15)
    assert_allclose(result.bse, trio_fit.bse, rtol=0.05)


KM = np.abs(np.subtract.outer([0, 1, 3, 6], [0, 1, 3, 6]))
RECOVERED = {
    "heteroscedastic": ([jm.Heteroscedastic(zero=0)], {"sd.1": 0.6, "sd.2": 1, "sd.3": 1.4}),
    "components": ([jm.ErrorComponents({"p": [0, 1], "q": [1, 2]})], {"sd.p": 1, "sd.q": 0.7}),
    "factors": ([jm.Factors(1)], {"loading.1.1": 1, "loading.1.2": -0.7, "loading.1.3": 0.5}),
    "autoregressive": (
        [jm.Autoregressive(distances={"km": KM})],
        {"rho": -0.6, "decay.km": 0.6, "sd.autoregressive": 1},
    ),
    "correlated": (
        [jm.RandomCoefficients({"x": "normal", "v": "lognormal"}, correlated=True)],
        {"sd.x": 0.7, "sd.v": 0.5, "corr.x.v": -0.5},
    ),
    "combined": (
        [
            jm.RandomCoefficients({"x": "uniform"}),
            jm.ErrorComponents({"p": [0, 1]}, per_occasion=True),
        ],
        {"sd.x": 1.2, "sd.p": 1.3},
    ),
    **{
        name: ([jm.RandomCoefficients({"v": name})], {"sd.v": 0.9})
        for name in ["triangular", "censored normal", "gamma"]
    },
}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "kernel"), list(zip(RECOVERED, cycle(["probit", "logit"]))))
def test_parameters_are_recovered(name, kernel):
    rng = np.random.default_rng(0)
    # Choices say little about the decay with distance, so that takes more of them.
    cases = 5000 if name == "autoregressive" else 3000
    frame = pd.DataFrame({"id": np.arange(cases).repeat(4), "alt": np.tile(range(4), cases)})
    frame["x"], frame["v"] = rng.normal(size=(2, len(frame)))
    frame["person"] = np.sort(rng.integers(500, size=cases)).repeat(4)
    frame = frame[(frame["alt"] < 3) | (rng.random(len(frame)) < 0.8)]
    data = jm.read_long(frame, case="id", alternative="alt", panel="person")
    random, truth = RECOVERED[name][0], pd.Series({"x": -0.8, "v": 0.2} | RECOVERED[name][1])
    model = jm.Logit("x + v | 0", random=random)
    if kernel == "probit":
        model = jm.Probit("x + v | 0", random=random, covariance=jm.Independent())
    result = fit(model, jm.simulate(model, data, truth))
    assert result.converged
    assert ((result.params - truth).abs() < 3.5 * result.bse).all()
    assert (result.bse < 0.5 * truth.abs().clip(lower=0.5)).all()
