import os
import shutil
import tempfile

import jax
import pytest
from hypothesis import settings

import jaxmnp as jm
from jaxmnp.numerics import devices
from tests import datasets, exact

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """A run keeps compiled code in an empty folder of its own, which its workers share."""
    if hasattr(config, "workerinput"):
        return
    folder = tempfile.mkdtemp()
    config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    os.environ["XDG_CACHE_HOME"] = folder
    for name in ("JAXMNP_CACHE", "JAX_COMPILATION_CACHE_DIR"):
        os.environ.pop(name, None)


@pytest.fixture
def cache_home(tmp_path, monkeypatch):
    """An empty cache for one test."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def compilations():
    """Has an entry for each program that is lowered."""
    events = []

    def note(name, seconds, **details):
        if name.endswith("jaxpr_to_mlir_module_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(note)
    yield events
    jax.monitoring.unregister_event_duration_listener(note)


@pytest.fixture
def accelerator(monkeypatch):
    """The CPU takes an accelerator's path through the code."""
    monkeypatch.setattr(devices, "on_cpu", lambda: False)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def travelmode_fit():
    return jm.fit(*datasets.travelmode(), progress=False)


@pytest.fixture(scope="session")
def trio_fit():
    return jm.fit(exact.MODEL, exact.read(exact.frame()), progress=False)
