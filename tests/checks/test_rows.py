"""A row of `jaxmnp check` passes a right result, and fails a wrong one."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxmnp as jm
from jaxmnp.checks import exact, rows, worker
from jaxmnp.checks.comparison import Comparison


def row(words):
    return rows.ROWS[rows.selected([words])[0]]


@pytest.mark.parametrize(
    ("field", "corrupt", "named"),
    [
        ("params", lambda x: x, None),
        ("params", lambda x: x * 1.002, "estimates"),
        ("params", lambda x: x * np.nan, "estimates"),
        ("bse", lambda x: x * 1.02, "s.e., relative"),
        ("llf", lambda x: x - 0.05, "log-likelihood"),
        ("converged", lambda x: False, "did not converge"),
    ],
)
def test_a_corrupted_fit_is_a_mismatch(field, corrupt, named, monkeypatch):
    def corrupted(*arguments, fit=jm.fit, **options):
        result = fit(*arguments, **options)
        fields = {name: getattr(result, name) for name in ("params", "bse", "llf", "converged")}
        return SimpleNamespace(**fields | {field: corrupt(fields[field])})

    monkeypatch.setattr(jm, "fit", corrupted)
    outcome = worker.outcome_of(row("logit SML float64"))
    assert outcome.verdict == (worker.MISMATCH if named else worker.PASSED)
    assert (named or "limit") in outcome.detail


@pytest.mark.slow
@pytest.mark.parametrize("task", ["SML", "Gibbs", "study SML", "pure derivatives", "pure keys"])
@pytest.mark.optimized
def test_a_probit_whose_scale_is_a_twentieth_off_is_a_mismatch(task, monkeypatch):
    def wrong(utility, *others, right=exact.probit):
        return right(1.05 * utility, *others)

    monkeypatch.setattr(exact, "probit", wrong)
    chosen = row(f"probit {task} float32")
    comparisons = chosen.compare(chosen.example(), chosen.precision)
    assert not all(comparison.passes for comparison in comparisons)


def test_a_result_of_the_wrong_shape_is_not_broadcast():
    assert not Comparison.of("scores", 0.0, np.zeros(3), 1.0).passes


def test_a_row_that_raises_names_the_error_and_ends_its_worker(monkeypatch, capsys):
    def out_of_memory(*arguments, **options):
        raise MemoryError("no room\nand much more")

    monkeypatch.setattr(jm, "fit", out_of_memory)
    monkeypatch.setattr(worker.signal, "signal", lambda *_: None)
    worker.main([0, 1])
    _, only_row = filter(None, capsys.readouterr().out.splitlines())
    assert worker.CRASHED in only_row
    assert only_row.endswith('"MemoryError: no room"]')


@pytest.mark.parametrize("has_cpu", [True, False])
def test_a_tpu_is_named_and_skips_the_rows_that_need_float64(has_cpu, monkeypatch):
    def local_devices(backend=None):
        if backend == "cpu" and not has_cpu:
            raise RuntimeError("Unknown backend cpu")
        return [tpu] * 4

    tpu = SimpleNamespace(platform="tpu", device_kind="TPU v5")
    monkeypatch.setattr(jax, "local_devices", local_devices)
    monkeypatch.setattr(rows.Row, "run", lambda _: [Comparison("value", 0, 1)])
    assert worker.device_name() == "4 × TPU v5"
    for each in rows.ROWS:
        verdict, _, detail = worker.outcome_of(each)
        if each.precision != "float32":
            assert (verdict, detail) == (worker.SKIPPED, "a TPU has no float64")
        elif each.task.startswith("study") and not has_cpu:
            assert verdict == worker.SKIPPED
            assert "JAX_PLATFORMS=tpu,cpu" in detail
        else:
            assert verdict == worker.PASSED
