import json
from types import SimpleNamespace

import numpy as np
import pytest

import jaxmnp as jm
from jaxmnp.cli.output import as_json
from tests.cli.trips import MODES


def read(files, **options):
    return jm.read_long(files.long, case="trip", alternative="mode", choice="choice", **options)


def strict(text):
    return json.loads(text, parse_constant=lambda token: pytest.fail(f"{token} is not JSON"))


def fields(fit):
    scalars = ["llf", "converged", "simulation_error", "aic", "bic", "nobs"]
    return {name: getattr(fit, name) for name in scalars} | {
        "params": fit.params.to_dict(),
        "bse": fit.bse.to_dict(),
        "error_covariance": fit.error_covariance.to_dict("index"),
        "warnings": list(fit.warnings),
    }


@pytest.fixture(scope="module")
def plain(files):
    return jm.fit(jm.Probit("cost"), read(files), progress=False)


@pytest.fixture
def call(run, plain, monkeypatch):
    """What the command passes to `fit`, without the cost of fitting."""

    def call(*argv):
        seen = []
        monkeypatch.setattr(jm, "fit", lambda *a, **k: seen.append((a, k)) or plain)
        assert run(*argv).status == 0
        [((model, data, method), options)] = seen
        return SimpleNamespace(model=model, data=data, method=method, options=options)

    return call


def test_the_table_is_the_summary(run, long, plain):
    assert vars(run(*long)) == {"status": 0, "out": f"{plain.summary()}\n", "err": ""}


@pytest.mark.parametrize("layout", ["long", "wide"])
def test_json_is_the_librarys_result(run, plain, layout, request):
    assert strict(run(*request.getfixturevalue(layout), "--json").out) == fields(plain)


def test_json_is_the_librarys_result_with_options(run, long, files):
    flags = (
        "--json --base car --available av --weight w --cluster person --draws 64 --seed 3 "
        "--optimizer bhhh --starts 2 --start cost=-0.5"
    )
    expected = jm.fit(
        jm.Probit("cost", base="car"),
        read(files, available="av", weight="w"),
        jm.SML(jm.GHK(draws=64), optimizer="bhhh", starts=2),
        seed=3,
        start={"cost": -0.5},
        cluster="person",
        progress=False,
    )
    assert strict(run(*long, *flags.split()).out) == fields(expected)


def test_an_unconverged_fit_is_printed_with_a_warning(run, long):
    done = run(*long, "--json", "--max-iterations", "1")
    result = strict(done.out)
    assert (done.status, result["converged"]) == (0, False)
    assert done.err.splitlines() == [f"warning: {text}" for text in result["warnings"]]
    assert "--max-iterations" in done.err


def test_progress_goes_to_standard_error(run, long, plain):
    done = run(*long, "--json", "--progress")
    assert strict(done.out) == fields(plain)
    assert "evaluations" in done.err


def test_numbers_that_are_not_finite_are_null(plain):
    names = ["model", "params", "bse", "error_covariance"]
    broken = fields(plain) | {name: getattr(plain, name) for name in names}
    broken |= {"bse": plain.bse * np.inf, "llf": np.nan}
    result = strict(as_json(SimpleNamespace(**broken)))
    assert (result["llf"], set(result["bse"].values())) == (None, {None})


def test_defaults_are_the_librarys(call, long):
    seen = call(*long)
    assert (seen.model, seen.method) == (jm.Probit("cost"), jm.SML())


def test_estimation_flags(call, long):
    flags = (
        "--draws 8 --points halton --no-ordering --no-tilting --max-iterations 0 "
        "--standard-errors sandwich --panel person"
    )
    seen = call(*long, *flags.split())
    simulator = jm.GHK(draws=8, points="halton", ordering=False, tilting=False)
    assert seen.method == jm.SML(simulator, max_iterations=0)
    assert seen.options["standard_errors"] == "sandwich"
    assert seen.data.panel.max() == 59


@pytest.mark.parametrize(
    ("flags", "covariance"),
    [
        (["--covariance", "diagonal"], jm.Diagonal()),
        (["--covariance", "independent"], jm.Independent()),
        (["--covariance-matrix", "1, -0.5; -0.5, 2"], jm.Fixed([[1, -0.5], [-0.5, 2]])),
    ],
)
def test_covariance_flags(call, long, flags, covariance):
    assert call(*long, *flags).model.covariance == covariance


def test_names_may_hold_any_symbol(call, long):
    fixed = {"I(cost == 1)": -1e-3, "car:C(w)[T.2]": 0.0}
    flags = [f"--fixed={name}={value}" for name, value in fixed.items()]
    assert call(*long, *flags).options["fixed"] == fixed


def test_alternatives_set_the_order_of_a_long_file(call, long):
    seen = call(*long, "--alternatives", "vélo, car, bus")
    assert seen.data.alternatives == tuple(reversed(MODES))


@pytest.mark.parametrize("available", ["av.{}", "car:av.car"])
def test_wide_columns_by_pattern_or_by_label(call, wide, available):
    data = call(*wide, "--available", available, "--varying", "x=bus:w,car:0,vélo:-1.5").data
    assert (~data.available).sum(axis=0).tolist() == [0, 24, 0]
    assert data.to_frame()["x"].tolist()[:5] == [1, -1.5, 2, 0, -1.5]
