import io
import os
import subprocess
import sys
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from types import SimpleNamespace

import pytest

import jaxmnp as jm
from jaxmnp.cli import main

ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def result(monkeypatch):
    """Stands in for a fit, since these tests are about what surrounds it."""
    result = SimpleNamespace(warnings=(), summary=lambda alpha: "vélo")
    monkeypatch.setattr(jm, "fit", lambda *_, **__: result)
    return result


def test_version(run):
    assert vars(run("--version")) == {"status": 0, "out": f"jaxmnp {jm.__version__}\n", "err": ""}


def test_the_manual_has_every_flag_in_the_help(run):
    done = run("fit", "--help")
    flags = {word.strip(",") for word in done.out.split() if word.startswith("--")}
    manual = (ROOT / "docs" / "command-line.md").read_text("utf-8")
    assert done.status == 0
    assert "--json" in flags
    assert {flag for flag in flags if f"`{flag}" not in manual} == set()


def test_an_interrupt_is_silent(run, long, monkeypatch):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(jm, "fit", interrupted)
    assert vars(run(*long)) == {"status": 130, "out": "", "err": ""}


@pytest.mark.slow
def test_ctrl_c_ends_the_process_even_where_exceptions_are_ignored(long):
    code = """
import gc, signal, jaxmnp, jaxmnp.cli
def fit(*args, **options):
    gc.callbacks.append(lambda *_: signal.raise_signal(signal.SIGINT))
    gc.collect()
jaxmnp.fit = fit
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts without it
jaxmnp.cli.main()
"""
    argv = [sys.executable, "-c", code, *long]
    done = subprocess.run(argv, cwd=ROOT, capture_output=True, check=False)
    assert (done.returncode, done.stdout, done.stderr.strip()) == (130, b"", b"")


@pytest.mark.filterwarnings("default")
def test_other_warnings_are_plain_lines_too(run, long, result, monkeypatch):
    monkeypatch.setattr(jm, "fit", lambda *_, **__: warnings.warn("odd", stacklevel=1) or result)
    assert run(*long).err == "warning: odd\n"


def test_a_closed_pipe_is_silent(run, long):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w", encoding="utf-8") as pipe, redirect_stdout(pipe):
        done = run(*long)
    assert (done.status, done.err) == (141, "")


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")
def test_a_full_disk_is_reported(run, long):
    with open("/dev/full", "w", encoding="utf-8") as full, redirect_stdout(full):
        done = run(*long)
    assert done.status == 1
    assert done.err.startswith("error: Cannot write the result")


def test_without_standard_error_warnings_stay_out_of_the_output(run, long, result):
    result.warnings = ("odd",)
    with redirect_stderr(None):
        assert run(*long).out == "vélo\n"


def test_a_label_that_cannot_be_encoded_is_escaped(long):
    with io.TextIOWrapper(io.BytesIO(), "ascii") as terminal, redirect_stdout(terminal):
        assert main(long) == 0
        assert terminal.buffer.getvalue().strip() == rb"v\xe9lo"
