import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxmnp.cli.cache import compilation_cache
from jaxmnp.numerics import normal
from jaxmnp.runtime.compilation import compiled

pytestmark = pytest.mark.usefixtures("cache_home")


def python(*argv):
    root = Path(__file__).parents[2]
    done = subprocess.run([sys.executable, *argv], cwd=root, capture_output=True, check=False)
    assert (done.returncode, done.stderr) == (0, b"")
    return done.stdout


def entries(folder):
    return [path for path in folder.rglob("*") if path.is_file()]


def compile_something(wanted=True):
    with compilation_cache(wanted):
        assert compiled(normal.mills)(np.zeros(1)) == pytest.approx(np.sqrt(2 / np.pi), rel=1e-5)


@pytest.mark.parametrize("wanted", [True, False])
def test_a_command_keeps_its_code_unless_told_not_to(wanted, cache_home):
    compile_something(wanted)
    assert bool(entries(cache_home)) == wanted


def test_importing_changes_no_setting():
    code = (
        "import jax; before = dict(jax.config.values); import jaxmnp.cli;"
        "print([name for name in before if jax.config.values[name] != before[name]])"
    )
    assert python("-c", code).strip() == b"[]"


def test_settings_are_restored_even_after_a_mistake(run, long, cache_home):
    before = dict(jax.config.values)
    assert run(*long, "--base", "boat", "--no-cache").status == 2
    assert jax.config.values == before
    compile_something()
    assert entries(cache_home)


def test_no_cache_makes_no_folder(run, long, cache_home):
    run(*long, "--base", "boat", "--no-cache")
    assert not cache_home.exists()


@pytest.mark.parametrize("wanted", [True, False])
def test_jaxs_own_variable_is_honoured(wanted, tmp_path, cache_home, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "chosen"))
    compile_something(wanted)
    assert bool(entries(tmp_path / "chosen")) == wanted
    assert not cache_home.exists()


@pytest.mark.parametrize("variable", ["XDG_CACHE_HOME", "JAX_COMPILATION_CACHE_DIR"])
def test_a_folder_that_cannot_be_made_is_no_fault(variable, tmp_path, monkeypatch, capfd):
    (tmp_path / "file").touch()
    monkeypatch.setenv(variable, str(tmp_path / "file" / "below"))
    compile_something()
    assert capfd.readouterr().err == ""
