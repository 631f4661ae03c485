import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmnp as jm
from jaxmnp.estimators.maximize import tolerances
from jaxmnp.numerics import devices
from tests import exact, quadrature

slow = pytest.mark.slow
pytestmark = pytest.mark.optimized

TABLE = exact.frame()
DATA = exact.read(TABLE, choice=None)
some_fail = pytest.mark.filterwarnings("ignore:.*replications did not converge")


def study(*arguments, **options):
    return jm.study(*arguments, progress=False, **options)


def chosen_table(seed):
    chosen = jm.simulate(exact.MODEL, DATA, exact.TRUTH, seed=seed).chosen
    return TABLE.assign(y=np.eye(3, dtype=bool)[chosen].ravel())


@slow
@some_fail
def test_each_replication_is_the_exact_fit_and_intervals_cover():
    each = study(exact.MODEL, DATA, exact.TRUTH, replications=200, seed=3, estimates=True)
    for k in (0, 70):
        params, _, _, inverse = exact.maximize(chosen_table(3 + k))
        found = each.query(f"replication == {k}")
        assert_allclose((found["estimate"] - params) / found["bse"], 0, atol=0.03)
        assert_allclose(found["bse"], np.sqrt(np.diag(inverse)), rtol=0.02)
    table = study(exact.MODEL, DATA, exact.TRUTH, replications=200, seed=3).set_index("parameter")
    x = each.query("parameter == 'x' and converged")["estimate"] + 0.8
    wanted = [x.mean(), np.sqrt((x**2).mean()), x.std() / np.sqrt(len(x))]
    assert_allclose(table.loc["x", ["bias", "rmse", "bias_mcse"]].astype(float), wanted)
    assert table["failed"].max() <= 4
    assert table["coverage"].between(0.89, 0.99).all()


@slow
@some_fail
def test_a_simulator_with_kinks_gets_the_standard_errors_that_fit_gives():
    method = jm.SML(jm.MaxUtility(draws=256))
    found = study(exact.MODEL, DATA, exact.TRUTH, method, replications=1, estimates=True)
    table = chosen_table(0)

    def gradient(params):
        return exact.jacobian(lambda p: exact.log_probabilities(table, p).sum(), params)

    inverse = np.linalg.inv(-exact.jacobian(gradient, found["estimate"], 1e-3))
    assert_allclose(found["bse"], np.sqrt(np.diag(inverse)), rtol=0.01)
    fit = jm.fit(exact.MODEL, exact.read(table), method, progress=False)
    assert_allclose(found["bse"], fit.bse, rtol=0.05)


def test_failures_are_counted_and_spoil_nothing():
    few, model = exact.read(TABLE.iloc[:36]), jm.Logit("x | 0")
    with pytest.warns(jm.FitWarning, match=r"\d+ of 40 replications did not converge"):
        each = study(model, few, {"x": -5}, replications=40, estimates=True)
    for k, row in each.iloc[:12].iterrows():
        sample = jm.simulate(model, few, {"x": -5}, seed=k)
        separated = (np.nanargmin(few.values("x"), axis=1) == sample.chosen).all()
        assert row["converged"] != separated
    assert 0 < each["converged"].iloc[:12].sum() < 12


def test_the_bootstrap_agrees_with_the_hessian():
    fit = jm.fit(jm.Logit("x | z"), exact.read(TABLE), fixed={"b:z": 1}, progress=False)
    table = jm.bootstrap(fit, replications=400, progress=False)
    assert_allclose(table["bse"], fit.bse.drop("b:z"), rtol=0.12)
    assert (table["lower"] < table["estimate"]).all()
    assert not table["failed"].any()
    with pytest.raises(jm.ModelError, match="weights as frequencies"):
        jm.bootstrap(jm.fit(fit.model, exact.read(TABLE, weight="w"), progress=False))


@pytest.mark.parametrize(
    ("methods", "words"),
    [(jm.SML(starts=3), r"SML\(starts=\)"), ([], "at least one"), ("SML", "must be one such")],
)
def test_what_it_cannot_honour_is_refused(methods, words):
    with pytest.raises(jm.ModelError, match=words):
        study(exact.MODEL, DATA, exact.TRUTH, methods)


