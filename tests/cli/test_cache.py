import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxmnp.cli.cache import compilation_cache, private_folder

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")


def python(*argv):
    root = Path(__file__).parents[2]
    done = subprocess.run([sys.executable, *argv], cwd=root, capture_output=True, check=False)
    assert (done.returncode, done.stderr) == (0, b"")
    return done.stdout


def entries(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*-cache")}


def compile_something(wanted=True):
    # A new function each time, so that JAX cannot find it in memory.
    with compilation_cache(wanted):
        assert jax.jit(lambda x: 2 * x)(np.float32(3)) == 6


def test_a_second_run_compiles_nothing_new(long, cache_home):
    first = python("-m", "jaxmnp", *long, "--json")
    kept = entries(cache_home / "jaxmnp")
    assert kept
    assert python("-m", "jaxmnp", *long, "--json") == first
    # A miss would add an entry, and one that could not be read would be written again.
    assert entries(cache_home) == kept


def test_importing_changes_no_setting():
    code = (
        "import jax; before = dict(jax.config.values); import jaxmnp.cli;"
        "print([name for name in before if jax.config.values[name] != before[name]])"
    )
    assert python("-c", code).strip() == b"[]"


def test_settings_are_restored_even_after_a_mistake(run, long, cache_home):
    before = dict(jax.config.values)
    assert run(*long, "--base", "boat").status == 2
    assert jax.config.values == before
    jax.jit(lambda x: x + 1)(np.float32(0))
    assert not entries(cache_home)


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


def test_a_damaged_entry_is_replaced_in_silence(cache_home, capfd):
    compile_something()
    [entry] = entries(cache_home)
    cut = entry.read_bytes()[:20]
    entry.write_bytes(cut)
    compile_something()
    assert len(entry.read_bytes()) > len(cut)
    assert capfd.readouterr().err == ""


@posix
def test_the_folder_is_private():
    assert private_folder().stat().st_mode & 0o777 == 0o700


@posix
def test_a_folder_that_others_can_write_is_not_used(cache_home):
    private_folder().chmod(0o777)
    compile_something()
    assert not entries(cache_home)


@posix
@pytest.mark.parametrize(("system", "place"), [("linux", ".cache"), ("darwin", "Library/Caches")])
def test_the_usual_place(system, place, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", "relative")
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr(sys, "platform", system)
    assert private_folder() == tmp_path / place / "jaxmnp"
