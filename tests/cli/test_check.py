"""`jaxmnp check`: its table and its exit status."""

import sys

import pytest

from jaxmnp.checks import rows, worker
from jaxmnp.cli import check
from tests import compiling

# It ends abruptly at row 1, and gives the other rows the verdict that is its first argument.
STAND_IN = f"""
import json, os, sys
def send(message):
    print({worker.PREFIX!r} + json.dumps(message), flush=True)
print("a driver's remark")
send("an abacus")
for number in sys.argv[2:]:
    if number == "1":
        os._exit(7)
    send([sys.argv[1], 0.5, "row " + number])
"""


def stand_in(monkeypatch, *arguments):
    monkeypatch.setattr(check, "_WORKER", [sys.executable, "-S", "-c", *arguments])


def test_the_rows_go_on_after_their_process_has_died(run, monkeypatch):
    stand_in(monkeypatch, STAND_IN, worker.PASSED)
    done = run("check")
    assert done.status == 1
    assert done.out.count("Device: an abacus") == 1
    assert "CRASHED   the process ended with status 7" in done.out
    assert f"row {len(rows.ROWS) - 1}\n" in done.out
    assert f"{len(rows.ROWS) - 1} passed, 1 failed, 0 skipped" in done.out
    assert "a driver's remark" in done.err


@pytest.mark.parametrize(
    ("verdict", "status"), [(worker.PASSED, 0), (worker.MISMATCH, 1), (worker.SKIPPED, 1)]
)
def test_only_rows_that_pass_give_a_status_of_zero(verdict, status, run, monkeypatch):
    stand_in(monkeypatch, STAND_IN, verdict)
    done = run("check", "Gibbs", "float32")
    assert done.status == status
    assert done.out.count(" Gibbs ") == done.out.count(" float32 ") == 2


def test_a_device_that_does_not_start_is_reported_once(run, monkeypatch):
    stand_in(monkeypatch, "raise SystemExit(3)")
    done = run("check")
    assert done.status == 1
    assert done.err.count("JAX could not start: the process ended with status 3") == 1


def test_words_that_select_nothing_are_answered_with_those_that_do(run):
    done = run("check", "nested", "gibbs")
    assert done.status == 2
    assert "macml" in done.err


@pytest.mark.slow
@pytest.mark.as_shipped
def test_the_command_starts_its_own_worker(run):
    done = run("check", "mixed", "SML", "float32")
    assert done.status == 0, done.out


@pytest.mark.slow
@pytest.mark.optimized
def test_every_row_passes_on_this_machine(run, monkeypatch):
    script = f"import runpy; runpy.run_module({worker.__name__!r}, run_name='__main__')"
    monkeypatch.setattr(check, "_WORKER", [sys.executable, "-c", compiling.PRELUDE + script])
    done = run("check")
    assert f"{len(rows.ROWS)} passed, 0 failed" in done.out, done.out
    assert done.status == 0
