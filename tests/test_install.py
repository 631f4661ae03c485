"""The package as users get it. These tests download its dependencies."""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from tests.cli.trips import LONG, long_frame

pytestmark = [pytest.mark.slow, pytest.mark.as_shipped]


def run(*argv, cwd):
    # These would let the checkout, its repository or the user's cache in.
    leaks = ("PYTHONPATH", "GIT_", "JAX_COMPILATION_CACHE_DIR")
    env = {name: value for name, value in os.environ.items() if not name.startswith(leaks)}
    done = subprocess.run(argv, cwd=cwd, env=env, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """A repository of the files as they are now, so that uncommitted changes are tested too."""
    root, copy = Path(__file__).parents[1], tmp_path_factory.mktemp("repository")
    for name in ("jaxmnp", "tests"):
        shutil.copytree(root / name, copy / name)
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(root / name, copy)
    author = ["-c", "user.name=Test", "-c", "user.email=test@example.invalid"]
    run("git", "init", cwd=copy)
    run("git", "add", ".", cwd=copy)
    run("git", *author, "commit", "--no-gpg-sign", "--message", "Copy", cwd=copy)
    return copy


@pytest.fixture(scope="module")
def wheel(repository, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", repository, cwd=folder)
    [built] = folder.glob("*.whl")
    return built


@pytest.fixture
def git_url(repository):
    return f"git+{repository.as_uri()}"


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    folder = tmp_path_factory.mktemp("venv")
    run(sys.executable, "-m", "venv", ".", cwd=folder)
    yield folder
    shutil.rmtree(folder)  # pytest would keep most of a gigabyte


@pytest.fixture
def scripts(environment):
    """An environment's commands, without jaxmnp. The dependencies stay for the next test."""
    scripts = environment / ("Scripts" if os.name == "nt" else "bin")
    yield scripts
    run(scripts / "python", "-m", "pip", "uninstall", "--yes", "jaxmnp", cwd=environment)


def test_the_wheel_has_types_and_licence_but_no_tests(wheel):
    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
    assert "jaxmnp/py.typed" in names
    assert any(name.endswith(".dist-info/licenses/LICENSE") for name in names)
    assert {name.split("/")[0] for name in names if ".dist-info/" not in name} == {"jaxmnp"}


@pytest.mark.parametrize("source", ["wheel", "git_url"])
def test_the_installed_command_fits_a_file(source, scripts, tmp_path, request):
    requirement = request.getfixturevalue(source)
    run(scripts / "python", "-m", "pip", "install", "--no-compile", requirement, cwd=tmp_path)
    long_frame().to_csv(tmp_path / "trips.csv", index=False)
    flags = [*LONG, "--available", "av", "--json"]
    result = json.loads(run(scripts / "jaxmnp", "fit", "trips.csv", *flags, cwd=tmp_path))
    assert result["converged"]
    # The data have a coefficient of -1, and errors whose differences have variance 2.
    assert result["params"]["cost"] == pytest.approx(-(0.5**0.5), abs=3 * result["bse"]["cost"])
