"""Fits against an exact likelihood, under each option."""

import subprocess
import sys

import jax
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import jaxmnp as jm
from tests import exact


def fit(model=exact.MODEL, method=None, table=None, read=None, **options):
    data = exact.read(exact.frame() if table is None else table, **(read or {}))
    return jm.fit(model, data, method, progress=False, **options)


def assert_matches(result, maximum, names=exact.TRUTH.index):
    params, llf, _, inverse = maximum
    bse = np.sqrt(np.diag(inverse))
    assert result.converged
    assert result.llf == pytest.approx(llf, abs=0.01)
    assert_allclose((result.params[names] - params) / bse, 0, atol=0.03)
    assert_allclose(result.bse[names], bse, rtol=0.01)


@pytest.fixture(scope="module")
def maximum():
    return exact.maximize(exact.frame())


def test_default_fit_equals_the_exact_one(trio_fit, maximum):
    assert_matches(trio_fit, maximum)
    assert_allclose(trio_fit.cov_params(), maximum[3], rtol=0.02, atol=1e-4)
    assert abs(trio_fit.llf - maximum[1]) < 4 * trio_fit.simulation_error


@pytest.mark.parametrize(
    "method",
    [
        jm.SML(optimizer="bhhh"),
        jm.SML(optimizer=optax.adam(0.05)),
        pytest.param(jm.SML(optimizer=optax.lbfgs()), marks=pytest.mark.slow),
        jm.SML(jm.GHK(draws=500, points="halton")),
        jm.SML(starts=3),
    ],
    ids=["bhhh", "adam", "optax lbfgs", "halton", "starts"],
)
def test_every_method_finds_the_same_maximum(method, maximum):
    assert_matches(fit(method=method), maximum)


def test_a_far_start_is_no_harm(maximum):
    assert_matches(fit(start={"x": 30, "b:z": -10, "cov.b.c": -3, "cov.c.c": 25}), maximum)


@pytest.mark.parametrize(("count", "code"), [(1, 9999), (60, 999), (60, 99_999_999)])
def test_huge_values_that_rule_an_alternative_out_are_no_harm(count, code, maximum):
    table = exact.frame()
    table.loc[table.index[~table["open"]][:count], ["x", "open"]] = code, True
    assert_matches(fit(table=table), maximum)


def test_the_start_is_used():
    with pytest.warns(jm.FitWarning, match="did not converge"):
        result = fit(method=jm.SML(max_iterations=0), start=exact.TRUTH)
    assert_allclose(result.params, exact.TRUTH)


@pytest.mark.parametrize("name", ["x", "cov.b.c", "cov.c.c"])
def test_fixed_parameters(name):
    k, value = exact.TRUTH.index.get_loc(name), exact.TRUTH[name]
    free = exact.TRUTH.drop(name)
    result = fit(fixed={name: value})
    expected = exact.maximize(exact.frame(), expand=lambda p: np.insert(p, k, value), start=free)
    assert_matches(result, expected, free.index)
    assert (result.params[name], result.bse[name], result.df_model) == (value, 0, 6)


def test_with_everything_fixed_a_fit_evaluates_the_likelihood():
    result = fit(fixed=exact.TRUTH)
    expected = exact.log_probabilities(exact.frame(), exact.TRUTH).sum()
    assert result.llf == pytest.approx(expected, abs=0.01)
    assert result.converged


@pytest.mark.parametrize(
    ("covariance", "entries"),
    [(jm.Independent(), [0.5, 1]), (jm.Fixed([[2, -0.6], [-0.6, 4]]), [-0.3, 2])],
)
def test_covariances_without_parameters(covariance, entries):
    result, free = fit(jm.Probit("x | z", covariance=covariance)), exact.TRUTH[:5]
    expected = exact.maximize(exact.frame(), expand=lambda p: np.r_[p, entries], start=free)
    assert_matches(result, expected, free.index)
    assert_allclose(result.error_covariance, [[1, entries[0]], entries])


def test_diagonal_equals_full_for_three_alternatives_if_its_variances_are_positive(maximum):
    assert_matches(fit(jm.Probit("x | z", covariance=jm.Diagonal())), maximum)


