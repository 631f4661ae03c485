import errno
import io
import json

import numpy as np
import pandas as pd
import pytest

import jaxmnp as jm
from jaxmnp.cli import main
from tests.cli.test_mistakes import assert_refused
from tests.cli.trips import LONG, MODES, WIDE, long_frame, wide_frame


@pytest.fixture(scope="module")
def saved(files, tmp_path_factory):
    folder = tmp_path_factory.mktemp("fits")
    for name, flags in ("long", [*LONG, "--available=av"]), ("wide", [*WIDE, "--available=av.{}"]):
        more = ["--kernel=logit", "--no-cache", "--weight=w", f"--save={folder / name}"]
        assert main(["fit", getattr(files, name), *flags, *more]) == 0
    return {name: str(folder / name) for name in ("long", "wide")}


@pytest.mark.parametrize(("layout", "frame"), [("long", long_frame), ("wide", wide_frame)])
def test_predict_remembers_the_layout(run, saved, tmp_path, layout, frame):
    frame().drop(columns=["choice", "w"]).to_csv(tmp_path / "new.csv", index=False)
    out = tmp_path / "out.csv"
    done = run("predict", saved[layout], "--output", str(out), str(tmp_path / "new.csv"))
    assert vars(done) == {"status": 0, "out": "", "err": ""}
    table = pd.read_csv(out, index_col="trip" if layout == "long" else "case")
    np.testing.assert_allclose(table, jm.load(saved[layout]).predict())


def test_a_fit_saved_from_python_remembers_its_availability(run, files, tmp_path):
    columns = {"alternatives": MODES, "varying": {"cost": "cost.{}"}, "available": "av.{}"}
    fit = jm.fit(jm.Logit("cost"), jm.read_wide(files.wide, choice="choice", **columns))
    fit.save(path := tmp_path / "fit")
    table = pd.read_csv(io.StringIO(run("predict", str(path), files.wide).out), index_col=0)
    np.testing.assert_allclose(table, fit.predict(), atol=1e-4)


@pytest.mark.parametrize("change", ["car:cost*1.5", "car:cost + 50%", None])
def test_a_scenario_from_a_change_or_a_file(run, saved, tmp_path, change):
    fit, frame = jm.load(saved["wide"]), wide_frame()
    frame["cost.car"] *= 1.5
    frame.to_csv(tmp_path / "new.csv", index=False)
    flags = ["--change", change] if change else [str(tmp_path / "new.csv")]
    table = pd.read_csv(io.StringIO(run("scenario", saved["wide"], "--csv", *flags).out))
    dearer = fit.data.with_values({"cost": lambda x: 1.5 * x}, alternatives="car")
    np.testing.assert_allclose(table["estimate"], fit.scenario(dearer)["estimate"])


@pytest.mark.parametrize(
    "line",
    [
        "summary",
        "shares --by-case",
        "wtp --cost cost --attributes car:Intercept",
        *(
            pytest.param(line, marks=pytest.mark.slow)
            for line in (
                "elasticities --variable cost",
                "marginal-effects --variable cost",
                "diversion",
                "surplus --cost cost --close bus",
            )
        ),
    ],
)
def test_every_format(run, saved, line):
    command, *flags = line.split()
    argv = [command, saved["long"], *flags]
    assert json.loads(run(*argv, "--json").out)
    assert "estimate" in pd.read_csv(io.StringIO(run(*argv, "--csv").out))
    assert run(*argv).status == 0


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        ("scenario FIT", "Say what changes"),
        ("scenario FIT --change cost", "such as 'cost*1.1'"),
        ("scenario FIT --change cars:cost*2", "Did you mean 'car'?"),
        ("scenario FIT --change cost/0", "infinite"),
        ("predict FIT --sep ;", "--sep describes a data file"),
        ("predict FIT --output FIT", "an input of this command"),
        ("predict absent", "no file"),
    ],
)
def test_mistakes(run, saved, line, remedy):
    assert_refused(run(*(saved["long"] if x == "FIT" else x for x in line.split())), remedy)


def test_the_table_is_printed_if_saving_fails(run, long, saved, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(jm, "fit", lambda *_, **__: jm.load(saved["long"]))
    monkeypatch.setattr(jm.Result, "save", full)
    done = run(*long, "--save", str(tmp_path / "fit"))
    assert (done.status, "Log-likelihood" in done.out) == (1, True)
    assert "not saved: No space" in done.err


def test_the_other_layout_needs_its_availability(run, saved, files):
    argv = ["predict", saved["wide"], files.long, "--case", "trip", "--alternative", "mode"]
    assert_refused(run(*argv), "Give --available")
    assert run(*argv, "--available", "av").out == run("predict", saved["long"]).out
    assert run(*argv, "--available", "").status == 0