@slow
@some_fail
def test_methods_get_the_same_data_and_agree():
    methods = [jm.GHK(draws=64), jm.MACML(), jm.MCEM(), jm.Hybrid(), jm.Gibbs(chains=2)]
    each = study(exact.MODEL, DATA, exact.TRUTH, methods, replications=4, estimates=True)
    first, *others = (group.reset_index() for _, group in each.groupby("method", sort=False))
    assert first["method"][0] == "SML, GHK, 64 draws"
    assert each["converged"].mean() > 0.85
    for other, error in zip(others, [0.05, 0.3, 0.05, 1], strict=True):
        assert_allclose((other["estimate"] - first["estimate"]) / first["bse"], 0, atol=error)


@slow
@some_fail
@pytest.mark.parametrize(
    ("kind", "method"),
    [(jm.Logit, jm.SML()), (jm.Logit, jm.MACML()), (jm.Probit, jm.MACML()), (jm.Probit, jm.MCEM())],
)
@pytest.mark.filterwarnings("ignore:The approximation's error")
def test_a_panel_replication_is_the_single_fit(kind, method):
    kernel = {"covariance": jm.Independent()} if kind is jm.Probit else {}
    model = kind("x | z", random=[jm.RandomEffects(correlated=True)], **kernel)
    truth = pd.Series(quadrature.COEFFICIENTS | {"sd.b": 1.2, "sd.c": 1.0, "corr.b.c": 0.3})
    data = exact.read(quadrature.panel_frame(1200), panel="person")
    found = study(model, data, truth, method, replications=2, estimates=True).query(
        "replication == 1"
    )
    single = jm.MACML() if isinstance(method, jm.MACML) else jm.SML()
    fit = jm.fit(model, jm.simulate(model, data, truth, seed=1), single, progress=False)
    assert_allclose((found["estimate"] - fit.params.to_numpy()) / found["bse"], 0, atol=0.3)
    assert_allclose(found["bse"], fit.bse, rtol=0.1)


@slow
@some_fail
@pytest.mark.filterwarnings("ignore::jaxmnp.FitWarning")
def test_replications_end_where_fit_does_on_the_boundary_too():
    model = jm.Logit("x | z", random=[jm.RandomCoefficients({"x": "normal"})])
    truth = quadrature.COEFFICIENTS | {"sd.x": 0.3}
    data = exact.read(quadrature.panel_frame(300), panel="person")
    each = study(model, data, truth, replications=8, estimates=True)
    assert each["converged"].all()
    assert 0 < (each.query("parameter == 'sd.x'")["estimate"] == 0).sum() < 8
    for k, found in each.groupby("replication"):
        fit = jm.fit(model, jm.simulate(model, data, truth, seed=k), progress=False)
        assert_allclose(found["estimate"], fit.params, atol=0.01)
        assert_allclose(found["bse"], fit.bse, rtol=0.05)


@slow
@some_fail
def test_a_replication_whose_draws_are_too_few_gets_more(monkeypatch):
    monkeypatch.setattr(tolerances, "FIXED_DRAWS", 1)
    found = study(
        exact.MODEL,
        DATA,
        exact.TRUTH,
        jm.GHK(tilting=False),
        replications=1,
        seed=3,
        estimates=True,
    )
    params = exact.maximize(chosen_table(3))[0]
    assert_allclose((found["estimate"] - params) / found["bse"], 0, atol=0.03)


@slow
@pytest.mark.unoptimized
def test_the_accelerators_path_gives_the_same_study(monkeypatch):
    data = exact.read(exact.frame(1100), choice=None)
    arguments = (jm.Probit("x | 0", covariance=jm.Independent()), data, {"x": 1.0}, jm.MACML())
    expected = study(*arguments, replications=2, estimates=True)
    monkeypatch.setattr(devices, "on_cpu", lambda: False)
    pd.testing.assert_frame_equal(study(*arguments, replications=2, estimates=True), expected)


@slow
@some_fail
@pytest.mark.unoptimized
def test_a_study_says_when_outer_products_replace_the_hessian(monkeypatch):
    monkeypatch.setattr(tolerances, "USELESS_STANDARD_ERROR", -1)
    # No other test has this shape, so none shares the program that is compiled here.
    data = exact.read(exact.frame(333), choice=None)
    with pytest.warns(jm.FitWarning, match="In 3 of 3 replications.*BHHH.*too small"):
        study(jm.Logit("x | 0"), data, {"x": -0.8}, replications=3)