@pytest.mark.parametrize("kind", ["hessian", "bhhh", "sandwich", "cluster"])
def test_each_kind_of_standard_error_with_weights(kind):
    table = exact.frame()
    w, person = table["w"].to_numpy()[::3], table["person"].to_numpy()[::3]
    _, llf, scores, inverse = exact.maximize(table, w)
    weighted = w[:, None] * scores
    sums = pd.DataFrame(weighted).groupby(person).sum().to_numpy()
    expected = {
        "hessian": inverse,
        "bhhh": np.linalg.inv(weighted.T @ scores),
        "sandwich": inverse @ weighted.T @ weighted @ inverse,
        "cluster": inverse @ sums.T @ sums @ inverse * 100 / 99,
    }[kind]
    result = fit(read={"weight": "w", "panel": "person"}, standard_errors=kind)
    assert result.llf == pytest.approx(llf, abs=0.02)
    assert_allclose(result.bse, np.sqrt(np.diag(expected)), rtol=0.01)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_robust_errors_ignore_the_scale_of_the_weights(scale):
    table, options = exact.frame(), {"read": {"weight": "w"}, "cluster": "person"}
    plain, scaled = fit(**options), fit(table=table.assign(w=table["w"] * scale), **options)
    assert_allclose(scaled.params, plain.params, rtol=1e-6)
    assert_allclose(scaled.bse, plain.bse, rtol=1e-5)
    assert scaled.llf == pytest.approx(plain.llf * scale)


def test_two_alternatives_give_the_exact_binary_probit():
    table = exact.frame()
    table = table[(table["alt"] != "c") & ~table["id"].isin(table.query("alt == 'c' and y")["id"])]
    result = fit(jm.Probit("x"), table=table, read={"alternatives": ["a", "b"]})
    x, sign = (
        np.diff(table["x"].to_numpy().reshape(-1, 2))[:, 0],
        2 * table["y"].to_numpy()[1::2] - 1,
    )
    found = optimize.minimize(lambda b: -special.log_ndtr(sign * (b[0] + b[1] * x)).sum(), [0, 0])
    assert_allclose(result.params, found.x, atol=1e-4)
    assert result.llf == pytest.approx(-found.fun, abs=1e-6)
    assert result.simulation_error == result.simulation_draws == 0


def test_draws_rise_when_the_points_are_poor(trio_fit):
    result = fit(method=jm.SML(jm.GHK(points="random", ordering=False, tilting=False)))
    assert result.simulation_draws > trio_fit.simulation_draws
    assert result.llf == pytest.approx(trio_fit.llf, abs=0.06)


def test_the_seed_decides_the_result_and_a_second_fit_compiles_nothing(caplog):
    first = fit()
    with jax.log_compiles():
        again, other = fit(), fit(seed=1, table=exact.frame(seed=0))
    assert again.params.equals(first.params)
    assert 0 < abs(other.llf - first.llf) < 0.01
    assert not [record for record in caplog.records if "Compiling" in record.message]


def test_progress_goes_to_standard_error(capsys):
    fit()
    assert capsys.readouterr() == ("", "")
    jm.fit(exact.MODEL, exact.read(exact.frame()), progress=True)
    out, err = capsys.readouterr()
    assert out == ""
    assert "evaluations" in err


def test_global_settings_are_left_alone(trio_fit):
    assert trio_fit.params.dtype == np.float64
    assert jax.numpy.ones(1).dtype == np.float32
    code = "import jax; a = dict(jax.config.values); import jaxmnp; print(a == jax.config.values)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "True"


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": jm.GHK()}, jm.ModelError, r"SML\(GHK"),
        ({"model": "x | z"}, jm.ModelError, "Probit"),
        ({"model": jm.Probit("z")}, jm.ModelError, "second part"),
        ({"model": jm.Probit("xx")}, jm.DataError, "Did you mean 'x'"),
        ({"seed": -1}, jm.ModelError, "seed="),
        ({"fixed": {"b:zz": 0}}, jm.ModelError, "Did you mean 'b:z'"),
        ({"standard_errors": "sandwhich"}, jm.ModelError, "Did you mean 'sandwich'"),
        ({"standard_errors": "cluster"}, jm.ModelError, "cluster="),
        ({"standard_errors": "bhhh", "cluster": "person"}, jm.ModelError, "conflicts"),
        ({"cluster": "x"}, jm.DataError, "'x'"),
        ({"read": {"choice": None}}, jm.DataError, "no choices"),
    ],
)
def test_bad_input_is_refused_before_anything_is_compiled(options, error, message, caplog):
    with jax.log_compiles(), pytest.raises(error, match=message):
        fit(table=exact.frame(77), **options)
    assert not caplog.records


@pytest.mark.parametrize(
    "options", [{"optimizer": "newton"}, {"optimizer": optax.adam}, {"starts": 0}, {"simulator": 5}]
)
def test_bad_methods(options):
    with pytest.raises(jm.ModelError, match=next(iter(options))):
        jm.SML(**options)
