from types import SimpleNamespace

import jax
import pytest

import jaxmnp as jm
from jaxmnp.numerics import devices
from tests import exact

DATA = exact.read(exact.frame())


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "250000 100000"}, 3),
        ({"cpu.max": "max 100000"}, 8),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 8),
        ({}, 8),
    ],
)
def test_threads_stay_within_a_containers_quota(files, cores, tmp_path, monkeypatch):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(devices, "_CONTROL_GROUP", tmp_path)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(8)), raising=False)
    assert len(devices.workers()) == cores


def test_the_default_device_is_the_only_one_used_in_any_thread(monkeypatch):
    chosen = jax.local_devices()[0]
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: [chosen, chosen])
    assert len(devices.workers()) == 2
    with jax.default_device(chosen):
        found = devices.parallel_map(lambda _: devices.local_devices(), range(3), lambda: None)
        assert list(found) == [[chosen]] * 3


@pytest.mark.parametrize("precision", devices.PRECISIONS)
def test_the_summary_names_the_device_and_the_precision(precision):
    fit = jm.fit(jm.Logit("x"), DATA, precision=precision, progress=False)
    assert f"CPU, in {precision}" in str(fit.summary())


def test_a_float64_fit_that_leaves_a_tpu_unused_warns_with_the_remedy(monkeypatch):
    tpu = SimpleNamespace(platform="tpu", device_kind="TPU v5")
    monkeypatch.setattr(devices, "_wanted_devices", lambda: [tpu])
    with pytest.warns(jm.FitWarning, match="runs on the CPU.*precision='float32'"):
        fit = jm.fit(jm.Logit("x"), DATA, progress=False)
    assert "CPU, in float64" in str(fit.summary())
    with devices.computing("float32"):
        assert devices.description() == "TPU v5, in float32"
