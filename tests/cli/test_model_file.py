import json
import re
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import jaxmnp as jm
from jaxmnp.cli import model_file
from tests import compiling
from tests.cli.test_mistakes import assert_refused

ROOT = Path(__file__).parents[2]
HEAD = """
[data]
file = "trips.csv"
case = "trip"
alternative = "mode"
choice = "choice"
[model]
formula = "cost"
"""
SAMPLE = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/command-line.md").read_text("utf-8"), re.S)[
    0
]


@pytest.fixture
def write(tmp_path, files):
    def write(text):
        shutil.copy(files.long, tmp_path / "trips.csv")
        (tmp_path / "model.toml").write_text(text, "utf-8-sig")
        return str(tmp_path / "model.toml")

    return write


@pytest.fixture
def call(run, write, monkeypatch):
    def call(text, *flags):
        seen, result = [], SimpleNamespace(warnings=(), summary=str)
        monkeypatch.setattr(jm, "fit", lambda *a, **k: seen.append((a, k)) or result)
        done = run("fit", write(text), *flags)
        assert done.status == 0, done.err
        [((model, _, method), options)] = seen
        return model, method, options

    return call


def test_flags_override_the_manuals_sample(call):
    flags = "--draws 16 --seed 2 --start cost=-1 --random cost=negative-lognormal"
    random = [jm.RandomCoefficients({"cost": "negative lognormal"})]
    assert call(SAMPLE, *flags.split()) == (
        jm.Logit("cost", base="car", random=random),
        jm.SML(jm.LogitKernel(draws=16)),
        {"seed": 2, "start": {"sd.cost": 0.5, "cost": -1}},
    )
    assert call(SAMPLE, "--method", "mcem", "--draws", "9")[1] == jm.MCEM(draws=9)


@pytest.mark.parametrize(
    ("text", "method"),
    [
        ("simulator.draws = 8", jm.SML(jm.GHK(draws=8))),
        ("type = 'macml'\napproximation = 'SolowJoe'", jm.MACML(jm.SolowJoe())),
        (
            "type = 'Hybrid'\nmcem.iterations = 3\nsml.simulator = 'stern'",
            jm.Hybrid(jm.MCEM(iterations=3), jm.SML(jm.Stern())),
        ),
        (
            "type = 'Gibbs'\nprior = {type = 'IdentifiedPrior', kappa = 8}",
            jm.Gibbs(jm.IdentifiedPrior(kappa=8)),
        ),
    ],
)
def test_methods(call, text, method):
    assert call(f"{HEAD}[method]\n{text}")[1] == method


def test_terms_matrices_and_dotted_names(call):
    text = """covariance = {type = "Fixed", matrix = [[1, 0.5], [0.5, 2]]}
    random = ["RandomEffects", {type = "ErrorComponents", groups = {slow = ["bus", 3]}}]
    [fit]
    fixed = {sd.slow = 1}"""
    model, _, options = call(HEAD + text)
    random = [jm.RandomEffects(), jm.ErrorComponents({"slow": ["bus", 3]})]
    assert model == jm.Probit("cost", covariance=jm.Fixed([[1, 0.5], [0.5, 2]]), random=random)
    assert options == {"fixed": {"sd.slow": 1}}


@pytest.mark.parametrize(
    ("text", "flags", "remedy"),
    [
        ("bse = 1", "", "[model]: Probit has no key 'bse'. Did you mean 'base'?"),
        ("[methods]", "", "Did you mean 'method'?"),
        ("[method]\ntype = 'gibs'", "", "Did you mean 'Gibbs'?"),
        ("[method]\nsimulator.draws = '8'", "", "[method.simulator]: draws must be a whole"),
        ("[method]\nstarts = 0", "", "[method]: starts= must be"),
        ("[fit]\nseed = true", "", "[fit]: seed must be a whole number, not true"),
        ("[fit]\nfixed.cost = 'a'", "", "[fit.fixed]: cost must be a number"),
        ("[[model.random]]\ntype = 'Factors'", "", "needs the key 'count'"),
        ("base = car", "", "not valid TOML"),
        ("", "--starts 0", "--starts must be"),
        ("", "--method gibbs --starts 2", "--starts does not apply to Gibbs"),
        ("", "--kernel logit --covariance full", "--covariance does not apply to Logit"),
        ("", "--kernel logit --draws 8", "needs no simulation"),
        ("", "--simulator stern --no-tilting", "--no-tilting does not apply to Stern"),
        ("", "--random cost=norml", "Did you mean 'normal'?"),
        ("", "--sheet 1", "--sheet does not apply"),
    ],
)
def test_mistakes(run, write, text, flags, remedy):
    assert_refused(run("fit", write(HEAD + text), *flags.split()), remedy)


@pytest.mark.parametrize("name", ["trips.csv", "model.toml", "absent/fit", "."])
def test_the_destination_is_checked_first(run, write, tmp_path, name, monkeypatch):
    monkeypatch.setattr(jm, "fit", None)
    assert_refused(run("fit", write(HEAD), "--save", str(tmp_path / name)), "--save cannot write")


@pytest.mark.slow
def test_the_manuals_sample_fits(run, write):
    assert "sd.cost" in json.loads(run("fit", write(SAMPLE), "--json").out)["params"]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["macml", "mcem", "hybrid"])
@pytest.mark.optimized
def test_json_for_other_methods(run, write, method):
    assert json.loads(run("fit", write(HEAD), "--json", "--method", method).out)["bse"]["cost"] > 0


@pytest.mark.slow
@pytest.mark.optimized
def test_ctrl_c_prints_and_saves_the_draws_so_far(write, tmp_path):
    code = """
import signal, sys, jaxmnp.cli
from jaxmnp.runtime.progress import Progress
calls = []
def tick(self, count=1, unit=""):
    calls.extend([1] * (unit == "sweeps"))
    if unit == "sweeps" and len(calls) == 3:
        signal.raise_signal(signal.SIGINT)
Progress.tick = tick
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.exit(jaxmnp.cli.main())
"""
    model = write(f"{HEAD}[method]\ntype = 'Gibbs'\nwarmup = 0\ndraws = 100000\nchains = 2")
    argv = [
        sys.executable,
        "-c",
        compiling.PRELUDE + code,
        "fit",
        model,
        "--json",
        "--save",
        str(tmp_path / "fit"),
    ]
    done = subprocess.run(argv, cwd=ROOT, capture_output=True, check=False)
    assert (done.returncode, b"interrupted" in done.stderr) == (130, True), done.stderr
    assert json.loads(done.stdout)["params"] == jm.load(tmp_path / "fit").params.to_dict()


def test_a_dotted_name_with_a_list_is_one_nest(write):
    text = '[model.nests.groups]\nx.y = ["a", "b"]\nx.z = ["c", "d"]\nw.e = 1\n'
    tables, location = model_file.read(write(text))
    nests = model_file.build(jm.Nests, tables["model"]["nests"], location)
    assert nests.groups == jm.Nests({"x.y": ["a", "b"], "x.z": ["c", "d"], "w": {"e": 1}}).groups
