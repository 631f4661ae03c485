"""A TPU with no CPU beside it, as under JAX_PLATFORMS=tpu. The CPU stands in for the TPU."""

from dataclasses import dataclass

import jax
import pytest
from numpy.testing import assert_allclose

import jaxmnp as jm
from jaxmnp.numerics import devices
from tests import exact
from tests.devices import CLASSES, FITS, MIXED, RANDOM

DATA = exact.read(exact.frame(231))
PANEL = exact.read(exact.frame(231), panel="person")
REMEDY = "JAX_PLATFORMS=tpu,cpu"


@dataclass(frozen=True)
class Tpu:
    platform: str = "tpu"
    device_kind: str = "TPU v5"
    process_index: int = 0

    def memory_stats(self):
        return None


@pytest.fixture(autouse=True)
def tpu_alone(monkeypatch):
    def local_devices(backend=None, original=jax.local_devices):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return original()

    monkeypatch.setattr(jax, "local_devices", local_devices)
    monkeypatch.setattr(devices, "_wanted_devices", lambda: [Tpu()])


def test_a_float64_fit_is_refused_with_the_remedy():
    with pytest.raises(jm.ModelError, match=f"{REMEDY}.*precision='float32'"):
        jm.fit(jm.Logit("x"), DATA, progress=False)


@pytest.mark.slow
def test_a_float32_fit_agrees_with_the_cpu_and_a_prediction_names_the_remedy(monkeypatch):
    fit = jm.fit(exact.MODEL, DATA, precision="float32", progress=False)
    assert "TPU v5, in float32" in str(fit.summary())
    with pytest.raises(jm.ModelError, match=REMEDY):
        fit.predict()
    monkeypatch.undo()
    wanted = jm.fit(exact.MODEL, DATA, progress=False)
    assert_allclose((fit.params - wanted.params) / wanted.bse, 0, atol=0.05)


OTHERS = {
    "mixed": (jm.Logit("x | z", random=RANDOM), jm.SML()),
    "classes": (jm.Logit("x | z", classes=CLASSES), jm.SML()),
    "nests": (jm.Logit("x | z", nests=jm.Nests({"bc": ["b", "c"]})), jm.SML()),
    "money": (jm.Logit("x | z", wtp="x"), jm.SML()),
} | {name: FITS[name] for name in ("MACML", "MCEM", "Gibbs")}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmnp.FitWarning")
@pytest.mark.parametrize("name", OTHERS)
def test_other_models_and_methods_run_from_start_to_summary_and_are_saved(name, tmp_path):
    model, method = OTHERS[name]
    fit = jm.fit(model, PANEL, method, precision="float32", progress=False)
    assert "TPU v5, in float32" in str(fit.summary())
    fit.save(tmp_path / "fit.npz")


@pytest.mark.slow
def test_identification_is_checked_in_float32():
    too_many = jm.Probit("x", random=[jm.ErrorComponents({"bc": ["b", "c"]})])
    with pytest.raises(jm.ModelError, match="not identified"):
        jm.fit(too_many, DATA, precision="float32", progress=False)
    jm.likelihood(MIXED, DATA)
